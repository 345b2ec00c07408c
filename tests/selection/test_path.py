import gc
import pickle
import weakref
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt import datasets
from torchsparse_opt.selection.sizes import as_budget, default_sizes, geometric, refinements, rising


@pytest.fixture(scope="module")
def data():
    return datasets.regression(80, 30, 4, rho=0.3, snr=20, seed=1)


@pytest.fixture(scope="module")
def objective(data):
    return tso.LeastSquares(data.X, data.y)


def least_squares_loss(X, y, columns):
    A = np.column_stack([X[:, list(columns)], np.ones(len(y))])
    return np.mean((y - A @ np.linalg.lstsq(A, y)[0]) ** 2) / 2


@pytest.mark.parametrize("solver", ["auto", "sdar", "omp", "htp"])
def test_there_is_a_model_for_each_size_and_the_loss_never_rises(data, objective, solver):
    path = tso.path(objective, range(1, 11), solver)
    assert path.sizes == list(path) == list(range(1, 11))
    assert (path.losses.diff() <= 0).all()
    for size, fit in path.items():
        assert len(fit.support) == size
        expected = least_squares_loss(data.X.numpy(), data.y.numpy(), fit.support.tolist())
        assert fit.loss == pytest.approx(expected)
        assert float((fit.predict(data.X) - data.y).square().mean() / 2) == pytest.approx(expected)
    assert path.best is path[4]
    assert torch.equal(path.best.support, data.support)


def test_a_small_path_is_the_enumerated_one():
    data = datasets.regression(40, 9, 3, rho=0.6, snr=3, seed=2)
    X, y = data.X.numpy(), data.y.numpy()
    exact = [min(least_squares_loss(X, y, s) for s in combinations(range(9), k)) for k in range(10)]
    np.testing.assert_allclose(tso.path(tso.LeastSquares(X, y), solver=tso.Auto(1.5)).losses, exact)


@pytest.mark.parametrize("keep", [None, [3, 4]])
@pytest.mark.parametrize("rho", [0.0, 0.9])
def test_every_model_of_a_long_path_is_an_exact_fit_of_its_size(rho, keep):
    data = datasets.regression(120, 400, 10, rho=rho, seed=6)
    X, y = (data.X * torch.logspace(-3, 3, 400) + 5).numpy(), data.y.numpy()
    path = quick_path(tso.LeastSquares(X, y), range(40), constraint=tso.TopK(1, keep=keep))
    for size, fit in path.items():
        assert len(fit.support) == size + len(keep or ())
        assert fit.loss == pytest.approx(least_squares_loss(X, y, fit.support.tolist()))
        assert fit.loss == pytest.approx(np.mean((fit.predict(X).numpy() - y) ** 2) / 2)
    assert path[10].loss < 1.05 * least_squares_loss(X, y, data.support.tolist())


def test_twins_constants_and_nearly_dependent_columns_do_not_spoil_a_path(data):
    X = data.X[:, :8].numpy()
    X = np.column_stack([X, X[:, :3], np.full(80, 7.0), X[:, 4] + 1e-4 * data.y.numpy() ** 2])
    path = quick_path(tso.LeastSquares(X, data.y), range(12))
    for fit in path.values():
        assert not (fit.coef[:3] * fit.coef[8:11]).any() and fit.coef[11] == 0
        assert fit.loss == pytest.approx(
            least_squares_loss(X, data.y.numpy(), fit.support.tolist())
        )
    assert len(path[11].support) == 9


def test_effort_goes_to_the_chosen_size():
    gains = []
    for seed in range(4):
        data = datasets.regression(40, 100, 8, rho=0.8, snr=2, seed=seed)
        objective = tso.LeastSquares(data.X, data.y)
        options = {"criterion": lambda fit: -len(fit.support), "thorough": False}
        quick, full = (tso.path(objective, [3, 8], s, **options) for s in (QUICK, tso.Auto()))
        assert full.k == 8 and full[3].loss == quick[3].loss
        gains.append(quick[8].loss - full[8].loss)
    assert min(gains) >= 0 and max(gains) > 1e-6


def test_sizes_may_come_in_any_order_and_container(objective):
    for sizes in ([5, 2, 2, 0], np.array([0, 2, 5]), torch.tensor([5, 0, 2]), iter({0, 2, 5})):
        path = quick_path(objective, sizes)
        assert path.sizes == [0, 2, 5]
    assert path[np.int64(2)] is path[torch.tensor(2)] is path[2]
    with pytest.raises(KeyError, match=r"size 3 is not on the path, which has \[0, 2, 5\]"):
        path[3]


def test_edge_sizes_give_the_null_and_the_dense_fit(data):
    X, y = data.X[:, :3].numpy(), data.y.numpy()
    path = quick_path(tso.LeastSquares(X, y), [0, 3, 4])
    assert not path[0].coef.any()
    assert path[3].loss == path[4].loss == pytest.approx(least_squares_loss(X, y, range(3)))
    assert path.k != 4


def test_no_size_beyond_p_is_solved(data):
    runs = []

    class Counted(tso.OMP):
        def init(self, problem):
            runs.append(problem.constraint.k)
            return super().init(problem)

    path = tso.path(tso.Huber(data.X[:, :3], data.y), range(50), Counted(), cv=2)
    assert path.sizes == list(range(50)) and max(runs) == 3 and path[49].loss == path[3].loss


def test_an_estimators_path_is_that_of_its_objective():
    data = datasets.regression(40, 14, 6, rho=0.9, snr=2, seed=3)
    model = tso.sklearn.SparseRegressor(l2=0, sizes=range(7)).fit(data.X, data.y)
    expected = tso.path(tso.LeastSquares(data.X, data.y), range(7), thorough=True)
    torch.testing.assert_close(model.path_.losses, expected.losses)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"sizes": 5}, TypeError, "sizes must be a sequence"),
        ({"sizes": tso.TopK(3)}, TypeError, "constraint="),
        ({"sizes": []}, ValueError, "sizes is empty"),
        ({"sizes": [1, -1]}, ValueError, r"sizes\[1\] must be at least 0"),
        ({"sizes": [1.5]}, TypeError, r"sizes\[0\] must be an integer"),
        ({"sizes": [True]}, TypeError, r"sizes\[0\] must be an integer"),
        ({"constraint": 3}, TypeError, "constraint must be a Constraint"),
        ({"constraint": tso.Supports([[0], [1]])}, TypeError, "no count k"),
        ({"constraint": tso.TopK}, ValueError, "sizes must be given"),
        ({"criterion": "mdl"}, ValueError, "criterion must be one of aic"),
        ({"criterion": lambda fit: fit.coef, "sizes": [1]}, TypeError, "must return one number"),
        ({"criterion": "bic", "cv": 3}, ValueError, "only one"),
        ({"one_se": True}, ValueError, "one_se needs cv"),
        ({"n": 0}, ValueError, "n must be"),
        ({"solver": "simplex"}, ValueError, "unknown"),
        ({"tol": -1}, ValueError, "tol must be"),
    ],
)
def test_bad_arguments_are_named(objective, arguments, error, message):
    with pytest.raises(error, match=message):
        tso.path(objective, **arguments)


def test_data_in_place_of_an_objective_is_refused(data):
    with pytest.raises(TypeError, match="must be an objective"):
        quick_path(data.X, [1, 2])


def test_sizes_count_groups():
    data = datasets.group_sparse(120, 60, 3, snr=50, seed=3)
    path = quick_path(
        tso.LeastSquares(data.X, data.y), constraint=tso.Groups(1, labels=data.labels)
    )
    assert [len(data.labels[fit.support].unique()) for fit in path.values()] == list(range(16))
    assert torch.equal(path.best.support, data.support)


def test_the_constraint_keeps_its_other_settings(objective):
    path = quick_path(objective, range(4), constraint=tso.TopK(1, keep=[7], lower=-0.5, upper=0.5))
    assert path[0].support.tolist() == [7]
    assert all(7 in fit.support and fit.coef.abs().max() <= 0.5 for fit in path.values())


def test_a_function_may_build_the_constraints(objective):
    path = quick_path(objective, [1, 2], constraint=lambda k: tso.NM(k, 10))
    assert [(fit.coef.view(3, 10) != 0).sum(1).tolist() for fit in path.values()] == [
        [1, 1, 1],
        [2, 2, 2],
    ]


def test_objectives_without_rows_are_scored_only_on_request():
    objective = tso.Quadratic(torch.eye(4).double(), torch.tensor([0.1, 3.0, -2.0, 0.2]).double())
    path = quick_path(objective)
    assert path[2].support.tolist() == [1, 2]
    assert path.sizes == [0, 1, 2, 3, 4] and path.scores.isnan().all()
    with pytest.raises(ValueError, match="no scores"):
        _ = path.best
    with pytest.raises(ValueError, match="pass n="):
        quick_path(objective, criterion="bic")
    with pytest.raises(TypeError, match="rows to hold out"):
        quick_path(objective, cv=3)
    assert quick_path(objective, criterion="bic", n=20).k == 2


def test_an_autograd_function_has_the_path_of_its_closed_form(data):
    function = tso.Function(lambda w: (data.X @ w - data.y).square().mean() / 2, data.coef)
    closed = quick_path(tso.LeastSquares(data.X, data.y, intercept=False), [0, 4])
    with torch.inference_mode():
        torch.testing.assert_close(quick_path(function, [0, 4]).losses, closed.losses)


@pytest.mark.parametrize(
    ("n", "shape", "constraint", "last"),
    [
        (1000, [10000], None, 144),
        (100, [50], None, 50),
        (100, [51], None, 21),
        (100, [20], tso.TopK(1, keep=[0, 1]), 18),
        (100, [400], tso.Groups(1, labels=np.arange(400) // 10), 5),
        (100, [3, 20], tso.Groups(1, dim=1), 20),
        (1, [5], None, 1),
        (None, [7], None, 7),
    ],
)
def test_default_sizes(n, shape, constraint, last):
    assert default_sizes(as_budget(constraint), torch.Size(shape), n) == range(last + 1)


@pytest.mark.parametrize("target", [0, 1, 37, 511, 700, 4321, 5000])
def test_a_rising_grid_and_its_refinements_find_a_minimum_with_few_sizes(target):
    tried = set()

    def chosen():
        return min(tried, key=lambda size: abs(size - target))

    for batch in rising(geometric(5001, 1.25), chosen, lambda: False):
        tried.update(batch)
    for batch in refinements(range(5001), tried, chosen):
        assert batch == sorted(batch)
        tried.update(batch)
    assert chosen() == target and len(tried) < 120
    assert max(tried) <= 2.2 * target + 6


def test_a_long_default_range_is_searched_from_coarse_to_fine():
    data = datasets.regression(300, 100, 23, snr=50, seed=4)
    path = quick_path(tso.LeastSquares(data.X, data.y))
    assert len(path) < 40 and {0, 22, 23, 24} <= set(path) and max(path) < 60
    assert (path.losses.diff() <= 0).all()
    assert torch.equal(path.best.support, data.support)


def test_unfinished_runs_give_one_warning(objective):
    with pytest.warns(tso.ConvergenceWarning, match="IHT did not converge at size") as caught:
        path = tso.path(objective, range(1, 6), "iht", max_iter=2)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert all(fit.n_iter <= 2 for fit in path.values())


def test_separable_classes_get_a_ridge_unless_they_were_denied_one(data):
    with pytest.warns(tso.ConvergenceWarning, match="l2") as caught:
        path = quick_path(tso.Logistic(data.X, data.X[:, 3] > 0, l2=0), range(5))
    assert len(caught) == 1 and 3 in path.best.support and path.l2 is None
    for options in ({}, {"criterion": "bic"}, {"cv": 2}):
        path = quick_path(tso.Logistic(data.X, data.X[:, 3] > 0), range(3), **options)
        assert path.l2 > 0 and path.best.support.tolist() == [3] and path.best.coef.max() < 50


def test_an_interrupt_ends_the_whole_path(objective):
    @dataclass(frozen=True)
    class Interrupted(tso.Solver):
        def init(self, problem):
            return tso.State(problem.start)

        def step(self, problem, state):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        tso.path(objective, range(3), Interrupted())


def test_a_path_is_small_and_frees_the_data():
    data = datasets.regression(30, 5000, 2, snr=100, seed=5)
    objective = tso.LeastSquares(data.X, data.y)
    path, reference = quick_path(objective, range(6)), weakref.ref(objective)
    del objective
    gc.collect()
    assert reference() is None
    saved = pickle.dumps(path)
    assert len(saved) < 5000 * 8
    assert torch.equal(pickle.loads(saved).to("cpu").best.coef, path.best.coef)
    assert repr(path).startswith(f"Path(sizes=[0, 1, 2, 3, 4, 5], criterion='ebic', k={path.k},")


@pytest.mark.parametrize("options", [{}, {"cv": 2, "one_se": True}, {"cv": [([0, 1, 2], [3])]}])
@pytest.mark.parametrize("model", [tso.LeastSquares, tso.Huber])
def test_tensors_follow_the_input(data, device, model, options):
    objective = model(data.X.to(device, torch.float32), data.y.to(device), l2=0.01)
    with device_guard():
        path = quick_path(objective, range(3), **options)
        assert path.best.coef.dtype == torch.float32
        assert path.best.coef.device.type == path.scores.device.type == device.type


@pytest.mark.parametrize("kind", [tso.LeastSquares, tso.Huber])
def test_every_size_of_a_small_path_is_as_good_as_solve(kind):
    data = datasets.regression(50, 30, 6, rho=0.8, snr=2, seed=1)
    objective, solver = kind(data.X, data.y), tso.Auto(0.3)
    path = tso.path(objective, [0, 2, 5, 7], solver)
    assert all(fit.loss <= tso.solve(objective, k, solver).loss + 1e-9 for k, fit in path.items())
