"""Weights for each entry of y, against each output alone with its own row weights."""

import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from torchsparse_opt.solvers.multioutput.gradual import Gradual

MODELS = [tso.LeastSquares, tso.Logistic]


def data(model, n=60, p=7, outputs=3):
    """X, Y with NaN where the weight is zero, and the weights. Columns 0 and 1 explain Y."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) * np.logspace(0, 1, p) + 1
    Y = (X[:, :2] - 1) @ rng.uniform(2, 3, (2, outputs)) + rng.normal(size=(n, outputs))
    W = rng.uniform(0.2, 1, (n, outputs)) * (rng.random((n, outputs)) < 0.7) * [1, 10, 100]
    return X, np.where(W > 0, Y if model is tso.LeastSquares else Y > 0, np.nan), W


def alone(model, X, Y, W, output, **options):
    seen = W[:, output] > 0
    return model(X[seen], Y[seen, output], weights=W[seen, output], **options)


@pytest.mark.parametrize("model", MODELS)
def test_the_derivatives_are_those_of_the_sum_of_the_weighted_means(model):
    X, Y, W = map(torch.from_numpy, data(model))
    objective = model(X, Y, weights=W, l2=0.1)

    def loss(x):
        coef, intercept = objective.decode(x)
        eta, y = X @ coef.T + intercept, Y.nan_to_num()
        each = (eta - y) ** 2 / 2 if model is tso.LeastSquares else eta.exp().log1p() - y * eta
        return ((each * W).sum(0) / W.sum(0)).sum() + 0.05 * coef.square().sum()

    x = torch.linspace(-1, 1, objective.size, dtype=torch.float64)
    point, H = objective.at(x), torch.autograd.functional.hessian(loss, x)
    assert point.value == pytest.approx(float(loss(x)))
    torch.testing.assert_close(point.gradient, torch.autograd.functional.jacobian(loss, x))
    for found, expected in (point.hessian(), H), (point.diagonal, H.diag()), (point.hvp(x), H @ x):
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("solver", ["auto", "omp", "htp", "grasp", "sdar", "foba", Gradual()])
def test_solvers_give_each_output_its_own_fit(model, solver):
    X, Y, W = data(model)
    fit = tso.solve(model(X, Y, weights=W, l2=0.01), tso.Groups(2, dim=1), solver)
    each = [tso.solve(alone(model, X[:, :2], Y, W, j, l2=0.01), 2) for j in range(3)]
    assert fit.loss == pytest.approx(sum(one.loss for one in each), rel=1e-4)


def test_a_proof_is_refused():
    X, Y, W = data(tso.LeastSquares)
    with pytest.raises(ValueError, match="weights for each entry"):
        tso.solve(tso.LeastSquares(X, Y, weights=W), 3, "exact")


@pytest.mark.parametrize("model", MODELS)
def test_equal_columns_are_row_weights(model, device):
    X, Y, W = data(model)
    Y, weights = np.nan_to_num(Y), W[:, :1]
    fits = [
        tso.solve(model(X, Y, weights=w, l2=0.01, device=device), 4)
        for w in (weights, weights * [1, 2, 3])
    ]
    torch.testing.assert_close(fits[0].coef, fits[1].coef, atol=1e-3, rtol=1e-3)


def test_cross_validation_scores_the_held_out_entries():
    X, Y, W = data(tso.Logistic)
    train, test = np.arange(40), np.arange(40, 60)
    objective, budget = tso.Logistic(X, Y, weights=W, l2=0.01), tso.PerGroup(1, dim=0)
    path = tso.path(objective, [2], constraint=budget, cv=[(train, test)])
    expected = 0
    for j in range(3):
        fit = tso.solve(alone(tso.Logistic, X[train], Y[train], W[train], j, l2=0.01), 2)
        eta = np.asarray(fit.linear_predictor(X[test]))
        losses = np.logaddexp(0, eta) - np.nan_to_num(Y[test, j]) * eta
        expected += (losses * W[test, j]).mean() / W[:, j].mean()
    assert float(path.scores[0]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("model", MODELS)
def test_a_path_chooses_by_folds_and_refuses_a_criterion(model):
    X, Y, W = data(model, n=150, p=5)
    objective, budget = model(X, Y, weights=W, l2=0.01), tso.Groups(1, dim=1)
    path = tso.path(objective, [1, 2], constraint=budget)
    assert path.criterion == "cv" and path.best.coef.any(0).tolist() == [1, 1, 0, 0, 0]
    assert path.best.loss == pytest.approx(tso.solve(objective, budget.resized(2)).loss)
    with pytest.raises(ValueError, match="every output has its own"):
        tso.path(objective, criterion="bic")


def test_stability_and_the_chosen_ridge_see_only_the_weighted_entries():
    X, Y, W = data(tso.Logistic)
    Y = np.where(W > 0, X[:, :1] > 1, X[:, :1] <= 1)  # separable, but for what has no weight
    objective, budget = tso.Logistic(X, Y, weights=W), tso.PerGroup(1, dim=0)
    fit = tso.solve(objective, budget)
    assert fit.l2 > 0 and (fit.coef[:, 0] > 0).all()
    assert tso.stability(objective.ridged(0.01), budget, samples=2).tolist() == [1] + [0] * 6


def test_frames_may_have_gaps_but_not_another_order():
    pd = pytest.importorskip("pandas")
    X, Y, W = data(tso.LeastSquares)
    frame = pd.DataFrame(Y, columns=list("abc"))
    losses = [
        tso.solve(tso.LeastSquares(X, y, weights=w), 3).loss
        for y, w in ((frame, frame.notna()), (Y, W > 0))
    ]
    assert losses[0] == pytest.approx(losses[1])
    with pytest.raises(ValueError, match="another order"):
        tso.LeastSquares(X, frame, weights=frame.notna()[list("cba")])


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (tso.LeastSquares, lambda W: W + 1, r"y\[\d+, \d\] is nan"),
        (tso.LeastSquares, lambda W: -W, "non-negative"),
        (tso.LeastSquares, lambda W: W * np.nan, "weights must be finite"),
        (tso.LeastSquares, lambda W: W.T, r"shape \(3, 60\), but y has shape \(60, 3\)"),
        (tso.LeastSquares, lambda W: W * [1, 0, 1], r"weights\[:, 1\] are all zero"),
        (tso.Multinomial, lambda W: W, "only LeastSquares and Logistic"),
        (tso.Huber, lambda W: W, "only LeastSquares and Logistic"),
    ],
)
def test_bad_weights(model, change, message):
    X, Y, W = data(tso.LeastSquares)
    with pytest.raises(ValueError, match=message):
        model(X, Y, weights=change(W))
