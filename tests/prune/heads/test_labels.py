"""Heads of independent labels: without `loss=`, with a label missing, and with one crowded out."""

import copy
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.heads import brief
from tests.prune.models import same_state, unchanged
from torchsparse_opt.prune.heads.families import BothLinks, WeightedBernoulli

X = torch.randn(400, 8, generator=torch.Generator().manual_seed(0))
EACH = tso.PerGroup(2, dim=0)


def dense(bias=(0.0, 0.0, 0.0)):
    """Each output reads a feature of its own, and one that they share and a softmax ignores."""
    head, weight = nn.Linear(8, 3), 4 * torch.eye(3, 8)
    weight[:, 3] = 4
    head.load_state_dict({"weight": weight, "bias": torch.tensor(bias)})
    return head


def agreement(head, other):
    return ((head(X) > 0) == (other(X) > 0)).float().mean(0).min()


def test_raw_logits_without_targets_keep_their_signs_and_their_order(device):
    head = dense((-3.0, -2.0, -4.0)).to(device)
    with device_guard():
        report = brief.head(head, "", [X], 6)
    assert agreement(head.cpu(), dense((-3.0, -2.0, -4.0))) > 0.99
    assert report.scores["agreement"][1] > 0.99 and "both" in report[""].note


def test_a_softmax_head_spends_a_tight_budget_on_its_classes():
    assert brief.head(dense((-8.0, -8.0, -8.0)), "", [X], 3).scores["agreement"][1] > 0.97


@pytest.mark.parametrize(("scale", "level"), [(1, 100), (1, 15), (1000, 0), (1, -100)])
def test_outputs_that_are_no_logits_need_a_loss(scale, level):
    head = dense((level,) * 3).requires_grad_(False)
    head.weight *= scale
    with (
        unchanged(head),
        pytest.raises(ValueError, match="do not look like logits: pass loss='mse'"),
    ):
        brief.head(head, "", [X], 6)
    expected = head(X)
    brief.head(head, "", [X], 6, loss="mse")
    assert (head(X) - expected).square().mean() < 0.01 * expected.var(0).mean()


def explained(head, original):
    return 1 - (head(X) - original(X)).square().mean() / original(X).var(0).mean()


@pytest.mark.parametrize("scale", [1, 10, 30])
@pytest.mark.parametrize("seed", range(3))
def test_a_regression_centred_on_zero_keeps_its_values_without_a_loss(seed, scale):
    """As logits alone, large values would be shrunk to the confidence that the budget allows."""
    torch.manual_seed(seed)
    original = nn.Linear(8, 4).requires_grad_(False)
    original.weight.copy_(scale * torch.randn(4, 8) / 8**0.5)
    head, stated = copy.deepcopy(original), copy.deepcopy(original)
    assert "as values" in brief.head(head, "", [X], 16)[""].note
    brief.head(stated, "", [X], 16, loss="mse")
    assert explained(head, original) > explained(stated, original) - 0.06


@pytest.mark.parametrize("loss", [None, "cross_entropy"])
def test_a_warning_about_classes_says_if_they_were_only_assumed(loss):
    with pytest.warns(UserWarning, match="never predicts these classes") as caught:
        brief.head(dense(), "", [X], 0, loss=loss)
    assert ("pass loss='mse'" in str(caught[0].message)) == (loss is None)


def test_two_logits_that_mirror_each_other_need_only_one_row_of_weights():
    head = nn.Linear(8, 2).requires_grad_(False)
    head.weight.copy_(torch.tensor([[3.0], [-3.0]]) * (torch.arange(8) < 4))
    report = brief.head(head, "", [X], 4)
    assert report.scores["agreement"][1] > 0.98 and "values" not in report[""].note


def test_clear_winners_are_classes_unless_they_cannot_be_logits():
    features = X + 8 * F.one_hot(torch.arange(len(X)) % 8)
    head = nn.Linear(8, 8)
    head.load_state_dict({"weight": torch.eye(8) + 0.1, "bias": torch.full((8,), 100.0)})
    with pytest.raises(ValueError, match="do not look like logits"):
        brief.head(head, "", [features], 8)
    nn.init.constant_(head.bias, -3)
    report = brief.head(head, "", [features], 8)
    assert report.scores["agreement"][1] > 0.99 and "values" not in report[""].note


class WithConfig(nn.Module):
    def __init__(self, problem_type):
        super().__init__()
        self.head, self.config = dense(), SimpleNamespace(problem_type=problem_type)

    def forward(self, x):
        return {"logits": self.head(x)}


@pytest.mark.parametrize(
    "problem_type, loss",
    [
        ("single_label_classification", "cross_entropy"),
        ("multi_label_classification", "bce"),
        ("regression", "mse"),
    ],
)
def test_a_config_says_what_the_logits_mean(problem_type, loss):
    model, expected = WithConfig(problem_type), WithConfig(problem_type)
    brief.head(model, "head", [X], 5)
    brief.head(expected, "head", [X], 5, loss=loss)
    same_state(model, expected)


def test_logits_of_no_stated_kind_keep_their_signs_at_any_level():
    model = WithConfig(None)
    model.head = dense((-3.0, -2.0, -4.0))
    brief.head(model, "head", [X], 6)
    assert agreement(model.head, dense((-3.0, -2.0, -4.0))) > 0.99
    model.head = dense((-100.0,) * 3)  # as a language model's are
    assert brief.head(model, "head", [X], 6).scores["agreement"][1] > 0.97


def test_a_class_that_the_dense_head_rules_out_stays_out():
    head = dense((0.0, 0.0, -1e4))
    brief.head(head, "", [X], 6)
    assert (head(X)[:, 2] < head(X)[:, :2].amax(1)).all() and agreement(
        head, dense((0, 0, -1e4))
    ) > 0.98


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize(
    "link, loss, outputs",
    [(nn.Sigmoid(), "bce", 3), (nn.LogSigmoid(), "bce", 1), (nn.Softmax(1), "cross_entropy", 3)],
)
def test_the_last_step_chooses_the_default_loss(link, loss, outputs, labelled):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(8, outputs), link)
    expected = copy.deepcopy(model)
    y = (X[:, :outputs] > 0).squeeze(1) if loss == "bce" else X[:, :3].argmax(1)
    batches = [(X, y) if labelled else X]
    brief.head(model, "0", batches, 8 * outputs, l2=1e-3)
    brief.head(expected, "0", batches, 8 * outputs, l2=1e-3, loss=loss)
    same_state(model, expected)


@pytest.mark.parametrize("loss", [None, "cross_entropy"])
def test_a_sigmoid_under_another_loss_is_told_of_bce(loss):
    with pytest.raises(ValueError, match="Pass loss='bce'"):
        brief.head(
            nn.Sequential(dense(), nn.Sigmoid()), "0", [(X, X[:, :3].argmax(1))], 6, loss=loss
        )


@pytest.mark.parametrize(
    "loss",
    ["bce", nn.BCEWithLogitsLoss(pos_weight=torch.ones(3)), lambda a, b: F.softplus(a) - a * b],
)
def test_a_missing_label_holds_its_own_under_a_shared_budget(loss):
    head, y = dense(), (dense()(X) > 0).float()
    rows = dense()(X)[:, 0] < -3
    (row,) = brief.head(head, "", [(X[rows], y[rows])], 6, loss=loss)
    assert agreement(head, dense()) > 0.9 and row.note.endswith("distilled: 0")


def test_a_missing_label_does_not_move_the_others():
    head, others, y = dense(), nn.Linear(8, 2), (dense()(X) > 0).float()
    others.load_state_dict({key: value[1:] for key, value in head.state_dict().items()})
    rows = y[:, 0] == 0
    brief.head(head, "", [(X[rows], y[rows])], EACH, loss="bce", l2=1e-3)
    brief.head(others, "", [(X[rows], y[rows, 1:])], EACH, loss="bce", l2=1e-3)
    torch.testing.assert_close(head(X)[:, 1:], others(X), atol=0.01, rtol=0)
    assert agreement(head, dense()) > 0.9


@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("loss, kind", [("bce", "labels"), ("cross_entropy", "classes")])
def test_an_output_that_is_crowded_out_is_named(loss, kind, labelled):
    head = dense((0.0, 0.0, -8.0 if loss == "bce" else -6.0))
    head.weight.data[:, 3] = 0
    head.weight.data[1] = -head.weight.data[0]  # one of these two is always positive
    y = (head(X) > 0).float() if loss == "bce" else head(X).argmax(1)
    batches = [(X, y) if labelled else X]
    with unchanged(head), pytest.raises(UserWarning, match=f"these {kind}: 2 .*PerGroup"):
        brief.head(head, "", batches, 2 if loss == "bce" else 1, loss=loss)
    brief.head(head, "", batches, tso.PerGroup(1, dim=0), loss=loss, l2=1e-5)


@pytest.mark.parametrize(
    "family", [BothLinks(0.3), BothLinks(0.3, 0.2, 3), WeightedBernoulli(torch.tensor([1, 4.0, 2]))]
)
def test_derivatives_match_autograd(family):
    eta, y, u = X[:15, :3].double().T.split(5, 1)
    y, w = y.sigmoid(), eta.new_full((5,), 0.2)
    _, product = torch.autograd.functional.hvp(lambda x: family.value(x, y, w), eta, u)
    gradient = torch.autograd.functional.jacobian(lambda x: family.value(x, y, w), eta)
    torch.testing.assert_close(family.gradient(eta, y, w), gradient)
    torch.testing.assert_close(family.hessian(eta, y, w).apply(u), product)
