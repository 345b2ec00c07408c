"""The papers' algorithms and claims, against plain numpy versions and closed forms."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import torchsparse_opt as tso
from torchsparse_opt import datasets


def raw(X, y):
    return tso.LeastSquares(X, y, intercept=False, standardize=False)


def iterates(*args, **options):
    seen = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tso.ConvergenceWarning)
        tso.solve(*args, callback=lambda it: seen.append(it.coef.numpy()), **options)
    return seen


def top(values, k):
    return np.argsort(-np.abs(values), kind="stable")[:k]


def threshold(x, k):
    return np.where(np.isin(np.arange(len(x)), top(x, k)), x, 0)


def fit_on(X, y, support):
    x = np.zeros(X.shape[1])
    x[list(support)] = np.linalg.pinv(X[:, list(support)]) @ y
    return x


def loss(X, y, x):
    return np.mean((X @ x - y) ** 2) / 2


def arrays(n=50, p=80, k=8, seed=0):
    data = datasets.regression(n, p, k, rho=0.8, seed=seed)
    return (data.X / data.X.square().mean(0).sqrt()).numpy(), data.y.numpy()


def assert_follows(seen, update, least=3, atol=1e-8):
    assert len(seen) >= least
    x = np.zeros_like(seen[0])
    for iterate in seen:
        x = update(x)
        np.testing.assert_allclose(iterate, x, atol=atol)


@pytest.mark.parametrize("variant", ["minimize", "newton"])
def test_grasp_on_least_squares_is_cosamp(variant):
    X, y = arrays()

    def cosamp(x):
        return threshold(fit_on(X, y, {*top(X.T @ (y - X @ x), 16), *x.nonzero()[0]}), 8)

    assert_follows(iterates(raw(X, y), 8, tso.GraSP(debias=False, variant=variant)), cosamp)


def test_grasp_takes_the_pseudo_inverse_when_3k_exceeds_the_rows():
    X, y = arrays(n=12)
    first = iterates(raw(X, y), 8, tso.GraSP(debias=False), max_iter=1)[0]
    np.testing.assert_allclose(first, threshold(fit_on(X, y, top(X.T @ y, 16)), 8), atol=0.01)


def test_grasps_newton_step_has_the_length_asked_for():
    X, y = arrays()
    solver = tso.GraSP(debias=False, variant="newton", step_size=0.5)
    expected = threshold(fit_on(X, y, top(X.T @ y, 16)), 8) / 2
    np.testing.assert_allclose(iterates(raw(X, y), 8, solver, max_iter=1)[0], expected, atol=1e-8)


@pytest.mark.parametrize("debias", [True, False])
@pytest.mark.parametrize("variant", ["minimize", "newton", "gradient"])
def test_grasps_variants_find_a_logistic_model(variant, debias):
    data = datasets.regression(150, 20, 2, snr=3)
    objective = tso.Logistic(data.X, data.y > 0, l2=0.01)
    fit = tso.solve(objective, 2, tso.GraSP(debias, variant))
    oracle = tso.solve(objective, tso.TopK(0, keep=data.support), "omp")
    assert torch.equal(fit.support, data.support)
    assert fit.loss == pytest.approx(oracle.loss, rel=1e-9 if debias else 0.02)


def test_grasp_minimises_a_loss_with_kinks():
    data = datasets.regression(60, 30, 3, snr=100)
    y = data.y.clone()
    y[:5] += 40
    fit = tso.solve(tso.Function(lambda x: (data.X @ x - y).abs().sum(), data.coef), 3, "grasp")
    dual = linprog(
        -y.numpy(), A_eq=data.X[:, data.support].T.numpy(), b_eq=np.zeros(3), bounds=(-1, 1)
    )
    assert torch.equal(fit.support, data.support)
    assert fit.loss == pytest.approx(-dual.fun, rel=1e-5)


@pytest.mark.parametrize(
    "solver",
    [tso.IHT(0.1), tso.PGD(0.1), tso.GraSP(debias=False, variant="gradient", step_size=0.1)],
)
def test_a_fixed_step_gives_plain_iht(solver):
    X, y = arrays()
    seen = iterates(raw(X, y), 8, solver, max_iter=10)
    assert_follows(seen, lambda x: threshold(x + 0.1 * X.T @ (y - X @ x) / 50, 8), least=10)


def test_a_fixed_step_that_diverges_says_so():
    with pytest.warns(tso.ConvergenceWarning, match="non-finite"):
        fit = tso.solve(raw(*arrays()), 8, tso.IHT(1e30))
    assert fit.coef.isfinite().all()


@pytest.mark.parametrize(("solver", "step"), [(tso.SDAR(), 1), (tso.HTP(0.7), 0.7)])
def test_sdar_and_htp_step_for_step(solver, step):
    X, y = arrays()
    seen = iterates(raw(X, y), 8, solver)
    assert_follows(seen, lambda x: fit_on(X, y, top(x + step * X.T @ (y - X @ x) / 50, 8)))


def test_sdar_returns_the_oracle_fit_in_a_few_iterations():
    data = datasets.sdar_autoregressive(200, 1000, 15, rho=0.3)
    fit = tso.solve(tso.LeastSquares(data.X, data.y, intercept=False), 15, "sdar")
    oracle = fit_on(data.X.numpy(), data.y.numpy(), data.support.tolist())
    np.testing.assert_allclose(fit.coef, oracle, atol=1e-10)
    assert fit.n_iter <= 5


def test_sdar_ends_a_cycle_at_its_best_point():
    data = datasets.logistic(150, 300, 5, rho=0.5)
    fit = tso.solve(tso.Logistic(data.X, data.y, l2=1e-3), 5, "sdar")
    assert fit.status is tso.Status.CYCLED and fit.loss == pytest.approx(min(fit.history))


@pytest.mark.parametrize("name", ["iht", "pgd", "htp"])
def test_default_steps_never_raise_the_loss(name):
    data = datasets.logistic(60, 100, 5, rho=0.9)
    history = np.array(tso.solve(tso.Logistic(data.X, data.y, l2=1e-2), 5, name).history)
    assert len(history) > 2 and (np.diff(history) <= 1e-14).all()


def test_pgd_contracts_as_corollary_1_says():
    data = datasets.group_sparse(600, 12, 2, group_size=3)
    low, *_, high = np.linalg.eigvalsh(data.X.T @ data.X / 600)
    factor = 2 * (high - low) / (high + low)
    budget = tso.Groups(2, labels=data.labels, radius=float(data.coef.norm()))
    seen = iterates(raw(data.X, data.y), budget, tso.PGD(2 / (high + low)), max_iter=8)
    errors = np.linalg.norm(np.array([np.zeros(12), *seen]) - data.coef.numpy(), axis=1)
    assert factor < 1 and len(seen) == 8 and (errors[1:] <= factor * errors[:-1]).all()


def test_nhtp_ends_quadratically_on_the_logistic_loss():
    data = datasets.regression(300, 40, 3, snr=5)
    objective = tso.Logistic(data.X, data.y > 0, l2=1e-3)
    limit = tso.solve(objective, tso.TopK(0, keep=data.support), "omp").coef.numpy()
    errors = [np.linalg.norm(x - limit) for x in iterates(objective, 3, "nhtp", tol=1e-14)]
    tail = [(a, b) for a, b in itertools.pairwise(errors) if 1e-6 < a < 0.5]
    assert len(tail) >= 2 and all(b <= a**2 for a, b in tail) and errors[-1] < 1e-10


@pytest.mark.parametrize("k", [8, 1501], ids=["Cholesky", "conjugate gradients"])
def test_nhtps_cross_term_makes_one_step_exact_on_a_quadratic(k):
    p = k + 30
    H, b = np.eye(p) + 0.3 * (np.eye(p, k=1) + np.eye(p, k=-1)), np.linspace(1, 2, p)
    start = np.r_[np.linalg.solve(H[:k, :k], b[:k]), np.zeros(30)]
    (first,) = iterates(tso.Quadratic(H, b), k, "nhtp", init=start, max_iter=1)
    assert first[:k].tolist().count(0) > 0
    np.testing.assert_allclose((H @ first - b)[first != 0], 0, atol=1e-4)


def test_nhtp_leaves_a_saddle_at_zero():
    target = torch.tensor([4.0, 0.0, 0.0], dtype=torch.float64)
    fit = tso.solve(tso.Function(lambda x: (x**2 - target).square().sum(), target), 1, "nhtp")
    assert fit.coef.abs().tolist() == pytest.approx([2, 0, 0])


def test_omp_step_for_step():
    X, y = arrays()
    seen = iterates(raw(X, y), 8, "omp")
    assert_follows(seen, lambda x: fit_on(X, y, [*x.nonzero()[0], *top(X.T @ (y - X @ x), 1)]), 8)


def largest_gradient(X, y, x, rest):
    return top(X.T @ (y - X @ x), 1)[0]


def lowest_refit(X, y, x, rest):
    return min(np.flatnonzero(x == 0), key=lambda i: loss(X, y, fit_on(X, y, [*rest, i])))


@pytest.mark.parametrize(
    ("name", "entering"), [("ompr", largest_gradient), ("localsearch", lowest_refit)]
)
def test_exchanges_step_for_step(name, entering):
    X, y = arrays(p=40)
    x = fit_on(X, y, range(8))
    seen = iterates(raw(X, y), 8, name, init=x)
    assert len(seen) >= 3
    for iterate in seen:
        rest = top(x, 7)
        trial = fit_on(X, y, [*rest, entering(X, y, x, rest)])
        x = min(x, trial, key=lambda z: loss(X, y, z))
        np.testing.assert_allclose(iterate, x, atol=1e-8)


def test_local_search_refits_every_outsider_if_asked():
    data = datasets.logistic(60, 8, 3, rho=0.9)
    objective = tso.Logistic(data.X, data.y, l2=0.01)
    start = tso.solve(objective, tso.TopK(0, keep=[0]), "omp")
    fit = tso.solve(objective, 1, tso.LocalSearch(candidates=None), init=start)
    losses = [tso.solve(objective, tso.TopK(0, keep=[i]), "omp").loss for i in range(8)]
    assert fit.history[1] == pytest.approx(min(losses)) and min(losses) < start.loss


@pytest.mark.parametrize("name", ["ompr", "localsearch"])
def test_each_capped_group_gets_its_turn(name):
    objective, budget = raw(np.eye(6), [9, 8, 1, 2, 0.2, 0.3]), tso.NM(1, 2)
    fit = tso.solve(objective, budget, name, init=[1.0, 0, 1, 0, 1, 0])
    assert fit.support.tolist() == [0, 3, 5]


def trap(kappa=4, delta=0.01):
    """Lemma 5.2 of Axiotis and Sviridenko with s* = 1: the objective, the start and the optimum."""
    sizes, k = [1, kappa, kappa**2], kappa**2 // 2
    A = np.diag(np.repeat([1, kappa**0.5, 1], sizes))
    b = np.repeat([kappa * (1 - 4 * delta) ** 0.5, (kappa * (1 - 2 * delta)) ** 0.5, 1], sizes)
    start = 1.0 * (np.arange(len(b)) >= len(b) - k)
    return raw(A, b), start, np.sort(b**2)[:-k].sum() / 2 / len(b)


def test_arht_escapes_the_problem_that_traps_ompr():
    objective, start, optimum = trap()
    trapped = tso.solve(objective, 8, "ompr", init=start)
    assert trapped.coef[0] == 0 and len(trapped.coef[1:5].nonzero()) == 1  # as in the proof
    escaped = tso.solve(objective, 8, tso.ARHT(restarts=2), init=start, tol=0.3)
    assert escaped.loss == pytest.approx(optimum)


def test_arht_as_printed_escapes_too():
    """Its strict test of progress passes over small gains, so it need not reach the optimum."""
    objective, start, _ = trap()
    solver = tso.ARHT(restarts=1, smoothness=4 / 21, lower_bound=0, practical=False)
    escaped = tso.solve(objective, 8, solver, init=start, tol=0.3)
    assert escaped.loss < 0.9 * tso.solve(objective, 8, "ompr", init=start).loss


def test_arht_depends_on_its_seed_alone():
    objective, solver = raw(*arrays(30, 20, 4)), tso.ARHT(restarts=2)
    state = torch.get_rng_state()
    first, second = (tso.solve(objective, 4, solver, seed=3, tol=0.3) for _ in range(2))
    assert first.history == second.history and torch.equal(state, torch.get_rng_state())


def test_arht_does_not_search_below_the_lower_bound_it_is_given():
    objective = raw(*arrays(30, 20, 4))
    greedy = tso.solve(objective, 4, "omp")
    assert tso.solve(objective, 4, tso.ARHT(lower_bound=greedy.loss)).n_iter == greedy.n_iter


def test_nhtp_recovers_most_signals_near_the_limit():
    problems = [tso.datasets.sensing(64, 256, 22, seed=seed) for seed in range(300, 320)]
    fits = [tso.solve(tso.LeastSquares(d.X, d.y, intercept=False), 22, "nhtp") for d in problems]
    assert sum(fit.loss < 1e-12 for fit in fits) >= 18


@pytest.mark.parametrize("k", [15, 25])
def test_debiased_grasp_separates_arcene_as_in_table_2(dataset, k):
    data = dataset("arcene_train")
    objective = tso.Logistic(data["X"].astype(float), data["y"] > 0, l2=0, standardize=False)
    with pytest.warns(tso.ConvergenceWarning, match="separable"):
        assert tso.solve(objective, k, "grasp").loss < 1e-6
