"""Models that do something to their head's outputs before they return them."""

import copy
from dataclasses import dataclass

import pytest
import torch
import torch.nn.functional as F
from torch import nn

from tests.prune.models import Wired, correlated, mlp, same_state, unchanged
from torchsparse_opt import prune

X = correlated(60, 8)
SCORES = (X - X.mean(0))[:, [1, 4, 6]]
TARGETS = {"mse": SCORES, "bce": SCORES.sigmoid(), "cross_entropy": SCORES.argmax(1)}
HEAD = mlp(8, 3)[0]


@dataclass
class Output:
    value: torch.Tensor


def ending_in(step):
    return Wired(lambda m, x: step(m.fc(x)), fc=copy.deepcopy(HEAD))


def writes_a_column(out):
    out[:, 1] = out[:, 1].exp()
    return out


def changes_a_view(out):
    out[:, 1].sigmoid_()
    return out


@pytest.mark.parametrize("loss", list(TARGETS))
@pytest.mark.parametrize(
    "step",
    [
        F.softplus,
        torch.relu_,
        lambda out: out * -2,
        lambda out: out + X[:, :3],
        lambda out: out[:, [2, 0, 1]],
        lambda out: out.softmax(0),
        lambda out: {"y": out.exp(), "loss": out.sum()},
        lambda out: Output(out.exp()),
        lambda out: (out[:, :2], out[:, 2].exp()),
        lambda out: torch.cat([out.exp(), X], 1),
        writes_a_column,
        changes_a_view,
        lambda out: 2 * (out / 2).tanh(),
        lambda out: out.masked_fill(torch.tensor([False, True, False]), -torch.inf),
        lambda out: out - 1e9 * (X[:, :3] > 2),
        lambda out: out * X[:, :1].exp(),
        lambda out: 1e4 + 3 * F.softplus(out),
        lambda out: F.mse_loss(out.exp(), SCORES),
    ],
)
def test_changed_outputs_are_refused(step, loss):
    model = ending_in(step)
    with unchanged(model), pytest.raises(ValueError, match="changes the outputs of layer 'fc'"):
        prune.head(model, "fc", [(X, TARGETS[loss])], 6, loss=loss)


@pytest.mark.parametrize(
    "loss, batch",
    [
        (nn.MSELoss(), (X, TARGETS["bce"])),
        (nn.L1Loss(), (X, TARGETS["bce"])),
        (F.huber_loss, (X, TARGETS["bce"])),
        ("cross_entropy", (X, TARGETS["cross_entropy"])),
        ("cross_entropy", X),
    ],
)
def test_a_sigmoid_goes_only_with_its_own_loss(loss, batch):
    with pytest.raises(ValueError, match=r"\(by sigmoid\)"):
        prune.head_curve(ending_in(torch.sigmoid), "fc", [batch], [6], loss=loss)


@pytest.mark.parametrize(
    "loss, step",
    [
        ("mse", lambda out: out.T.contiguous().double()),
        ("mse", lambda out: F.dropout(out, training=False) * 1.0),
        ("mse", lambda out: out.unbind(1)),
        ("mse", lambda out: (out.exp(), out)),
        ("mse", lambda out: out.square().mean()),
        ("bce", torch.sigmoid_),
        ("bce", F.logsigmoid),
        ("bce", lambda out: torch.cat([out.sigmoid(), X], 1)),
        ("cross_entropy", lambda out: out.T.softmax(0)),
        ("cross_entropy", lambda out: out - out.logsumexp(1, keepdim=True)),
        ("cross_entropy", lambda out: out.argmax(1)),
    ],
)
def test_moves_and_the_step_that_the_loss_implies_change_no_fit(loss, step):
    model, bare = ending_in(step), copy.deepcopy(HEAD)
    prune.head(model, "fc", [(X, TARGETS[loss])], 24, loss=loss, l2=1e-3)
    prune.head(bare, "", [(X, TARGETS[loss])], 24, loss=loss, l2=1e-3)
    same_state(model.fc, bare)


@pytest.mark.parametrize("loss, step", [("mse", F.softplus), ("cross_entropy", lambda x: x / 3)])
def test_the_dense_outputs_can_be_fitted(loss, step):
    model = ending_in(step)
    prune.head(model, "fc", [X], 24, loss=loss, l2=1e-7)
    last = nn.Identity() if loss == "mse" else nn.Softmax(1)
    torch.testing.assert_close(last(model(X)), last(step(HEAD(X))), atol=0.01, rtol=0)


def test_a_function_fits_through_the_last_step():
    model, y = ending_in(torch.sigmoid), TARGETS["bce"]
    (row,) = prune.head(
        model, "fc", [(X, y)], 6, l2=1e-5, loss=lambda a, b: F.mse_loss(a.sigmoid(), b)
    )
    assert row.after == pytest.approx(F.mse_loss(model(X), y).item(), rel=1e-3)
    assert row.after < 0.05 * y.var()


def capped(out):
    return 2 * (out / 2).tanh()


def masked(out):
    return out.masked_fill(torch.tensor([False, False, True]), -torch.inf)


@pytest.mark.parametrize("link", [nn.Identity(), nn.LogSoftmax(1)])
@pytest.mark.parametrize("step", [lambda out: 5 * out, capped, masked])
def test_a_function_must_apply_the_last_step_itself(step, link):
    model, y = ending_in(lambda out: link(step(out))), TARGETS["cross_entropy"] % 2
    batches = list(zip(X.split(25), y.split(25), strict=True))
    with unchanged(model), pytest.raises(ValueError, match="does not compute the same values"):
        prune.head(model, "fc", batches, 24, loss=lambda a, b: F.cross_entropy(a, b))
    (row,) = prune.head(
        model, "fc", batches, 24, l2=1e-3, loss=lambda a, b: F.cross_entropy(step(a), b)
    )
    assert row.after == pytest.approx(F.cross_entropy(model(X), y).item(), rel=1e-3)
