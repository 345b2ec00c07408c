"""No run says that it has converged at a point that the true loss can improve on."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.special import huber
from sklearn.linear_model import QuantileRegressor

import torchsparse_opt as tso
from tests.enumeration import least_squares_loss
from torchsparse_opt.solvers.optimality import check


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("scale", [30, 1e4])
def test_huber_with_noise_far_above_delta(scale):
    X = normal(200, 10)
    noise = scale * normal(200, seed=1)
    fit = tso.solve(tso.Huber(X, scale * (X[:, :3] @ X.new_tensor([1, 2, 3])) + noise, delta=1), 3)
    assert fit.support.tolist() == [0, 1, 2] and fit.loss <= huber(1, noise.numpy()).mean()


@pytest.mark.parametrize("solver", ["auto", "htp", "omp"])
@pytest.mark.parametrize("degree", [3, 4])
def test_a_polynomial_in_calendar_years_keeps_every_column(degree, solver):
    year = np.linspace(1950, 2020, 200)
    t, powers = (year - 1985) / 35, np.arange(1, degree + 1)
    y = t**degree + 0.01 * normal(200).numpy()
    fit = tso.solve(tso.LeastSquares(year[:, None] ** powers, y), degree, solver)
    assert fit.loss == pytest.approx(least_squares_loss(t[:, None] ** powers, y, powers - 1), 1e-4)


@pytest.mark.parametrize("k", [2, 5])
def test_two_timestamps_that_matter_only_by_their_difference(k):
    start, seconds = 1.7e9 + (2.6e7 * normal(200)).round(), (60 * normal(200, seed=1).abs()).round()
    X = torch.cat([normal(200, 28, seed=2), start[:, None], (start + seconds)[:, None]], 1)
    fit = tso.solve(tso.LeastSquares(X, seconds / 60 + 0.1 * normal(200, seed=3)), k)
    assert {28, 29} <= set(fit.support.tolist()) and fit.loss < 0.006


def test_an_indefinite_hessian():
    mixing, sources = normal(10, 3).abs(), 30 * normal(3, 5, seed=1).clamp(min=0)
    start = torch.cat([normal(30, seed=2).abs(), torch.zeros(15)])

    def loss(w):
        return (mixing @ sources - w[:30].view(10, 3) @ w[30:].view(3, 5)).square().sum()

    fit = tso.solve(tso.Function(loss, start), tso.TopK(10, keep=range(30), lower=0), init=start)
    assert fit.loss < 1e-3 * float(loss(start))


@pytest.mark.parametrize("as_function", [False, True])
def test_a_pinball_loss_reaches_the_linear_program(as_function):
    class Pinball(tso.Family):
        def loss(self, eta, y):
            return torch.maximum(0.9 * (y - eta), 0.1 * (eta - y))

    X = normal(200, 1) + 0.3 * normal(200, 8, seed=1)
    y = X @ normal(8, seed=2) + normal(200, seed=3) ** 3
    program = QuantileRegressor(quantile=0.9, alpha=0, fit_intercept=False).fit(X, y)
    least = float(Pinball().loss(X @ torch.tensor(program.coef_), y).mean())
    objective = tso.GLM(X, y, family=Pinball(), intercept=False)
    if as_function:
        objective = tso.Function(lambda w: Pinball().loss(X @ w, y).mean(), X[0])
    assert tso.solve(objective, 8).loss == pytest.approx(least, rel=1e-5)


@pytest.mark.parametrize("nonsmooth", [False, True])
def test_a_function_of_many_parameters_in_different_units(nonsmooth):
    Z = normal(200, 600)
    y = Z[:, :5].sum(1) + 0.3 * normal(200, seed=1)
    X = Z * 10 ** normal(600, seed=2).clamp(-2, 2)
    function = tso.Function(lambda w: (X @ w - y).abs().pow(2 - nonsmooth).mean(), X[0])
    assert tso.solve(function, 5, tso.Auto(0.2)).support.tolist() == [0, 1, 2, 3, 4]


def test_a_concave_loss_within_a_radius():
    S = torch.corrcoef(normal(9, 3) @ normal(3, 60, seed=1) + normal(9, 60, seed=2))
    sets = map(list, combinations(range(9), 3))
    best = max(float(torch.linalg.eigvalsh(S[c][:, c])[-1]) for c in sets)
    function, budget = tso.Function(lambda w: -w @ S @ w, S[0]), tso.TopK(3, radius=1)
    fit = tso.solve(function, budget, init=torch.linalg.eigh(S)[1][:, -1])
    assert -fit.loss == pytest.approx(best)


@pytest.mark.parametrize("solver", ["auto", "omp", "grasp", "iht"])
@pytest.mark.parametrize("p", [20, 300])
def test_a_stationary_start_is_left_or_the_warning_names_init(solver, p):
    X = normal(100, p)
    function = tso.Function(lambda w: (X[:, :3].sum(1) - X @ w.abs()).square().mean(), X[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tso.solve(function, 3, solver)
    assert fit.loss < 1e-8 or any("init=" in str(warning.message) for warning in caught)
    assert fit.loss < 1e-8 or solver != "auto" or p > 20


def test_a_solver_that_leaves_useful_budget_idle_is_found_out():
    @dataclass(frozen=True)
    class Idle(tso.Solver):
        refits = True

        def init(self, problem):
            return tso.State(problem.start, status=tso.Status.CONVERGED)

        def step(self, problem, state):
            return state

    X = normal(30, 4)
    with pytest.warns(tso.ConvergenceWarning, match="can still be lowered"):
        fit = tso.solve(tso.LeastSquares(X, X[:, 1]), 2, Idle())
    assert fit.status is tso.Status.NOT_STATIONARY and not fit.converged


def test_a_loss_without_a_minimum_is_not_converged():
    with pytest.warns(tso.ConvergenceWarning):
        fit = tso.solve(tso.Function(lambda w: -w.sum(), normal(3)), 2, max_evaluations=5000)
    assert not fit.converged


@pytest.mark.parametrize("solver", ["auto", "nhtp", "omp"])
@pytest.mark.parametrize("limit", [1, 7, 40, 150])
def test_max_evaluations_caps_the_calls(solver, limit):
    X, calls = normal(60, 30), []

    def loss(w):
        calls.append(1)
        return (X @ w - X[:, :4].sum(1) - X[:, 9] ** 3).abs().mean()

    with pytest.warns(tso.ConvergenceWarning, match="max_evaluations"):
        fit = tso.solve(tso.Function(loss, X[0]), 4, solver, max_evaluations=limit)
    assert fit.status is tso.Status.MAX_EVALUATIONS and len(calls) == fit.n_evaluations <= limit
    assert fit.loss == pytest.approx(float(loss(fit.coef))) and len(fit.support) <= 4
    assert fit.loss < fit.history[0] or limit < 150


def test_threads_may_share_an_objective():
    data, sizes = tso.datasets.regression(300, 1500, 20), [5, 10, 15, 20] * 3

    def losses(run, objective):
        return list(run(lambda k: tso.solve(objective(), k, tso.Auto(0)).loss, sizes))

    # There is room for 150 columns, so the cache is often emptied.
    shared = tso.LeastSquares(tso.Streamed(data.X, resident=150 * data.y.nbytes), data.y)
    with ThreadPoolExecutor(4) as pool:
        together = losses(pool.map, lambda: shared)
    assert together == pytest.approx(losses(map, lambda: tso.LeastSquares(data.X, data.y)))


def test_an_insider_at_the_edge_of_the_domain_does_not_hold_back_the_others():
    target = torch.tensor([2.0, -1.0, 1.0], dtype=torch.float64)
    objective = tso.Function(
        lambda w: torch.where((w >= 0).all(), (w - target).square().sum(), torch.inf), target
    )
    point, passed = check(
        tso.Problem(objective, tso.TopK(3)), objective.at(target.new_tensor([1, 1e-17, 0.1]))
    )
    assert not passed
    assert point.x.tolist() == pytest.approx([2, 0, 1])


@pytest.mark.parametrize("seed", range(3))
def test_outsiders_that_would_leave_the_domain_do_not_hold_back_the_others(seed):
    X = normal(100, 16, seed=seed) + 0.7 * normal(100, 1, seed=9)
    y = X[:, :4] @ X.new_tensor([2, -1.5, 1, -1]) + 0.1 * normal(100, seed=8)

    def loss(w):
        return torch.where((w >= 0).all(), (X @ w - y).square().mean() / 2, torch.inf)

    bounded = tso.solve(tso.LeastSquares(X, y, intercept=False), tso.TopK(4, lower=0))
    assert tso.solve(tso.Function(loss, X[0]), 4).loss == pytest.approx(bounded.loss, rel=5e-3)


def test_a_function_finds_two_columns_that_help_only_together():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 12))
    X[:, 1::2] = X[:, ::2] + 1e-3 * X[:, 1::2]
    y = torch.tensor(1e3 * (X[:, 0] - X[:, 1]) + 0.5 * X[:, 4] + 0.1 * rng.normal(size=30))
    X = torch.tensor(X * 10 ** rng.uniform(-3, 3, 12))
    fit = tso.solve(tso.Function(lambda w: (X @ w - y).square().mean(), X[0]), 3)
    best = tso.solve(tso.LeastSquares(X, y, intercept=False), 3, "exact")
    assert fit.loss == pytest.approx(2 * best.loss) and {0, 1} < set(fit.support.tolist())
