"""The default ridge follows the data, and not the units of the features."""

import copy

import pytest
import torch
from torch import nn

import torchsparse_opt as tso
from tests.prune.heads import brief
from tests.prune.models import correlated

X = correlated(120, 8).double()
SCORES = (X - X.mean(0))[:, [1, 4, 6]]
LABELS = SCORES.argmax(1)
UNITS = torch.tensor([1, 1e-4, 1e3, 1, 1e5, 30, 1e-2, 1]).double()


def both_fits(y, constraint, in_units, outputs=3, bias=True, **options):
    """The weights fitted on X, and on X in other units; the second in the units of the first."""
    torch.manual_seed(0)
    plain = nn.Linear(8, outputs, bias).double()
    other = copy.deepcopy(plain)
    other.weight.data /= UNITS
    for head, x, budget in [(plain, X, constraint), (other, X * UNITS, in_units)]:
        brief.head(head, "", [x if y is None else (x, y)], budget, **options)
    assert in_units.contains(other.weight)
    return plain.weight, other.weight * UNITS


@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(
    "loss, y",
    [
        ("cross_entropy", LABELS),
        ("cross_entropy", LABELS % 2),
        ("cross_entropy", None),
        ("bce", SCORES > 0),
        ("mse", SCORES),
        (nn.HuberLoss(), SCORES),
    ],
)
def test_any_loss(loss, y, bias):
    a, b = both_fits(y, tso.TopK(12), tso.TopK(12), loss=loss, bias=bias)
    assert (a != 0).equal(b != 0)
    torch.testing.assert_close(a, b, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda units: tso.Groups(3, dim=1),
        lambda units: tso.NM(1, 4),
        lambda units: tso.PerGroup(2, dim=0),
        lambda units: tso.TopK(5, lower=-0.1 / units, upper=0.8 / units),
    ],
)
@pytest.mark.parametrize("loss, y", [("cross_entropy", LABELS), ("mse", SCORES)])
def test_any_constraint(loss, y, make):
    a, b = both_fits(y, make(1.0), make(UNITS), loss=loss)
    torch.testing.assert_close(a, b, atol=1e-3, rtol=1e-3)


def test_a_standardized_ridge_is_blind_to_units_too():
    a, b = both_fits(LABELS, tso.TopK(12), tso.TopK(12), l2=tso.StandardizedRidge(0.1))
    torch.testing.assert_close(a, b, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("signal, rival", [(0.3, 0.01), (30.0, 0.1)])
def test_weak_labels_get_a_strong_ridge_and_clean_ones_a_weak_one(signal, rival):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(2200, 40, generator=generator)
    y = torch.multinomial((signal * x[:, :3]).softmax(1), 1, generator=generator)[:, 0]

    def held_out_loss(l2):
        torch.manual_seed(0)
        brief.head(head := nn.Linear(40, 3), "", [(x[:200], y[:200])], 30, l2=l2)
        return nn.functional.cross_entropy(head(x[200:]), y[200:])

    assert held_out_loss(None) < 0.9 * held_out_loss(tso.StandardizedRidge(rival))


def test_a_single_output():
    a, b = both_fits(SCORES[:, 0] > 0, tso.TopK(2), tso.TopK(2), outputs=1, loss="bce")
    torch.testing.assert_close(a, b, atol=1e-3, rtol=1e-3)


def test_a_nearly_dead_feature_does_not_memorise_its_one_row():
    y = (SCORES[:, 0] > 0).double()
    row = int(SCORES[:, 0].argmax())
    y[row] = 0
    x = torch.cat([SCORES, torch.zeros(120, 1)], 1)
    x[row, 3] = 1e-3
    head = nn.Linear(4, 1).double()
    head.weight.data[:] = torch.tensor([3.0, 0.2, 0.2, 0.2])
    brief.head(head, "", [(x, y)], 4, loss="bce")
    # At the minimum the ridge, about 3 times this effect, balances a slope below 1.
    assert (head.weight[0, 3] * 1e-3).abs() < 0.35


@pytest.mark.parametrize("bias", [True, False])
def test_constant_features_and_a_head_of_zeros(bias):
    x = torch.cat([SCORES, torch.zeros(120, 1), torch.full((120, 1), 7.0)], 1)
    head = nn.Linear(5, 3, bias).double()
    nn.init.zeros_(head.weight)
    assert brief.head(head, "", [(x, LABELS)], 9).scores["accuracy"][1] > 0.9
