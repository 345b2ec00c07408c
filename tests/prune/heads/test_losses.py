"""Class weights, loss modules and functions, and the warning for a poor head."""

import copy
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.prune.heads import brief
from tests.prune.models import Wired, correlated, mlp, same_state, unchanged

X = correlated(150, 8)
SCORES = (X - X.mean(0))[:, [1, 4, 6]] + correlated(150, 3, seed=1) - 1
LABELS, WEIGHT = SCORES.argmax(1), torch.tensor([1.0, 5.0, 0.5])
DENSE = mlp(8, 3)


def pruned(model, batches, constraint, **options):
    model = copy.deepcopy(model)
    return model, brief.head(model, "0", batches, constraint, **options)


def focal(outputs, targets):
    losses = F.cross_entropy(outputs, targets, reduction="none")
    return (1 - (-losses).exp()) ** 2 * losses


@pytest.mark.parametrize(
    "loss, y",
    [
        (nn.CrossEntropyLoss(WEIGHT), LABELS),
        (nn.CrossEntropyLoss(WEIGHT * (WEIGHT > 0.5), ignore_index=0), LABELS.roll(1)),
        (nn.CrossEntropyLoss(label_smoothing=0.2), LABELS),
        (nn.CrossEntropyLoss(WEIGHT, label_smoothing=0.2), SCORES.softmax(1)),
        (nn.BCEWithLogitsLoss(pos_weight=WEIGHT), (SCORES > 0).float()),
        (nn.MultiMarginLoss(), LABELS),
        (nn.HuberLoss(), SCORES),
        (nn.L1Loss(), SCORES),
        (nn.PoissonNLLLoss(), SCORES.clamp(0, 5).round()),
        (focal, LABELS),
    ],
    ids=lambda x: "" if isinstance(x, torch.Tensor) else getattr(x, "__name__", str(x)),
)
def test_the_fit_minimises_the_given_loss_on_its_support(loss, y):
    model, report = pruned(mlp(8, 3), [(X, y)], 6, loss=loss, l2=1e-4)
    assert report["0"].after == pytest.approx(loss(model(X), y).mean().item(), rel=1e-4, abs=1e-6)
    mask, adam = model[0].weight != 0, torch.optim.Adam(model.parameters(), 0.01)
    for _ in range(100):
        adam.zero_grad()
        (value := loss(model(X), y).mean()).backward()
        model[0].weight.grad *= mask
        adam.step()
    assert mask.sum() <= 6 and report["0"].after <= value.item() + 0.01


@pytest.mark.parametrize(
    "name, function, y",
    [
        ("cross_entropy", partial(F.cross_entropy, reduction="sum"), LABELS),
        ("bce", partial(F.binary_cross_entropy_with_logits), (SCORES > 0).float()),
        ("mse", lambda a, b: (a - b).square(), SCORES),
    ],
)
def test_a_function_gets_the_fit_of_the_named_loss_whatever_its_scale(name, function, y):
    expected, _ = pruned(mlp(8, 3), [(X, y)], 24, loss=name)
    with device_guard():
        model, _ = pruned(DENSE, [(X, y)], 24, loss=function)
    torch.testing.assert_close(model[0].weight, expected[0].weight, atol=0.1, rtol=0)


def test_a_loss_of_probabilities_stands_for_that_of_the_logits():
    expected, _ = pruned(DENSE, [(X, LABELS)], 4, l2=1e-3)
    for loss in (nn.NLLLoss(), F.nll_loss, F.cross_entropy):
        model = nn.Sequential(DENSE[0], nn.LogSoftmax(1))
        same_state(pruned(model, [(X, LABELS)], 4, loss=loss, l2=1e-3)[0], expected)
    expected, _ = pruned(DENSE, [(X, LABELS)], 4, loss=focal, l2=1e-3)
    same_state(pruned(model, [(X, LABELS)], 4, loss=focal, l2=1e-3)[0], expected)


@pytest.mark.parametrize(
    "loss", [nn.HuberLoss(), lambda a, b: F.huber_loss(a[:, 0], b), lambda a, b: (a - b).abs()]
)
def test_a_single_output_is_never_broadcast_against_its_targets(loss):
    model, _ = pruned(mlp(8, 1), [(X, 2 * X[:, 3])], 1, loss=loss, l2=0.0)
    torch.testing.assert_close(model[0].weight, 2 * torch.eye(8)[3:4], atol=0.02, rtol=0)


def test_a_function_under_bounds():
    constraint = tso.TopK(4, lower=0)
    model, report = pruned(DENSE, [(X, LABELS)], constraint, loss=focal, l2=1e-3)
    assert constraint.contains(model[0].weight) and report["0"].after < 0.7 * report["0"].before


@pytest.mark.parametrize(
    "loss", [nn.CrossEntropyLoss(WEIGHT), nn.BCEWithLogitsLoss(pos_weight=WEIGHT), nn.HuberLoss()]
)
def test_without_targets_weights_are_not_applied_twice(loss):
    dense = copy.deepcopy(DENSE)
    dense[0].weight.data = tso.PerGroup(1, dim=0).project(dense[0].weight.data) * 3
    model, _ = pruned(dense, [X], 3, loss=loss)
    torch.testing.assert_close(model(X).softmax(1), dense(X).softmax(1), atol=0.02, rtol=0)


def test_logits_that_the_model_averages_over_positions():
    model = Wired(lambda m, x: m.fc(x).mean(1), fc=copy.deepcopy(DENSE[0]))
    brief.head(model, "fc", [(X.view(50, 3, 8), LABELS[:50])], 4, l2=1e-3)
    same_state(
        model.fc, pruned(DENSE, [(X.view(50, 3, 8).mean(1), LABELS[:50])], 4, l2=1e-3)[0][0], 1e-3
    )


@pytest.mark.parametrize("loss, y", [("cross_entropy", LABELS), ("mse", SCORES)])
def test_a_head_far_worse_than_the_dense_one_warns_before_the_model_changes(loss, y):
    model, _ = pruned(DENSE, [(X, y)], 24, loss=loss)
    with unchanged(model), pytest.raises(UserWarning, match="far worse than the dense one"):
        brief.head(model, "0", [(X, y)], 0, loss=loss)
    with pytest.warns(UserWarning, match="its validation"):
        brief.head(model, "0", [(X, y)], 0, loss=loss, validation=[(X, y)])


@pytest.mark.parametrize(
    "loss, batch, error, message",
    [
        (nn.CrossEntropyLoss, (X, LABELS), TypeError, "pass an instance"),
        (nn.CrossEntropyLoss(WEIGHT[:2]), (X, LABELS), ValueError, "each of the head's 3 classes"),
        (lambda a, b: 1.0, (X, LABELS), TypeError, "must return a tensor"),
        (lambda a, b: (a.argmax(1) != b).float(), (X, LABELS), ValueError, "differentiable"),
        (lambda a, b: (a[:, :1] - b).square(), (X, X[:, 0]), ValueError, "broadcast"),
        (lambda a, b: a.sqrt() * b, (X, SCORES), ValueError, "not finite"),
        (focal, X, ValueError, "not least there"),
        (focal, (X, LABELS[:9]), ValueError, r"shape \(9,\)"),
    ],
)
def test_errors(loss, batch, error, message):
    with unchanged(DENSE), pytest.raises(error, match=message):
        brief.head(DENSE, "0", [batch], 3, loss=loss)
