"""The batch under bounds, other losses and weights for each entry, and on large problems."""

import itertools
import time

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.optimize import lsq_linear, minimize, nnls
from scipy.special import expit

import torchsparse_opt as tso
from tests.operators import Operators
from torchsparse_opt.solvers.separable.tableau import Tableau

from .test_separable import signals

INF = np.inf


def solved(objective, budget, solver=None, **options):
    """The fit, which the batch must have found in its one iteration."""
    fit = tso.solve(objective, budget, solver, **options)
    assert fit.converged and fit.n_iter == 1 and budget.contains(fit.coef)
    return fit


def boxed_loss(X, y, weights, lower, upper):
    """Least squares with an intercept, within bounds."""
    roots = np.sqrt(weights / weights.sum())
    A, bounds = np.c_[X, np.ones(len(y))] * roots[:, None], (np.r_[lower, -INF], np.r_[upper, INF])
    return lsq_linear(A, y * roots, bounds, method="bvls").cost


def logistic_loss(X, y, weights, lower, upper, l2=0.02):
    shares, A = weights / weights.sum(), np.c_[X, np.ones(len(y))]

    def loss(x):
        eta, ridge = A @ x, np.r_[l2 * x[:-1], 0]
        value = shares @ (np.logaddexp(0, eta) - y * eta) + ridge @ x / 2
        return value, shares * (expit(eta) - y) @ A + ridge

    bounds = [*zip(lower, upper, strict=True), (-INF, INF)]
    start = np.zeros(A.shape[1])
    return minimize(loss, start, jac=True, bounds=bounds, method="SLSQP", tol=1e-14).fun


def enumerated(loss, X, Y, W, counts, lower, upper, keep):
    """The sum of each output's least loss."""
    lower, upper, keep = (
        np.broadcast_to(a, (len(counts), X.shape[1])) for a in (lower, upper, keep)
    )
    total = 0
    for y, w, k, low, high, kept in zip(Y.T, W.T, counts, lower, upper, keep, strict=True):
        subsets = itertools.combinations(np.flatnonzero(~kept), k)
        supports = ([*subset, *np.flatnonzero(kept)] for subset in subsets)
        total += min(loss(X[:, s], y, w, low[s], high[s]) for s in supports)
    return total


RULES = {
    "signed": (-INF, INF, False),
    "non-negative": (0, INF, False),
    "tight box": (-0.2, 0.4, np.arange(6) == 1),
    "each its own": (np.arange(24).reshape(4, 6) % 5 / -8, 0.7, np.eye(4, 6) > 0),
    "kept away from zero": (np.eye(6)[0] / 2, INF, np.arange(6) == 0),
}


def small_problem(logistic, by_entry):
    X, Y, _ = signals(n=40, p=6, outputs=4)
    W = np.random.default_rng(0).uniform(-0.5, 2, Y.shape).clip(0) if by_entry else np.ones_like(Y)
    X, Y = X * np.logspace(-0.5, 0.5, 6) + 2, (Y > 0.3) * 1.0 if logistic else Y + 3
    model, options = (tso.Logistic, {"l2": 0.02}) if logistic else (tso.LeastSquares, {})
    return X, Y, W, lambda **more: model(X, Y, weights=W if by_entry else None, **options, **more)


@pytest.mark.parametrize("rules", RULES)
@pytest.mark.parametrize("by_entry", [False, True])
@pytest.mark.parametrize("logistic", [False, True])
def test_each_output_gets_its_best_subset(logistic, by_entry, rules):
    (X, Y, W, objective), counts = small_problem(logistic, by_entry), [2, 0, 3, 1]
    lower, upper, keep = RULES[rules]
    options = {} if rules == "signed" else {"lower": lower, "upper": upper}
    budget = tso.PerGroup(counts, dim=0, keep=keep if np.any(keep) else None, **options)
    loss = logistic_loss if logistic else boxed_loss
    best = enumerated(loss, X, Y, W, counts, lower, upper, keep)
    assert solved(objective(), budget).loss == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("rules", ["signed", "tight box"])
def test_probes_of_float32_features_are_fitted_in_full_precision(rules):
    (X, Y, W, _), (lower, upper, _) = small_problem(logistic=True, by_entry=True), RULES[rules]
    X, budget = X.astype(np.float32), tso.PerGroup(2, dim=0, lower=lower, upper=upper)
    best = enumerated(logistic_loss, X, Y, W, [2] * 4, lower, upper, False)
    fit = solved(tso.Logistic(X, Y, weights=W, l2=0.02), budget)
    assert fit.loss == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("logistic", [False, True])
def test_a_device_gives_the_host_s_fit(logistic, device):
    objective = small_problem(logistic, by_entry=logistic)[3]
    budget, plain = tso.PerGroup(2, dim=0, lower=0), tso.Auto(0)
    fit = solved(objective(device=device), budget, plain)
    assert fit.coef.device.type == device.type
    assert fit.loss == pytest.approx(solved(objective(), budget, plain).loss, rel=1e-4)


@pytest.mark.parametrize("solver", [tso.Auto(0), tso.OMP()], ids=repr)
def test_without_a_limit_non_negative_codes_are_those_of_nnls(solver):
    X, Y, _ = signals(n=30, p=25, outputs=8, noise=3)
    budget, expected = tso.PerGroup(25, dim=0, lower=0), [nnls(X, y)[0] for y in Y.T]
    for objective in tso.LeastSquares(X, Y, intercept=False), tso.Quadratic(X.T @ X, Y.T @ X):
        np.testing.assert_allclose(solved(objective, budget, solver).coef, expected, atol=1e-8)


@pytest.mark.parametrize("case", ["non-negative", "logistic", "gaps", "poisson"])
def test_omp_is_that_of_each_output_alone(case):
    X, Y, _ = signals(n=80, p=30, outputs=4, k=5)
    model, options, W = tso.LeastSquares, {"lower": 0} if case == "non-negative" else {}, None
    if case == "logistic":
        model, Y = tso.Logistic, (Y + 2 * np.random.default_rng(1).normal(size=Y.shape) > 0) * 1.0
    elif case == "poisson":
        model, Y = tso.Poisson, np.exp(Y / Y.std()).round()
    elif case == "gaps":
        W = np.random.default_rng(1).random(Y.shape) < 0.5
    fit = solved(model(X, Y, weights=W), tso.PerGroup(3, dim=0, **options), "omp")
    for j, coef in enumerate(fit.coef):
        alone = model(X, Y[:, j], weights=None if W is None else W[:, j])
        expected = tso.solve(alone, tso.TopK(3, **options), "omp").coef
        torch.testing.assert_close(coef, expected, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("solver", [tso.Auto(0), tso.Auto(), tso.OMP()], ids=repr)
def test_exact_codes_from_entries_with_gaps_use_no_duplicate_or_idle_atom(solver):
    X, _, codes = signals(n=60, p=40, k=2, noise=0)
    codes = abs(codes) * np.logspace(-30, 30, 20)[:, None] * (np.arange(20) > 0)[:, None]
    seen = np.random.default_rng(1).random((60, 20)) < 0.7
    Y, wider = np.where(seen, X @ codes.T, np.nan), np.c_[X, X[:, :5], np.zeros(60)]
    objective = tso.LeastSquares(wider, Y, weights=seen, intercept=False)
    coef = solved(objective, tso.PerGroup(5, dim=0, lower=0), solver).coef.numpy()
    assert ((coef != 0).sum(1) == (codes != 0).sum(1)).all()
    coef[:, :5] += coef[:, 40:45]
    np.testing.assert_allclose(coef[:, :40], codes, rtol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_wide_dictionary_needs_no_gram_matrix(dtype):
    rng = np.random.default_rng(0)
    X, codes = rng.normal(size=(64, 3000)).astype(dtype), np.zeros((6, 3000), dtype)
    np.put_along_axis(codes, rng.choice(3000, (6, 4)), rng.uniform(1, 2, (6, 4)), 1)
    with Operators() as seen:
        fit = solved(tso.LeastSquares(X, X @ codes.T + 1), tso.PerGroup(4, dim=0))
    assert max(shape.numel() for shape in seen.shapes) < 3000**2
    np.testing.assert_allclose(fit.coef, codes, atol=1e-4)


@pytest.mark.parametrize("lower", [None, 0])
def test_hundreds_of_non_zeros_are_recovered_and_fitted(lower):
    X, _, codes = signals(n=420, p=300, outputs=3, k=140)
    codes = (codes != 0) + abs(codes)
    Y = X @ codes.T + 0.01 * np.random.default_rng(1).normal(size=(420, 3))
    budget = tso.PerGroup(140, dim=0, lower=lower)
    fit = solved(tso.LeastSquares(X, Y, intercept=False), budget, tso.Auto(0))
    for y, code, coef in zip(Y.T, codes, fit.coef.numpy(), strict=True):
        np.testing.assert_allclose(coef[code > 0], np.linalg.lstsq(X[:, code > 0], y)[0], atol=1e-9)


def test_forms_of_x_agree():
    X, Y, _ = signals(n=50, p=100, outputs=6)
    options = {"l2": 0.01, "offset": X[:, 0] / 5, "weights": np.arange(50.0) % 4}
    budget, plain, Y = tso.PerGroup(2, dim=0), tso.Auto(0), Y > 0
    expected = solved(tso.Logistic(X, Y, **options), budget, plain).coef
    # The last has room for the working sets, but not for a table of all the columns.
    for A in sp.csr_array(X), tso.Streamed(X), tso.Streamed(X, resident=X.nbytes):
        fit = solved(tso.Logistic(A, Y, **options), budget, plain)
        torch.testing.assert_close(fit.coef, expected, atol=1e-6, rtol=1e-6)


def test_tall_data_shorten_the_chunks_but_not_the_iterations():
    X, Y, _ = signals(n=50, p=100, outputs=6)
    W = np.random.default_rng(0).uniform(0.5, 2, Y.shape)
    budget, plain = tso.PerGroup(1, dim=0), tso.Auto(0)
    expected = solved(tso.LeastSquares(X, Y, weights=W), budget, plain).coef
    X, Y, W = np.tile(X, (50, 1)), np.tile(Y, (50, 45)), np.tile(W, (50, 45))
    fit = solved(tso.LeastSquares(tso.Streamed(X, resident=X.nbytes), Y, weights=W), budget, plain)
    torch.testing.assert_close(fit.coef, expected.repeat(45, 1))


def test_a_family_whose_loss_has_no_known_floor():
    class Counts(tso.Family):
        convex = saturates = True

        def loss(self, eta, y):
            return eta.exp() - y * eta - 10

    X, Y, _ = signals(n=60, outputs=3)
    Y, budget, plain = np.exp(Y / Y.std()).round(), tso.PerGroup(2, dim=0), tso.Auto(0)
    own = solved(tso.GLM(X, Y, family=Counts(), l2=0.01), budget, plain)
    expected = sum(tso.solve(tso.Poisson(X, y, l2=0.01), 2).loss for y in Y.T)
    assert own.loss + 30 == pytest.approx(expected)


def test_a_start_is_never_made_worse_and_effort_raises_no_loss():
    X, Y, codes = signals(n=24, p=100, outputs=30, k=6, noise=0)
    objective = tso.LeastSquares(X, Y := X @ abs(codes).T, intercept=False)
    budget = tso.PerGroup(6, dim=0, lower=0)
    fits = [solved(objective, budget, tso.Auto(effort)) for effort in (0, 2)]
    plain, searched = (np.square(X @ fit.coef.numpy().T - Y).sum(0) for fit in fits)
    assert (searched <= plain + 1e-12).all() and searched.sum() < plain.sum() / 2
    assert solved(objective, budget, tso.Auto(0), init=abs(codes)).loss < 1e-20


def test_a_separable_probe_leaves_the_others_converged():
    X, Y, _ = signals(n=80, outputs=3, noise=3)
    Y = np.c_[Y > 0, X[:, 0] > 0, np.zeros(80)]
    with pytest.warns(tso.ConvergenceWarning, match="separable"):
        fit = solved(tso.Logistic(X, Y, l2=0), tso.PerGroup(2, dim=0))
    alone = sum(tso.solve(tso.Logistic(X, y), 2).loss for y in Y.T[:3])
    assert fit.loss == pytest.approx(alone, abs=1e-6)


def test_a_fit_that_fails_the_final_check_says_so():
    class Biased(tso.Family):
        """Its slope is a few percent off, so it vanishes only where the loss is higher."""

        convex = saturates = True

        def loss(self, eta, y):
            return (eta - y).cosh()

        def slope(self, eta, y):
            return (eta - y).sinh() + 0.05 * (eta - y).sinh().abs()

    X, Y, _ = signals(outputs=3)
    objective = tso.GLM(X, Y / Y.std(), family=Biased())
    with pytest.warns(tso.ConvergenceWarning):
        fit = tso.solve(objective, tso.PerGroup(2, dim=0), tso.Auto(0))
    assert fit.status is tso.Status.NOT_STATIONARY


def test_a_run_that_is_out_of_time_keeps_what_it_has_found(monkeypatch):
    objective, budget = small_problem(logistic=True, by_entry=False)[3](), tso.PerGroup(3, dim=0)
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    solved(objective, budget)
    with pytest.warns(tso.ConvergenceWarning, match="time"):
        fit = tso.solve(objective, budget, max_time=next(ticks) / 2)
    assert fit.coef.count_nonzero(1).tolist() == [3] * 4
    assert fit.loss == pytest.approx(objective.at(objective.encode(fit.coef, fit.intercept)).value)


def test_the_tableau_makes_the_moves_of_stepwise_regression():
    X, Y, _ = signals(n=60, p=40, outputs=2, k=30)  # more moves than are applied together
    X *= np.logspace(-3, 3, 40)
    H, x = torch.tensor(X.T @ X).repeat(2, 1, 1), torch.zeros(2, 40, dtype=torch.float64)
    table = Tableau(torch.tensor(-Y.T @ X), H, x, 2, torch.ones(2, 40, dtype=torch.bool), None)
    table.grow(torch.full((2,), 36))
    table.shrink(torch.full((2,), 25))
    for y, found in zip(Y.T, table.x.numpy(), strict=True):
        support = {0, 1}

        def loss(columns, y=y):
            return np.linalg.lstsq(X[:, sorted(columns)], y)[1][0]

        while len(support) < 36:
            support = min((support | {j} for j in set(range(40)) - support), key=loss)
        while len(support) > 25:
            support = min((support - {j} for j in support), key=loss)
        assert np.flatnonzero(found).tolist() == sorted(support)
        np.testing.assert_allclose(found[found != 0], np.linalg.lstsq(X[:, found != 0], y)[0])
