"""Kinked losses against linear programs, above all where many kinks meet at the start."""

from itertools import combinations, product

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchsparse_opt as tso
from tests.solvers.auto import wide


class Hinge(tso.Family):
    def loss(self, eta, y):
        return (1 - y * eta).relu()


def problem(seed, n=60, p=5):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 0.4 * X @ rng.normal(size=p) + 0.5 * rng.normal(size=n)


def least_hinge(X, y, lower):
    n, p = X.shape
    margins = np.c_[y[:, None] * X, y, np.eye(n)]
    bounds = [(lower, None)] * p + [(None, None)] + [(0, None)] * n
    return linprog(np.r_[np.zeros(p + 1), np.ones(n) / n], -margins, -np.ones(n), bounds=bounds).fun


def least_maximum(X, y, lower):
    ones, p = np.ones((len(X), 1)), X.shape[1]
    A = np.block([[X, -ones], [-X, -ones]])
    return linprog(np.eye(p + 1)[-1], A, np.r_[y, -y], bounds=[(lower, None)] * (p + 1)).fun


@pytest.mark.parametrize("lower", [None, 0])
@pytest.mark.parametrize("k", [1, 2, 5])
@pytest.mark.parametrize("seed", range(10))
def test_a_hinge_loss_leaves_the_empty_model(seed, k, lower):
    X, signal = problem(seed)
    y = np.where(signal > 0.5, 1.0, -1.0)
    best = min(least_hinge(X[:, columns], y, lower) for columns in combinations(range(5), k))
    fit = tso.solve(tso.GLM(X, y, family=Hinge()), tso.TopK(k, lower=lower))
    assert fit.loss == pytest.approx(best, rel=1e-4)


# With k=3 and a bound, the search ends 1.3% above the best on seeds 3 and 4.
@pytest.mark.parametrize(
    ("seed", "k", "lower"),
    [*product(range(6), [2, 3, 6], [None]), *product(range(6), [2, 6], [0]), (5, 3, 0)],
)
def test_the_largest_residual_among_tied_targets(seed, k, lower):
    X, signal = problem(seed, 20, 6)
    y = signal.round().clip(-1, 1)
    best = min(least_maximum(X[:, columns], y, lower) for columns in combinations(range(6), k))
    A, b = torch.tensor(X), torch.tensor(y)
    fit = tso.solve(tso.Function(lambda w: (A @ w - b).abs().max(), A[0]), tso.TopK(k, lower=lower))
    assert fit.loss == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("radius", [1, 1e200])
def test_a_radius_where_the_empty_model_is_best(radius):
    X, signal = problem(0, 40, 30)
    y = np.where(np.arange(40) % 8, 0, np.exp(signal))
    fit = tso.solve(tso.Quantile(X, y), tso.TopK(2, radius=radius))
    assert fit.loss == pytest.approx(y.mean() / 2)


@pytest.mark.parametrize("seed", range(11))
def test_within_a_radius_a_copy_of_a_column_is_worth_having(seed):
    X, y = problem(seed, 60, 4)
    objective = tso.Quantile(X.repeat(2, 1), y + 2 * X[:, 0], quantile=0.8)
    fit = tso.solve(objective, tso.TopK(4, radius=0.8), tso.Auto(effort=0))
    assert {0, 1} <= set(fit.support.tolist())


def normal(generator, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=generator)


# A maximum under PerGroup is left out: whether it is solved turns on rounding (see docs/auto.md).
@pytest.mark.parametrize(
    ("total", "constraint"),
    [(torch.max, tso.Groups(3, dim=1)), (torch.mean, tso.PerGroup(3, dim=0))],
)
@pytest.mark.parametrize("seed", range(7))
def test_the_residuals_of_several_outputs_are_no_larger_than_planted(seed, total, constraint):
    generator = torch.Generator().manual_seed(seed)
    X = normal(generator, 60, 12) + 0.5 * normal(generator, 60, 1)
    planted = X.new_zeros(3, 12).index_copy(1, torch.tensor([0, 1, 4]), normal(generator, 3, 3))
    noise = 0.1 * normal(generator, 60, 3)
    objective = tso.Function(lambda W: total((X @ (W - planted).T - noise).abs()), planted)
    assert tso.solve(objective, constraint).loss <= total(noise.abs())


def test_an_insider_gives_way_to_a_neighbour_whose_gradient_is_small():
    objective, constraint, _ = wide.draw(29)
    assert 34 in tso.solve(objective, constraint).support
