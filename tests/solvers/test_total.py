"""Solving under `total=`, against every support solved by scipy."""

import time
from contextlib import nullcontext
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import linprog, minimize

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.sklearn import SparseRegressor
from torchsparse_opt.solvers.registry import SOLVERS

P = 8


def market(seed, p=P, n=120):
    """Returns with common factors, and an index of all the assets."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2)) @ rng.normal(0.5, 0.5, (2, p)) + rng.normal(size=(n, p))
    X *= rng.uniform(0.005, 0.03, p)
    return X, X @ rng.dirichlet(np.ones(p)) + rng.normal(size=n) / 1e3


def by_enumeration(loss, k, total, lower=-np.inf, upper=np.inf):
    bounds, unit = (
        np.c_[np.broadcast_to(lower, P), np.broadcast_to(upper, P)],
        abs(loss(np.ones(P) / P)),
    )
    found = (
        minimize(
            lambda w, s=s: loss(w @ np.eye(P)[s]) / unit,
            np.full(k, total / k),
            bounds=bounds[s],
            constraints={"type": "eq", "fun": lambda w: w.sum() - total},
            tol=1e-12,
        )
        for s in map(list, combinations(range(P), k))
    )
    return unit * min(result.fun for result in found if result.success)


OPTIONS = {
    "simplex": {"lower": 0, "total": 1},
    "capped": {"lower": 0, "upper": 0.36, "total": 1},
    "own caps": {"lower": 0, "upper": np.linspace(0.2, 0.6, P), "total": 1},
    "long and short": {"total": 1},
    "neutral": {"lower": -1, "upper": 1, "total": 0},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_tracking_and_mean_variance_portfolios_are_optimal(name):
    (X, y), options = market(len(name)), OPTIONS[name]
    H, b = np.cov(X.T), X.mean(0) / 10
    for objective, loss in [
        (tso.LeastSquares(X, y), lambda w: np.var(X @ w - y) / 2),
        (tso.Quadratic(H, b), lambda w: w @ H @ w / 2 - b @ w),
    ]:
        fit = tso.solve(objective, constraint := tso.TopK(3, **options))
        assert constraint.contains(fit.coef) and fit.loss == pytest.approx(loss(fit.coef.numpy()))
        assert fit.loss == pytest.approx(by_enumeration(loss, 3, **options), rel=1e-6)


def test_a_function_that_is_undefined_at_zero():
    growth = 1 + 20 * market(0)[0].clip(-0.04)
    data = torch.tensor(growth)
    kelly = tso.Function(lambda w: -(data @ w).log().mean(), torch.zeros(P).double())
    expected = by_enumeration(lambda w: -np.log(growth @ w).mean(), 2, 1, lower=0)
    assert tso.solve(kelly, tso.TopK(2, lower=0, total=1)).loss == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name not in ("arht", "exact")])
def test_every_solver_recovers_a_planted_portfolio(solver):
    X = torch.tensor(np.random.default_rng(0).normal(size=(80, 30)), dtype=torch.float32)
    weights = torch.zeros(30).index_copy(0, torch.tensor([4, 9, 20]), torch.tensor([0.5, 0.3, 0.2]))
    constraint, iterates = tso.TopK(3, lower=None if solver == "nhtp" else 0, total=1), []
    with device_guard() if solver in ("auto", "htp") else nullcontext():  # which is slow
        fit = tso.solve(
            tso.LeastSquares(X, X @ weights + 2), constraint, solver, callback=iterates.append
        )
    torch.testing.assert_close(fit.coef, weights)
    assert all(constraint.contains(point.coef) for point in iterates)


def test_a_path_and_an_estimator_start_at_the_least_size_that_can_reach_the_total():
    X = market(1)[0]
    y = X[:, 2:6].mean(1) + np.random.default_rng(0).normal(size=len(X)) / 1e4
    constraint = tso.TopK(1, lower=0, upper=0.4, total=1)
    model = SparseRegressor(constraint=constraint, solver=tso.Auto(effort=0)).fit(X, y)
    assert model.path_.sizes[0] == 3 and model.get_support(indices=True).tolist() == [2, 3, 4, 5]
    assert all(float(fit.coef.sum()) == pytest.approx(1) for fit in model.path_.values())


def test_evaluations_are_counted_and_limited():
    calls, constraint = [], tso.TopK(2, lower=0, total=1)

    def loss(w):
        calls.append(None)
        return (w - torch.linspace(0, 0.3, P)).cosh().sum()

    objective = tso.Function(loss, torch.zeros(P).double())
    calls.clear()
    with pytest.warns(tso.ConvergenceWarning, match="max_evaluations"):
        fit = tso.solve(objective, constraint, max_evaluations=9)
    assert len(calls) == fit.n_evaluations == 9 and constraint.contains(fit.coef)


def test_a_median_with_kinks_matches_a_linear_program():
    X, y = (100 * part for part in market(3, p=4, n=40))
    fit = tso.solve(tso.Quantile(X, y, intercept=False), tso.TopK(4, lower=0, total=1))
    rows = np.block([[X, np.eye(40), -np.eye(40)], [np.ones(4), np.zeros(80)]])
    best = linprog(np.r_[np.zeros(4), np.ones(80) / 80], A_eq=rows, b_eq=np.r_[y, 1])
    assert fit.loss == pytest.approx(best.fun, rel=1e-4)


def test_what_cannot_meet_a_total_refuses_it():
    layer, constraint = torch.nn.Linear(4, 1), tso.TopK(2, total=1)
    for call in (
        lambda: tso.optim.IHT(layer.parameters(), constraint, lr=0.1),
        lambda: tso.optim.Constrained(torch.optim.SGD(layer.parameters()), constraint),
        lambda: tso.fit(layer, lambda layer: layer.weight.square().sum(), constraint),
        lambda: tso.prune.layers(torch.nn.Sequential(layer), [torch.ones(9, 4)], constraint),
    ):
        with pytest.raises(ValueError, match="only solve, path and the estimators"):
            call()


def test_the_time_limit_reaches_the_run_inside(monkeypatch):
    data, calls = tso.datasets.regression(40, 20, 3), []

    def loss(w):
        calls.append(None)
        return (data.X @ w - data.y).abs().mean()

    objective, constraint = tso.Function(loss, data.X[0]), tso.TopK(3, total=1)
    with pytest.warns(tso.ConvergenceWarning):
        whole_step = tso.solve(objective, constraint, max_iter=1).n_evaluations
    monkeypatch.setattr(time, "perf_counter", lambda: len(calls))
    with pytest.warns(tso.ConvergenceWarning):
        fit = tso.solve(objective, constraint, max_time=whole_step / 3)
    assert fit.status is tso.Status.MAX_TIME and fit.n_evaluations < whole_step / 2
    assert fit.loss < fit.history[0] and fit.coef.sum() == pytest.approx(1)
