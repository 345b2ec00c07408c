"""The front door: options, the result, and awkward inputs."""

import contextlib
import dataclasses
import gc
import io
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
import tqdm
from torch.testing import assert_close

import torchsparse_opt as tso

FAST = tso.Auto(effort=0)
rng = np.random.default_rng(0)
X = rng.integers(0, 20, (30, 6)).astype(float)
y = X[:, 1] - 2 * X[:, 4] + rng.normal(size=30)
labels = (y + 8 * rng.normal(size=30) > np.median(y)).astype(int)


def fit(X, y, k=2, kind=tso.LeastSquares, **options):
    return tso.solve(kind(X, y, **options), k, FAST)


def plain(X, y, constraint):
    objective = tso.LeastSquares(np.array(X, float), np.array(y, float), intercept=False)
    return tso.solve(objective, constraint)


@pytest.fixture(params=["copied", "implicit"])
def stored(request):
    """X as it is, which is standardised in a copy; or padded with zeros until it is not."""
    if request.param == "copied":
        return lambda X: X
    return lambda X: np.pad(X, [(0, 0), (0, 2**21 // len(X))])


def test_edge_budgets():
    dense = np.linalg.lstsq(X[:, :3], y, rcond=None)[0]
    assert plain(X[:, :3], y, 0).coef.tolist() == [0, 0, 0]
    assert plain(X[:, :3], y, 3).coef.numpy() == pytest.approx(dense)
    assert plain(X[:, :3], y, 4).coef.numpy() == pytest.approx(dense)
    assert len(plain(X[:, :3], y, np.int64(2)).support) == 2


@pytest.mark.parametrize("k", [-1, 1.5, True, 0.9])
def test_bad_budgets(k):
    with pytest.raises((TypeError, ValueError), match=r"\bk\b"):
        fit(X, y, k)


def test_column_units(stored):
    found = plain(stored(np.diag([0.001, 1, 1000])), [3, 2, 1], 1)
    assert found.coef[:3].tolist() == pytest.approx([3000, 0, 0])


@pytest.mark.parametrize("k", [2, 6])
def test_constant_columns(k, stored):
    padded = X.copy()
    padded[:, 0], padded[:, 3] = 0, 7
    found = fit(stored(padded), y, k)
    assert found.coef[0] == found.coef[3] == 0
    assert_close(found.coef[[1, 2, 4, 5]], fit(X[:, [1, 2, 4, 5]], y, k).coef)


@pytest.mark.parametrize("kind, target", [(tso.LeastSquares, y), (tso.Logistic, labels)])
def test_large_means(kind, target, stored):
    shifted = X.copy()
    shifted[:, 4] += 1.7e9
    shifted = stored(shifted)
    found, clean = fit(shifted, target, 2, kind), fit(X, target, 2, kind)
    assert_close(found.coef[:6], clean.coef)
    assert_close(found.predict(shifted), clean.predict(X), atol=1e-5, rtol=0)


def test_ties_and_twins():
    assert plain(np.eye(4), np.ones(4), 2).support.tolist() == [0, 1]
    for k in (3, 7):
        support = set(tso.solve(tso.LeastSquares(np.c_[X, X[:, 4]], y), k).support.tolist())
        assert len(support & {4, 6}) == 1


def test_k_above_the_rank():
    wide = np.random.default_rng(1).normal(size=(10, 20))
    with pytest.warns(tso.ConvergenceWarning, match="rank") as caught:
        found = plain(wide, y[:10], 15)
    assert len(caught) == 1
    assert found.loss < 1e-20 and found.coef.isfinite().all()


@pytest.mark.parametrize("kind", [tso.Logistic, tso.Multinomial])
def test_separable_classes(kind):
    wide = np.random.default_rng(1).normal(size=(20, 50))
    with pytest.warns(tso.ConvergenceWarning, match="l2") as caught:
        found = tso.solve(kind(wide, np.arange(20) % 2, l2=0), 8)
    assert len(caught) == 1
    assert found.coef.isfinite().all() and found.n_iter < 10


@pytest.mark.parametrize("kind, target", [(tso.LeastSquares, y), (tso.Logistic, labels)])
def test_weights_are_repeated_rows(kind, target, stored):
    weights = np.arange(30) % 4
    weighted = fit(stored(X), target, 2, kind, weights=weights, l2=0.1)
    repeated = fit(X.repeat(weights, 0), target.repeat(weights), 2, kind, l2=0.1)
    assert_close((weighted.coef[:6], weighted.intercept), (repeated.coef, repeated.intercept))
    assert weighted.loss == pytest.approx(repeated.loss)


def test_an_offset_is_part_of_the_predictor():
    found, expected = fit(X, y, offset=X[:, 0]), fit(X, y - X[:, 0])
    assert_close(found.coef, expected.coef)
    assert_close(found.predict(X, offset=X[:, 0]), expected.predict(X) + torch.tensor(X[:, 0]))


def test_the_ridge_is_in_the_callers_units():
    centred = X - X.mean(0)
    coef = np.linalg.solve(centred.T @ centred / 30 + 3 * np.eye(6), centred.T @ y / 30)
    found = fit(X, y, 6, l2=3)
    assert found.coef.numpy() == pytest.approx(coef)
    error = ((found.predict(X).numpy() - y) ** 2).mean()
    assert found.loss == pytest.approx(error / 2 + 1.5 * coef @ coef)


def test_bounds_caps_and_radius():
    found = plain(np.eye(4), [-5, 3, 2, 1], tso.TopK(2, lower=0))
    assert found.coef.tolist() == pytest.approx([0, 3, 2, 0])
    caps = tso.PerGroup(1, labels=[0, 0, 0, 1, 1, 1])
    assert plain(np.eye(6), [6, 5, 4, 1, 2, 3], caps).support.tolist() == [0, 5]
    found = plain(np.eye(3), [3, 1, 4], tso.TopK(2, radius=1))
    assert found.coef.tolist() == pytest.approx([0.6, 0, 0.8])


def test_predictions_are_on_the_responses_scale():
    assert fit(X[:4], [1, 2, 3, 6], 0, tso.Poisson).predict(X[:2]).tolist() == pytest.approx([3, 3])


@pytest.mark.parametrize(
    "form",
    [
        2 * labels - 1,
        labels > 0,
        labels + 1,
        np.array(["no", "yes"])[labels],
        labels[:, None],
        pd.Series(labels).astype("category"),
        torch.tensor(labels).bool(),
    ],
)
def test_labels_of_any_kind(form):
    assert_close(fit(X, form, 2, tso.Logistic).coef, fit(X, labels, 2, tso.Logistic).coef)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "int": lambda X: X.astype(int),
    "uint8": lambda X: X.astype(np.uint8),
    "big-endian": lambda X: X.astype(">f8"),
    "list": lambda X: X.tolist(),
    "frame": lambda X: pd.DataFrame(X),
    "nullable frame": lambda X: pd.DataFrame(X).astype("Int64"),
    "read-only": lambda X: read_only(X),
    "reversed": lambda X: X[::-1].copy()[::-1],
    "strided": lambda X: X.repeat(2, 1)[:, ::2],
    "fortran": lambda X: np.asfortranarray(X),
    "float32": lambda X: X.astype(np.float32),
    "half": lambda X: torch.tensor(X).half(),
    "bfloat16": lambda X: torch.tensor(X).bfloat16(),
    "requires grad": lambda X: torch.tensor(X, requires_grad=True),
    "repeated coo": lambda X: torch.sparse_coo_tensor(
        np.tile(np.indices(X.shape).reshape(2, -1), 2),
        np.tile(X.ravel() / 2, 2),
        check_invariants=True,
    ),
}


@pytest.mark.parametrize(
    ("name", "copies"),
    [  # a tall X is not standardised in a copy, so the search may read the caller's own memory
        *((name, 1) for name in CONTAINERS),
        *((name, 12_000) for name in ("read-only", "fortran", "float32", "half", "requires grad")),
    ],
)
def test_containers(name, copies):
    tall = np.tile(X, (copies, 1))
    given = CONTAINERS[name](tall)
    found = fit(given, read_only(np.tile(y, copies)))
    expected = {"float32": torch.float32, "half": torch.half, "bfloat16": torch.bfloat16}
    assert_close(found.coef, fit(X, y).coef.to(expected.get(name, torch.float64)))
    assert not found.coef.requires_grad
    after = given.detach().to_dense().double() if isinstance(given, torch.Tensor) else given
    assert (np.asarray(after) == tall).all()


def spoiled(array, place, value):
    array = array.astype(float)
    array[place] = value
    return array


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: tso.LeastSquares(spoiled(X, (3, 2), np.nan), y), r"X\[3, 2\] is nan"),
        (lambda: tso.LeastSquares(spoiled(X, (0, 5), np.inf), y), r"X\[0, 5\] is inf"),
        (lambda: tso.LeastSquares(X, spoiled(y, 7, np.nan)), r"y\[7\] is nan"),
        (lambda: tso.Logistic(X, spoiled(labels, 7, np.nan)), r"y\[7\] is nan"),
        (lambda: tso.LeastSquares(X, y, weights=spoiled(labels, 1, np.inf)), r"weights\[1\]"),
        (lambda: tso.LeastSquares(X, y, weights=spoiled(labels, 1, -1)), r"weights\[1\] is -1"),
        (lambda: tso.LeastSquares(X, y, weights=0 * y), "all zero"),
        (lambda: tso.LeastSquares(X, y[:-1]), "30 rows but y has 29"),
        (lambda: tso.LeastSquares(X[:0], y[:0]), "no rows"),
        (lambda: tso.LeastSquares(y, y), "reshape"),
        (lambda: tso.LeastSquares(pd.DataFrame({"a": y, "town": "Ulm"}), y), "column 'town'"),
        (lambda: tso.LeastSquares(X, y, l2=-1), "l2"),
        (lambda: tso.Poisson(X, spoiled(labels, 2, -1)), r"y\[2\] is -1"),
        (lambda: tso.Logistic(X, 0 * labels), "one class"),
        (lambda: tso.Logistic(X, np.arange(30) % 3), "Multinomial"),
        (lambda: tso.Quadratic(X, y), "square"),
        (lambda: tso.Quadratic(np.eye(2), [1, 2, 3]), "b must have shape"),
        (lambda: tso.solve(tso.Quadratic([[1, 2], [2, 1]], [1, 0]), 2), "semi-definite"),
        (lambda: tso.solve(X, 2), "must be an objective"),
        (lambda: tso.solve(tso.LeastSquares(X, y), 2, "lasso"), "nhtp"),
        (lambda: tso.solve(tso.LeastSquares(X, y), 2, tso.NHTP), r"NHTP\(\)"),
        (lambda: tso.solve(tso.LeastSquares(X, y), 2, init=y), "init must have"),
        (lambda: tso.solve(tso.LeastSquares(X, y), 2, max_iter=-1), "max_iter"),
        (lambda: fit(X, y).predict(X[:, :3]), "3 columns"),
        (lambda: tso.solve(tso.Function(lambda b: b, y), 2), "scalar"),
        (lambda: tso.solve(tso.Function(lambda b: 1.0, y), 2), "torch tensor"),
        (lambda: tso.solve(tso.Function(lambda b: b.detach().sum(), y), 2), "does not depend"),
        (lambda: tso.solve(tso.Function(lambda b: b.log().sum(), y), 2), "init="),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_loss_that_is_nan_outside_a_ball():
    target = torch.tensor([5.0, 0.1, 0.2], dtype=torch.float64)
    objective = tso.Function(lambda b: (b - target).square().sum() + 0 * (4 - b @ b).log(), target)
    found = tso.solve(objective, 1, FAST)
    assert found.coef.tolist() == pytest.approx([2, 0, 0], abs=0.01)


def test_a_non_finite_gradient_is_reported():
    with pytest.warns(tso.ConvergenceWarning, match="non-finite"):
        found = tso.solve(tso.Function(lambda b: b.sqrt().sum(), torch.zeros(3)), 1)
    assert found.status is tso.Status.NON_FINITE and not found.coef.any()


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_any_autograd_context(context, stored):
    with context():
        A, b = torch.tensor(X).float(), torch.tensor(y).float()
        linear = tso.LeastSquares(torch.tensor(stored(X)).float(), b, intercept=False)
        found = tso.solve(tso.Function(lambda w: (A @ w - b).square().mean(), A[0]), 2, FAST)
    assert_close(found.coef, tso.solve(linear, 2, FAST).coef[:6], atol=1e-4, rtol=0)


def test_regrowth():
    target = torch.tensor([0.0, 0, 5])
    objective = tso.Function(lambda b: (b - target).square().sum(), target)
    assert_close(tso.solve(objective, 1, init=[1, 0, 0]).coef, target)


def test_init_and_tol_have_their_effect():
    data = tso.datasets.regression(60, 200, 10, rho=0.9, snr=5, seed=0)
    objective = tso.LeastSquares(data.X, data.y)
    first = tso.solve(objective, 10, FAST)
    assert tso.solve(objective, 10, FAST, init=first).history[0] == pytest.approx(first.loss)
    assert tso.solve(objective, 10, FAST, tol=0.5).n_iter < first.n_iter


@pytest.mark.parametrize(
    "option, status, n_iter",
    [
        ({"max_iter": 1}, tso.Status.MAX_ITER, 1),
        ({"max_time": 0}, tso.Status.MAX_TIME, 0),
        ({"callback": lambda at: at.n_iter == 1}, tso.Status.STOPPED, 1),
    ],
)
def test_a_run_cut_short_warns_and_is_feasible(option, status, n_iter):
    with pytest.warns(tso.ConvergenceWarning, match=status.message):
        found = tso.solve(tso.LeastSquares(X, y), 2, init=np.ones(6), **option)
    assert (found.status, found.n_iter, found.converged) == (status, n_iter, False)
    assert len(found.support) <= 2 and found.loss == min(found.history)


def test_a_callback_sees_each_iterate_in_the_callers_units():
    seen = []
    found = tso.solve(tso.LeastSquares(X, y), 2, FAST, callback=seen.append)
    assert [at.loss for at in seen] == list(found.history[1:])
    assert_close((seen[-1].coef, seen[-1].intercept), (found.coef, found.intercept))


@pytest.mark.parametrize(
    "option, terminal, seconds, shown",
    [
        (True, False, 0, True),
        (None, True, 3, True),
        (None, True, 1, False),
        (None, False, 3, False),
        (False, True, 3, False),
    ],
)
def test_progress(option, terminal, seconds, shown, monkeypatch):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    clock = [0.0]
    monkeypatch.setattr(tqdm.std, "time", lambda: clock[-1])
    with contextlib.redirect_stderr(Stream()) as stream:
        objective = tso.LeastSquares(X, y)
        tso.solve(objective, 2, "omp", progress=option, callback=lambda _: clock.append(seconds))
    assert ("OMP" in stream.getvalue()) == shown


def test_the_result_is_frozen_small_and_lets_go_of_the_data():
    data = X.copy()
    alive, found = weakref.ref(data), fit(data, labels, 2, tso.Logistic)
    del data
    gc.collect()
    assert alive() is None
    assert len(repr(found)) < 100
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.loss = 0
    logits = pickle.loads(pickle.dumps(found)).to_linear()(torch.tensor(X))
    assert_close(logits[:, 0].sigmoid(), found.predict(X))


def test_global_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    tso.solve(tso.LeastSquares(X, y), 3, tso.Auto(0.1)).to_linear()
    assert torch.equal(torch.get_rng_state(), before[0])
    assert (np.random.get_state()[1] == before[1]).all()


def test_a_solver_that_exceeds_the_budget_is_refused():
    class Careless(tso.Solver):
        def init(self, problem):
            return tso.State(problem.start)

        def step(self, problem, state):
            x = state.point.x - state.point.gradient / 4
            return tso.State(problem.objective.at(x), status=tso.Status.CONVERGED)

    data = tso.datasets.regression(30, 8, 2)
    with pytest.raises(ValueError, match=r"Careless returned a point that exceeds TopK"):
        tso.solve(tso.LeastSquares(data.X, data.y), 2, Careless())


def test_an_exposure_given_as_the_offset_is_named():
    data = tso.datasets.regression(30, 8, 2)
    with pytest.raises(ValueError, match="give an exposure's logarithm"):
        tso.solve(tso.Poisson(data.X, data.y.abs(), offset=torch.arange(30) * 1e3), 2)


def test_a_function_may_return_a_plain_infinity_outside_its_domain():
    def loss(w):
        return (3 * w - (w + 1).log()).sum() if w.min() > -1 else float("inf")

    fit = tso.solve(tso.Function(loss, torch.zeros(3, dtype=torch.float64)), 1)
    assert float(fit.coef.min()) == pytest.approx(-2 / 3)


def test_a_gradient_that_is_not_finite_at_the_start_asks_for_init():
    function = tso.Function(lambda w: (w - 1).square().sum() + (w @ w).sqrt(), torch.zeros(3))
    with pytest.warns(tso.ConvergenceWarning, match="where the search starts.*init="):
        assert tso.solve(function, 1).status is tso.Status.NON_FINITE
