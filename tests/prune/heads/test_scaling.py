"""Models that scale and shift their head's outputs."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.heads import brief
from tests.prune.models import Wired, correlated, mlp, unchanged

X = correlated(60, 8)
SCORES = (X - X.mean(0))[:, [1, 4, 6]]
LABELS, BITS = SCORES.argmax(1), (SCORES > 0).float()
HEAD = mlp(8, 3)[0].requires_grad_(False)
SCALE, OFFSET = torch.tensor([20.0, 0.5, 3.0]), torch.tensor([1.5, -2.0, 0.5])


def scaled(scale, offset=0.0, link=lambda x: x, bias=True):
    """A model whose logits are those of HEAD, or those without its bias and with the offset."""
    head, scale = nn.Linear(8, 3, bias), torch.as_tensor(scale).expand(3)
    head.weight.data = HEAD.weight / scale[:, None]
    if bias:
        head.bias.data = (HEAD.bias - offset) / scale
    return Wired(lambda m, x: link(m.fc(x) * scale + offset), fc=head)


@pytest.mark.parametrize("scale, offset", [(20.0, 0.0), (SCALE, OFFSET)])
@pytest.mark.parametrize(
    "loss, y, link",
    [
        ("cross_entropy", LABELS, nn.Identity()),
        ("cross_entropy", None, nn.Softmax(1)),
        (nn.NLLLoss(SCALE), LABELS, nn.LogSoftmax(1)),
        ("bce", BITS, torch.sigmoid_),
        ("bce", None, nn.Identity()),
        (nn.BCEWithLogitsLoss(pos_weight=SCALE), BITS, nn.Identity()),
        ("mse", SCORES, lambda x: x.T),
        ("mse", None, nn.Identity()),
        (nn.HuberLoss(), SCORES, nn.Identity()),
    ],
)
def test_the_fit_is_that_of_a_head_with_the_scaling_folded_in(loss, y, link, scale, offset):
    model, bare = scaled(scale, offset, link), copy.deepcopy(HEAD)
    batches = [X[rows] if y is None else (X[rows], y[rows]) for rows in (slice(1), slice(1, 60))]
    found = brief.head(model, "fc", batches, 24, loss=loss)["fc"]
    expected = brief.head(bare, "", batches, 24, loss=loss)[""]
    torch.testing.assert_close(model(X), link(bare(X)), atol=0.02, rtol=0.02)
    assert found.before == pytest.approx(expected.before, abs=1e-5)
    assert found.after == pytest.approx(expected.after, abs=1e-3)
    assert "fitted through" in found.note


@pytest.mark.parametrize(
    "step",
    [
        lambda out: out.div_(0.01),
        lambda out: out.log_softmax(1) * 4,
        lambda out: out.log_softmax(1) + OFFSET,
        lambda out: 4 * out - (4 * out).logsumexp(1, keepdim=True),
        lambda out: F.batch_norm(out, OFFSET, SCALE),
    ],
)
@pytest.mark.parametrize("bias", [True, False])
def test_scores_are_the_models_true_loss(step, bias):
    model = Wired(lambda m, x: step(m.fc(x)), fc=scaled(1.0, bias=bias).fc)
    train, held_out = (X[:40], LABELS[:40]), (X[40:], LABELS[40:])
    curve = brief.head_curve(model, "fc", [train], [6], validation=[held_out])
    assert curve.dense["loss"] == pytest.approx(
        F.cross_entropy(model(X[:40]), train[1]).item(), 1e-4
    )
    model.fc.load_state_dict(curve[6])
    true = F.cross_entropy(model(X[40:]), held_out[1]).item()
    assert curve.scores["validation loss"][0] == pytest.approx(true, 1e-4) and true < 0.7


@pytest.mark.parametrize("constraint", [tso.TopK(24), tso.PerGroup(8, dim=0, lower=-1e3)], ids=repr)
def test_an_explicit_ridge_is_on_the_layers_own_weight(constraint):
    model, x, y = scaled(SCALE, OFFSET, bias=False).double(), X.double(), SCORES.double()
    brief.head(model, "fc", [(x, y)], constraint, loss="mse", l2=0.5)
    for row, scale, target in zip(model.fc.weight, SCALE, (y - OFFSET).T, strict=True):
        H = scale**2 * x.T @ x / 60 + 0.5 * torch.eye(8)
        expected = torch.linalg.solve(H, scale * x.T @ target / 60)
        torch.testing.assert_close(row, expected, atol=1e-3, rtol=0)


def test_bounds_are_on_the_layers_own_weight():
    model = scaled(SCALE)
    brief.head(model, "fc", [(X, SCORES)], tso.TopK(3, lower=0, upper=1), loss="mse", l2=0.0)
    assert model.fc.weight[0, 1].item() == pytest.approx(1 / 20, 1e-3)
    assert model.fc.weight.max().item() == pytest.approx(1)


def test_scaled_log_probabilities_are_refused_under_a_loss_that_does_not_normalise_them():
    model = scaled(1.0, link=lambda out: 4 * out.log_softmax(1))
    with unchanged(model), pytest.raises(ValueError, match="changes the outputs"):
        brief.head(model, "fc", [(X, LABELS)], 6, loss=nn.NLLLoss())


def test_a_saturated_sigmoid_of_one_output():
    model = Wired(lambda m, x: (300 * m.fc(x)[:, 0]).sigmoid(), fc=mlp(8, 1)[0])
    (row,) = brief.head(model, "fc", [(X, BITS[:, 0])], 1, loss="bce")
    assert row.after == pytest.approx(F.binary_cross_entropy(model(X), BITS[:, 0]).item(), 1e-3)


def test_a_scale_on_pooled_outputs():
    model, x = Wired(lambda m, x: 7 * m.fc(x).mean(1), fc=copy.deepcopy(HEAD)), X.view(30, 2, 8)
    (row,) = brief.head(model, "fc", [(x, LABELS[:30])], 6, l2=1e-3)
    assert row.after == pytest.approx(F.cross_entropy(model(x), LABELS[:30]).item(), 1e-4)


def test_a_model_that_returns_only_its_loss():
    model = scaled(SCALE, link=lambda logits: F.cross_entropy(logits, LABELS))
    (row,) = brief.head(model, "fc", [(X, LABELS)], 6, l2=1e-3)
    assert row.after == pytest.approx(model(X).item(), 1e-4)


def test_a_learned_scale_in_low_precision_on_any_device(device):
    dtype = torch.bfloat16
    model = Wired(lambda m, x: m.fc(x) * m.log_scale.exp(), fc=copy.deepcopy(HEAD))
    model.log_scale = nn.Parameter(SCALE.log())
    model.to(device, dtype)
    with device_guard(), torch.inference_mode():
        (row,) = brief.head(model, "fc", [(X, LABELS)], 24, l2=1e-3)
    logits = model(X.to(device, dtype)).float().cpu()
    assert row.after == pytest.approx(F.cross_entropy(logits, LABELS).item(), 0.02)


@pytest.mark.parametrize(
    "wiring",
    [
        lambda m, x: m.fc(x) / m.fc.weight.norm(dim=1).clamp(min=1e-3),
        lambda m, x: m.fc(x) * len(x),
        lambda m, x: m.fc(x) if len(x) == 20 else 2 * m.fc(x),
        lambda m, x: m.fc(x) if len(x) == 40 else 2 * m.fc(x),
    ],
)
def test_a_scale_that_is_not_fixed_is_refused(wiring):
    model = Wired(wiring, fc=copy.deepcopy(HEAD))
    with unchanged(model), pytest.raises(ValueError, match="only a fixed positive scale"):
        brief.head(model, "fc", [(X[:20], LABELS[:20]), (X[20:], LABELS[20:])], 6)
