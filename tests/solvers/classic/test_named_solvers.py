"""What each of the papers' solvers must do, whatever its algorithm."""

import warnings

import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt import datasets

F64 = torch.float64
SOLVERS = {
    "iht": tso.IHT(),
    "pgd": tso.PGD(),
    "htp": tso.HTP(),
    "grasp": tso.GraSP(),
    "nhtp": tso.NHTP(),
    "sdar": tso.SDAR(),
    "omp": tso.OMP(),
    "ompr": tso.OMPR(),
    "localsearch": tso.LocalSearch(candidates=2),
    "arht": tso.ARHT(restarts=1),
    "foba": tso.FoBa(),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]


@pytest.fixture(params=[name for name in SOLVERS if name != "nhtp"])
def bounded_solver(request):
    return SOLVERS[request.param]


def plain(X, y, **options):
    X, y = torch.as_tensor(X, dtype=F64), torch.as_tensor(y, dtype=F64)
    return tso.LeastSquares(X, y, intercept=False, **options)


def easy(**options):
    return datasets.regression(40, 8, 2, snr=100, **options)


def quietly(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tso.ConvergenceWarning)
        return tso.solve(*args, **options)


def test_every_solver_has_its_name():
    objective = plain(np.eye(3), [1, 3, 2])
    for name in [*SOLVERS, "local_search", "GraSP"]:
        assert tso.solve(objective, 3, name).coef.tolist() == pytest.approx([1, 3, 2])


@pytest.mark.parametrize("k", [0, 3, 4])
def test_edge_budgets(solver, k):
    data = datasets.regression(12, 3, 3, rho=0.7)
    dense = np.linalg.lstsq(data.X.numpy(), data.y.numpy(), rcond=None)[0]
    fit = tso.solve(plain(data.X, data.y), k, solver)
    np.testing.assert_allclose(fit.coef, dense * (k > 0), rtol=1e-9)


def test_column_units(solver):
    fit = tso.solve(plain(np.diag([0.001, 1, 1000]), [3, 2, 1]), 1, solver)
    assert fit.coef.tolist() == pytest.approx([3000, 0, 0])


@pytest.mark.parametrize("k", [2, 6])
def test_constant_columns_get_zero(solver, k):
    data = datasets.regression(30, 4, 2, snr=100)
    X = torch.cat([torch.zeros(30, 1), torch.full((30, 1), 7.0), data.X], 1)
    fit = tso.solve(tso.LeastSquares(X, data.y + 5), k, solver)
    without = tso.solve(tso.LeastSquares(data.X, data.y + 5), k, "omp")
    assert fit.coef[:2].tolist() == [0, 0]
    torch.testing.assert_close(fit.coef[2:], without.coef)


def test_ties_go_to_the_lowest_indices(solver):
    assert tso.solve(plain(np.eye(4), np.ones(4)), 2, solver).support.tolist() == [0, 1]


@pytest.mark.parametrize(("k", "factor"), [(2, 1.0), (2, -3.0), (9, 1.0)])
def test_never_both_twins(solver, k, factor):
    data = easy()
    strongest = int(data.coef.abs().argmax())
    X = torch.cat([data.X, factor * data.X[:, strongest, None]], 1)
    fit = tso.solve(tso.LeastSquares(X, data.y), k, solver)
    assert not {strongest, 8} <= set(fit.support.tolist())
    assert fit.loss == pytest.approx(tso.solve(tso.LeastSquares(data.X, data.y), k, "omp").loss)


@pytest.mark.parametrize("name", ["iht", "htp", "grasp", "sdar", "omp"])
def test_twins_share_what_a_bound_denies_to_one(name):
    fit = tso.solve(plain([[1, 1, 0], [0, 0, 1]], [2, 0.1]), tso.TopK(2, upper=1), name)
    assert fit.coef.tolist() == pytest.approx([1, 1, 0])


def test_k_above_the_rank(solver):
    data = datasets.regression(10, 20, 5)
    with pytest.warns(tso.ConvergenceWarning, match="rank") as caught:
        fit = tso.solve(plain(data.X, data.y), 15, solver)
    assert len(caught) == 1
    assert fit.converged and fit.loss < 1e-16 and fit.coef.abs().max() < 1e3


def test_separable_classes(solver):
    data = datasets.regression(12, 30, 1, snr=np.inf)
    with pytest.warns(tso.ConvergenceWarning, match="l2"):
        fit = tso.solve(tso.Logistic(data.X, data.y > 0, l2=0), 2, solver)
    assert fit.coef.isfinite().all() and fit.loss < 1e-6 and fit.n_iter < 40


def test_bounds_count_in_the_selection(bounded_solver):
    fit = tso.solve(plain(np.eye(4), [-5, 3, 2, 1]), tso.TopK(2, lower=0), bounded_solver)
    assert fit.coef.tolist() == pytest.approx([0, 3, 2, 0])


def test_radius(bounded_solver):
    fit = tso.solve(plain(np.eye(4), [1, 8, 2, -6]), tso.TopK(2, radius=5), bounded_solver)
    assert fit.coef.tolist() == pytest.approx([0, 4, 0, -3])


def test_caps(solver):
    budget = tso.PerGroup(1, labels=[0, 0, 0, 1, 1, 1])
    fit = tso.solve(plain(np.eye(6), [6, 5, 4, 1, 2, 3]), budget, solver)
    assert fit.support.tolist() == [0, 5]


def test_groups_and_kept_entries(solver):
    budget = tso.Groups(1, labels=[0, 0, 1, 1, 2, 2], keep=[5])
    fit = tso.solve(plain(np.eye(6), [5, 0.1, 4, 4, 1, 0.5]), budget, solver)
    assert fit.coef.tolist() == pytest.approx([0, 0, 4, 4, 0, 0.5])


@pytest.mark.parametrize("name", ["iht", "pgd", "htp", "grasp", "nhtp", "sdar", "omp"])
def test_trees_and_listed_supports(name):
    objective = plain(np.eye(5), [0.5, 0.1, 2, 9, 1])
    assert tso.solve(objective, tso.Tree(3, [-1, 0, 0, 1, 2]), name).support.tolist() == [0, 1, 3]
    assert tso.solve(objective, tso.Supports([[0, 2, 4], [1, 3]]), name).support.tolist() == [1, 3]


@pytest.mark.parametrize(
    ("name", "budget"),
    [
        ("nhtp", tso.TopK(1, lower=0)),
        ("nhtp", tso.TopK(1, radius=1)),
        ("ompr", tso.Tree(1, [-1, 0])),
        ("localsearch", tso.Supports([[0], [1]])),
        ("arht", tso.Groups(1, labels=[0, 0], within=1)),
    ],
)
def test_refusals_name_solvers_that_can(name, budget):
    with pytest.raises(ValueError, match=r"cannot handle .*: use Auto.*GraSP"):
        tso.solve(plain(np.eye(2), [1, 2]), budget, name)


def test_a_loss_that_is_nan_outside_a_ball(solver):
    target = torch.tensor([5.0, 0.1, 0.2], dtype=F64)

    def loss(x):
        return torch.where(x.norm() <= 2, (x - target).square().sum(), torch.nan)

    fit = quietly(tso.Function(loss, target), 1, solver, tol=0.01)
    assert 1.9 < fit.coef[0] <= 2 and fit.loss == pytest.approx(float(loss(fit.coef)))


def test_a_gradient_that_becomes_infinite_is_reported(solver):
    def loss(x):
        return (x[0] - 1).square() + (x[1] + x[0].detach().eq(0)).sqrt() / 1000 - 0.001

    with pytest.warns(tso.ConvergenceWarning, match="non-finite"):
        fit = tso.solve(
            tso.Function(loss, torch.zeros(2, dtype=F64)), tso.TopK(0, keep=[0]), solver
        )
    assert fit.coef.isfinite().all()


def test_regrowth(solver):
    fit = tso.solve(plain(np.eye(3), [0, 0, 5]), 1, solver, init=[1.0, 0, 0])
    assert fit.coef.tolist() == pytest.approx([0, 0, 5])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_scale_of_a_function_is_immaterial(solver, scale):
    data = easy()
    function = tso.Function(
        lambda x: scale * (data.X @ x / scale - data.y).square().sum(), data.coef
    )
    expected = tso.solve(plain(data.X, data.y), 2, "omp").coef
    torch.testing.assert_close(
        tso.solve(function, 2, solver, tol=_tol(solver)).coef / scale, expected
    )


def _tol(solver):
    return 0.5 if isinstance(solver, tso.ARHT) else None


def test_a_large_float32_function_needs_no_diagonal(solver):
    data = datasets.regression(60, 300, 2, snr=100, dtype=torch.float32)
    function = tso.Function(lambda x: (data.X @ x - data.y).square().sum(), data.coef)
    assert torch.equal(tso.solve(function, 2, solver, tol=_tol(solver)).support, data.support)


def test_a_loss_without_curvature_at_the_start(solver):
    data = easy()
    fit = tso.solve(tso.Huber(data.X, 1000 * data.y, delta=20), 2, solver, tol=_tol(solver))
    exact = tso.solve(tso.Huber(data.X[:, data.support], 1000 * data.y, delta=20), 2, "omp")
    assert fit.loss == pytest.approx(exact.loss)


def test_init_and_max_iter_have_effect(solver):
    data = datasets.regression(30, 40, 5, rho=0.8)
    objective = tso.LeastSquares(data.X, data.y)
    with pytest.warns(tso.ConvergenceWarning, match="max_iter"):
        cold = tso.solve(objective, 5, solver, max_iter=1)
    oracle = tso.solve(objective, tso.TopK(0, keep=data.support), "omp")
    warm = quietly(objective, 5, solver, init=oracle, max_iter=1)
    assert cold.n_iter == 1 and warm.loss <= oracle.loss * (1 + 1e-12) < cold.loss


def test_tol_has_effect(solver):
    data = datasets.regression(30, 40, 5, rho=0.8)
    objective = tso.LeastSquares(data.X, data.y)
    loose, usual = (tso.solve(objective, 5, solver, tol=tol) for tol in (100, None))
    assert loose.converged and loose.n_iter < usual.n_iter


@pytest.mark.parametrize("budget", [tso.TopK(2), tso.Groups(1, labels=torch.arange(8) // 2)])
def test_stays_on_the_device_with_few_syncs(solver, budget, device):
    data = easy(device=device)
    objective = tso.LeastSquares(data.X, data.y)
    with device_guard() as guard:
        fit = tso.solve(objective, budget, solver, tol=_tol(solver))
    assert fit.coef.device == data.X.device
    if not isinstance(solver, tso.ARHT):  # whose iteration is a whole run of the core
        assert guard.syncs <= 15 + 12 * fit.n_iter


@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        (tso.IHT, {"step_size": 0}),
        (tso.HTP, {"step_size": -1.0}),
        (tso.GraSP, {"variant": "exact"}),
        (tso.GraSP, {"step_size": 1.0}),
        (tso.NHTP, {"eta": np.nan}),
        (tso.SDAR, {"patience": 0}),
        (tso.LocalSearch, {"candidates": 0}),
        (tso.FoBa, {"nu": 1}),
        (tso.FoBa, {"overshoot": 0.5}),
        (tso.ARHT, {"restarts": 0}),
        (tso.ARHT, {"smoothness": 0}),
        (tso.ARHT, {"lower_bound": np.inf}),
    ],
)
def test_bad_settings_are_named(kind, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        kind(**settings)


@pytest.mark.parametrize("seed", range(4))
def test_nhtp_does_not_climb_to_where_a_logistic_loss_is_flat(seed):
    data = datasets.logistic(400, 1000, 15, rho=0.7, seed=seed)
    fit = tso.solve(tso.Logistic(data.X, data.y, l2=1e-5), 30, "nhtp")
    assert fit.status is tso.Status.CONVERGED and max(fit.history) <= fit.history[0]
