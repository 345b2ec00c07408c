"""Refits of the pinball loss, against linear programs and the conditions of optimality."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import linprog, minimize

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.solvers.auto.differential import failure


def draw(seed):
    rng = np.random.default_rng(seed)
    n, p = int(rng.choice([8, 40, 300])), int(rng.integers(1, 12))
    X = rng.normal(size=(n, p)) + rng.choice([0, 1, 30]) * rng.normal(size=(n, 1))
    if seed % 4 == 1:
        X[:, -1] = X[:, 0] + rng.choice([0, 1e-4]) * rng.normal(size=n)
    y = X @ rng.normal(size=p) + rng.choice([0, 1, 1, 1]) * rng.standard_t(1.5, n)
    if seed % 4 == 2:  # ties make the program degenerate
        X, y = X.round(), y.round()
    weights = np.r_[1, rng.integers(0, 4, n - 1)] if seed % 3 == 0 else np.ones(n)
    box = [(None, None), (0, None), (-0.3, 0.5), (0, 0.2)][rng.integers(4)]
    return rng, X, y, weights / weights.sum(), float(rng.choice([0.02, 0.3, 0.5, 0.9])), box


def refit(objective, constraint):
    problem = tso.Problem(objective, constraint)
    point = problem.refit(torch.ones_like(problem.free), problem.start.x)
    return point.value, problem.objective.decode(point.x)[0].numpy(), problem.start.value


def program(X, y, shares, quantile, box):
    n, p = X.shape
    costs = np.r_[np.zeros(p + 1), quantile * shares, (1 - quantile) * shares]
    rows = np.column_stack([X, np.ones(n), np.eye(n), -np.eye(n)])
    return costs, rows, [box] * p + [(None, None)] + [(0, None)] * (2 * n)


@pytest.mark.parametrize(
    "seed", [*range(40), *(pytest.param(n, marks=pytest.mark.optional) for n in range(40, 1000))]
)
def test_it_matches_a_linear_program_in_any_units(seed):
    rng, X, y, shares, quantile, box = draw(seed)
    costs, rows, bounds = program(X, y, shares, quantile, box)
    best = linprog(costs, A_eq=rows, b_eq=y, bounds=bounds)
    units, scale = 10 ** rng.uniform(-3, 3, X.shape[1]), 10 ** rng.uniform(-5, 5)
    lower, upper = (None if side is None else side * scale / units for side in box)
    objective = tso.Quantile(X * units, y * scale, quantile=quantile, weights=shares)
    loss, _, empty = refit(objective, tso.TopK(X.shape[1], lower=lower, upper=upper))
    assert loss == pytest.approx(best.fun * scale, rel=1e-7, abs=1e-8 * empty)


def test_a_bound_that_holds_is_met_exactly():
    data = tso.datasets.regression(100, 10, 10)
    X, y = data.X.numpy(), data.y.numpy()
    costs, rows, bounds = program(X, y, np.full(100, 0.01), 0.5, (0, None))
    expected = linprog(costs, A_eq=rows, b_eq=y, bounds=bounds).x[:10]
    with device_guard():
        _, coef, _ = refit(tso.Quantile(X, y), tso.TopK(10, lower=0))
    assert (expected == 0).any() and ((coef == 0) == (expected == 0)).all()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("l2", "radius"), [(0.1, None), (1e-3, None), (0, 0.5), (1e-3, 0.5)])
def test_a_ridge_and_a_radius_agree_with_scipy(seed, l2, radius):
    rng = np.random.default_rng(seed)
    X = (rng.normal(size=(25, 4)) + 3 * rng.normal(size=(25, 1))) * [0.1, 1, 1, 10]
    y, lower = X @ rng.normal(size=4) / 5 + rng.normal(size=25), [None, -0.05][seed % 2]
    costs, rows, bounds = program(X, y, np.full(25, 0.04), 0.7, (lower, None))
    ball = {"type": "ineq", "fun": lambda z: (radius or 99) ** 2 - z[:4] @ z[:4]}
    best = minimize(
        lambda z: costs @ z + l2 / 2 * z[:4] @ z[:4],
        np.r_[np.zeros(5), y.clip(0), (-y).clip(0)],
        bounds=bounds,
        constraints=[{"type": "eq", "fun": lambda z: rows @ z - y}, ball],
        tol=1e-13,
        options={"maxiter": 500},
    )
    objective = tso.Quantile(X, y, quantile=0.7, l2=l2)
    loss, _, _ = refit(objective, tso.TopK(4, lower=lower, radius=radius))
    assert loss == pytest.approx(best.fun, rel=1e-7)


def test_outputs_an_offset_and_a_sparse_design():
    data = tso.datasets.regression(80, 7, 3)
    X, Y, offset = data.X[:, :4].relu().numpy(), data.X[:, 4:6].numpy(), data.y.numpy()
    costs, rows, bounds = program(X, Y[:, 0], np.full(80, 1 / 80), 0.2, (None, None))
    best = sum(linprog(costs, A_eq=rows, b_eq=y - offset, bounds=bounds).fun for y in Y.T)
    objective = tso.Quantile(scipy.sparse.csr_array(X), Y, quantile=0.2, offset=offset)
    assert refit(objective, tso.TopK(8))[0] == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize(("l2", "radius"), [(0.5, None), (1e-3, 0.5)])
def test_a_loose_refit_does_not_stop_at_a_kink(seed, l2, radius):
    data = tso.datasets.regression(34, 2, 2, rho=0.9, seed=seed)
    problem = tso.Problem(tso.Quantile(data.X, data.y, l2=l2), tso.TopK(2, radius=radius))
    every = torch.ones_like(problem.free)
    best = problem.refit(every, problem.start.x)
    assert problem.refit(every, 0.9 * best.x, tol=1e-3).value <= best.value * (1 + 1e-5)


def test_the_search_finds_the_best_support_within_a_radius():
    assert failure(148) is None
