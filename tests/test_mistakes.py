"""Slips that a new user makes: each gives the right answer, or an error that says what to do."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
import torch.nn.functional as F
from sklearn.model_selection import GroupKFold, KFold
from torch import nn

import torchsparse_opt as tso
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

QUICK = tso.Auto(effort=0)
X = torch.randn(60, 8, generator=torch.Generator().manual_seed(0))
NOISE = torch.randn(60, generator=torch.Generator().manual_seed(1)) / 10
y = 3 * X[:, 1] - 2 * X[:, 5] + NOISE
LABELS = (X[:, 1] > 0).long() + (X[:, 5] > 0)
SQUARES = tso.LeastSquares(X, y)


def network(outputs=3):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(8, 8), nn.ReLU(inplace=True), nn.Linear(8, outputs))


def loss_of(model):
    return F.cross_entropy(model(X), LABELS)


def constrained():
    return tso.optim.Constrained(torch.optim.Adam(network().parameters()), 10)


def newton():
    return tso.optim.NHTP(network().parameters(), 10)


def step_on_a_stale_loss():
    model = network()
    loss = loss_of(model)
    tso.optim.NHTP(model.parameters(), 10).step(lambda: loss)


MISTAKES = {
    "swapped X and y": (lambda: tso.LeastSquares(y, X), "X comes before y"),
    "transposed X": (lambda: tso.LeastSquares(X.T, y), r"pass X\.T"),
    "transposed y": (lambda: tso.LeastSquares(X, X[:, :2].T), r"pass y\.T"),
    "images as X": (lambda: tso.LeastSquares(X.view(60, 2, 4), y), "flatten each row"),
    "a class as objective": (lambda: tso.solve(tso.LeastSquares, 2), "call it on the data"),
    "a module as objective": (lambda: tso.solve(network(), 2), r"use fit\(module"),
    "a mask of integers": (lambda: tso.TopK(1, keep=[0, 0, 1, 0]), "a mask as bools"),
    "data for path": (lambda: tso.path(X, y), r"LeastSquares\(X, y\)"),
    "a splitter's class": (lambda: tso.path(SQUARES, cv=KFold), r"pass KFold\(\)"),
    "no cv_groups": (lambda: tso.path(SQUARES, cv=GroupKFold(3)), "pass cv_groups="),
    "a word as k": (lambda: SparseRegressor("auto").fit(X, y), "leave k out"),
    "a module for IHT": (lambda: tso.optim.IHT(network(), 2), r"model\.parameters\(\)"),
    "a module for NHTP": (lambda: tso.optim.NHTP(network(), 2), r"model\.parameters\(\)"),
    "an optimizer for IHT": (lambda: tso.optim.IHT(constrained(), 2), "optim.Constrained"),
    "lr before the budget": (
        lambda: tso.optim.IHT(network().parameters(), 0.1, tso.TopK(2)),
        "k must be an integer, got 0.1",
    ),
    "two budgets": (lambda: tso.optim.Constrained(newton(), 2), "use it alone"),
    "a model's checkpoint": (
        lambda: constrained().load_state_dict(network().state_dict()),
        r"optimizer's state_dict\(\)",
    ),
    "parameters for report": (lambda: newton().report(network().parameters()), "model must be"),
    "a closure with arguments": (lambda: newton().step(loss_of), r"no arguments.*\(model\)"),
    "a closure for fit": (lambda: tso.fit(network(), lambda: 0, 2), "lambda m:"),
    "a criterion for fit": (lambda: tso.fit(network(), nn.MSELoss(), 2), r"\(input, target\)"),
    "a model for inference": (
        lambda: tso.fit(torch.inference_mode()(network)(), loss_of, 2),
        "created under inference_mode",
    ),
    "a stale loss": (step_on_a_stale_loss, "run the model inside it"),
    "targets first": (
        lambda: tso.prune.head(network(), "2", [(LABELS, X)], 6),
        r"model\(int64\[60\]\)",
    ),
    "a transposed batch": (
        lambda: tso.prune.layers(network(), [X.T], 6),
        r"model\(float32\[8, 60\]\)",
    ),
    "a file name": (lambda: tso.prune.load_compact(network(), "small.pt"), r"torch\.load"),
    "a layer that was not pruned": (
        lambda: tso.prune.layers(network(), X, 6, layers="2")["0"],
        r"the report has \['2'\]",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_error_says_what_to_do(mistake):
    call, advice = MISTAKES[mistake]
    with pytest.raises((TypeError, ValueError, KeyError, RuntimeError), match=advice):
        call()


def test_a_parameter_list_serves_as_parameters():
    weights = nn.ParameterList([torch.ones(3)])
    assert tso.optim.IHT(weights, 1).param_groups[0]["params"][0] is weights[0]


@pytest.mark.parametrize("fit", [tso.Multinomial, SparseClassifier(2).fit], ids=["glm", "sklearn"])
@pytest.mark.parametrize("container", [list, tuple, pd.Series])
@pytest.mark.parametrize("missing", [None, float("nan"), np.float32("nan")], ids=repr)
def test_a_missing_label_is_no_class(fit, container, missing):
    with pytest.raises(ValueError, match=r"missing labels \(y\[1\]"):
        fit(X, container(["a", missing, "b"] * 20))


@pytest.mark.parametrize(
    "call",
    [
        lambda hide: SparseRegressor(2).fit(hide(X), y),
        lambda hide: SparseRegressor(2).fit(X, hide(y)),
        lambda hide: SparseRegressor(2, solver=QUICK).fit(X, y).predict(hide(X)),
        lambda hide: SparseClassifier(2).fit(X, hide(LABELS)),
        lambda hide: tso.Multinomial(X, hide(LABELS)),
    ],
)
def test_masked_entries_are_not_read(call):
    with pytest.raises(ValueError, match="masked entries"):
        call(lambda values: np.ma.masked_greater(values.numpy(), 1))


@pytest.mark.parametrize("batches", [[(X, LABELS)], [X]], ids=["labels", "distilled"])
def test_a_hidden_layer_is_no_head(batches):
    model = network(outputs=8)  # so the widths do not tell
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="feeds another layer"):
        tso.prune.head(model, "0", batches, 6)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_hidden_layer_can_be_fitted_to_its_own_outputs():
    with pytest.warns(UserWarning, match="far worse"):  # six weights are too few for it
        assert tso.prune.head(network(), "0", [X], 6, loss="mse", solver=QUICK).nonzeros == 6


def test_a_head_may_run_before_its_sibling():
    class Twins(nn.Module):
        def __init__(self):
            super().__init__()
            self.first, self.second = nn.Linear(8, 1), nn.Linear(8, 1)

        def forward(self, x):
            return torch.cat([self.first(x), self.second(x)], 1)

    model = Twins()
    tso.prune.head(model, "first", [(X, y)], 2, loss="mse", solver=QUICK)
    assert model.first.weight[0].nonzero().flatten().tolist() == [1, 5]


FRAME, SERIES = pd.DataFrame(X.numpy()), pd.Series(y.numpy())


@pytest.mark.parametrize(
    "batches", [[X, y], [(FRAME, SERIES)], (FRAME, SERIES)], ids=["list", "frames", "bare frames"]
)
def test_other_forms_of_one_batch_give_the_same_head(batches):
    model, expected = network(1), network(1)
    tso.prune.head(model, "2", batches, 2, loss="mse", solver=QUICK)
    tso.prune.head(expected, "2", [(X, y)], 2, loss="mse", solver=QUICK)
    torch.testing.assert_close(model.state_dict(), expected.state_dict())
