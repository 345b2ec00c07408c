"""Rows split over real gloo processes on loopback, against one process with all the rows."""

import os
import socket
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
import torch.distributed as dist

import torchsparse_opt as tso
from tests.processes import FORKS
from torchsparse_opt.solvers.registry import SOLVERS

N, P = 90, 24
SHARDS = {"uneven": (0, 70, N), "one empty": (0, 31, 31, N), "one row": (0, 1, 40, N)}

rng = np.random.default_rng(0)
X = rng.normal(size=(N, P)) * (rng.random((N, P)) < 0.6)
X[:, 5], X[:, 6], X[:70, 7] = 7, 1e6 + rng.normal(size=N), 0
X = X[np.argsort(X[:, 0])]  # so that the shards differ, and some lack classes
y = 2 * X[:, 0] - X[:, 1] + X[:, 6] - 1e6 + X[:, 7] + 0.3 * rng.normal(size=N)
BANDS = np.array(["low", "mid", "top"])[np.searchsorted([30, 75], np.arange(N))]
WEIGHTS = np.where(np.arange(N) < 31, 0, 1 + np.arange(N) % 3)


def operator(X):
    return sp.linalg.aslinearoperator(X)


MODELS = {
    "squares": lambda r, **o: tso.LeastSquares(X[r], y[r], **o),
    "no intercept": lambda r, **o: tso.LeastSquares(X[r], y[r], intercept=False, l2=0.1, **o),
    "two outputs": lambda r, **o: tso.LeastSquares(X[r], np.c_[y, X[:, 9] - y][r], **o),
    "weights": lambda r, **o: tso.Huber(X[r], y[r], weights=WEIGHTS[r], offset=X[r, 1], **o),
    "two classes": lambda r, **o: tso.Logistic(X[r], torch.arange(N)[r] > 75, l2=0.01, **o),
    "probabilities": lambda r, **o: tso.Logistic(X[r], np.clip(y[r] / 4 + 0.5, 0, 1), **o),
    "three classes": lambda r, **o: tso.Multinomial(X[r], list(BANDS[r]), l2=0.01, **o),
    "counts": lambda r, **o: tso.Poisson(X[r], np.round(np.exp(y[r] / 3)), **o),
    "sparse": lambda r, **o: tso.Logistic(sp.csr_array(X[r]), y[r] > 0, l2=0.01, **o),
    "streamed": lambda r, **o: tso.LeastSquares(tso.Streamed(X[r], resident=800), y[r], **o),
    "a form each": lambda r, **o: tso.LeastSquares(
        {0: np.asarray, 1: operator}.get(r.start, sp.csr_array)(X[r]), y[r], **o
    ),
}
QUICK = tso.Auto(effort=0)
GROUPS = {}  # in a worker: the group of the first so many ranks


def join(rank, size, file):
    os.environ["GLOO_SOCKET_IFNAME"] = next(n for _, n in socket.if_nameindex() if n[:2] == "lo")
    torch.set_num_threads(1)
    warnings.simplefilter("error")
    warnings.filterwarnings("ignore", "TypedStorage is deprecated")  # raised within torch 2.6
    patience = timedelta(seconds=200)
    dist.init_process_group("gloo", f"file://{file}", patience, size, rank)
    GROUPS.update({count: dist.new_group(range(count), patience) for count in range(2, size + 1)})


def on_shard(function, edges, *args):
    rank = dist.get_rank()
    return function(slice(edges[rank], edges[rank + 1]), GROUPS[len(edges) - 1], *args)


@contextmanager
def cluster(size, directory):
    """Yields a function that calls `function(rows, group, *args)` on each rank, as futures."""
    with ExitStack() as stack:
        pools = [stack.enter_context(ProcessPoolExecutor(1, FORKS)) for _ in range(size)]
        for joined in [p.submit(join, r, size, directory / "store") for r, p in enumerate(pools)]:
            joined.result()
        yield lambda function, edges, *args: [
            pool.submit(on_shard, function, edges, *args) for pool in pools[: len(edges) - 1]
        ]


@pytest.fixture(scope="module")
def start(tmp_path_factory):
    with cluster(3, tmp_path_factory.mktemp("gloo")) as start:
        yield start


def fit(rows, group, model, solver=QUICK, bounds=None):
    constraint = tso.TopK(4, **bounds or {})
    result = tso.solve(MODELS[model](rows, process_group=group), constraint, solver)
    return result.coef.numpy(), result.intercept.numpy(), result.history, result.classes


def check_same_fit(start, shards, *args):
    coef, intercept, history, classes = fit(slice(0, N), None, *args)
    first, *others = (future.result() for future in start(fit, SHARDS[shards], *args))
    for other in others:
        np.testing.assert_equal(other, first)
    np.testing.assert_allclose(first[0], coef, rtol=1e-5, atol=1e-8)
    np.testing.assert_allclose(first[1], intercept, rtol=1e-5)
    assert min(first[2]) == pytest.approx(min(history), rel=1e-9)
    assert first[3] == classes


@pytest.mark.parametrize(
    ("shards", "model"),
    [
        *(("one empty", model) for model in MODELS),
        *(("uneven", model) for model in ("squares", "three classes", "sparse")),
        *(("one row", model) for model in ("weights", "two classes", "a form each")),
    ],
)
def test_every_rank_gets_the_one_process_fit(start, shards, model):
    check_same_fit(start, shards, model)


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name not in ("auto", "exact")])
def test_every_solver(start, solver):
    check_same_fit(
        start, "one empty", "squares", tso.ARHT(restarts=1) if solver == "arht" else solver
    )


@pytest.mark.parametrize("model", ["squares", "sparse"])
def test_default_solver_with_its_search(start, model):
    check_same_fit(start, "one empty", model, tso.Auto(effort=0.2))


def test_bounds(start):
    check_same_fit(start, "one empty", "sparse", "htp", {"lower": 0, "radius": 1})


def fit_apart(rows, group, model):
    Y, seen = np.c_[y, X[:, 9] - y], np.c_[WEIGHTS, np.arange(N) % 4]
    if model == "probes":
        objective = tso.Logistic(
            X[rows], Y[rows] > 0, weights=seen[rows], process_group=group, l2=1
        )
    else:
        objective = MODELS[model](rows, process_group=group)
    return tso.solve(objective, tso.PerGroup(3, dim=0, lower=-1), tso.Auto(0.5)).coef.numpy()


@pytest.mark.parametrize("model", ["two outputs", "probes"])
def test_a_batch_of_outputs(start, model):
    for future in start(fit_apart, SHARDS["one empty"], model):
        np.testing.assert_allclose(future.result(), fit_apart(slice(0, N), None, model), atol=1e-7)


def scores(rows, group, model):
    options = {"weights": WEIGHTS[rows], "process_group": group}
    if model == "quantile":
        objective = tso.Quantile(X[rows], y[rows], quantile=0.7, **options)
    else:
        objective = tso.Poisson(X[rows], 9 * np.round(np.exp(y[rows] / 3)), **options)
    return tso.path(objective, range(3), "omp").scores.numpy()


@pytest.mark.parametrize(("shards", "model"), [("uneven", "quantile"), ("one empty", "counts")])
def test_dispersions_are_as_in_one_process(start, shards, model):
    for future in start(scores, SHARDS[shards], model):
        np.testing.assert_allclose(future.result(), scores(slice(0, N), None, model), rtol=1e-2)


def quantiles(rows, group):
    objective = tso.LeastSquares(X[rows], y[rows], weights=WEIGHTS[rows], process_group=group)
    values = torch.from_numpy(X[rows, :7]).T
    return [objective.quantiles(values, level).numpy() for level in (0.01, 0.3, 0.99)]


def test_quantiles_are_those_of_all_the_rows(start):
    expected = np.quantile(X[:, :7].repeat(WEIGHTS, 0), [0.01, 0.3, 0.99], 0, method="inverted_cdf")
    for future in start(quantiles, SHARDS["one empty"]):
        np.testing.assert_allclose(future.result(), expected, rtol=1e-14, atol=1e-20)


def costs(rows, group):
    vast = sp.eye_array(N, 750_000, format="csr")[rows]
    objective = tso.LeastSquares(vast, y[rows], process_group=group)
    return objective.cost, objective.restrict(torch.arange(9)).cost, objective.rows


def test_what_steers_a_search_is_as_in_one_process(start):
    assert {f.result() for f in start(costs, SHARDS["one empty"])} == {costs(slice(0, N), None)}


def traffic(rows, group, copies):
    objective = tso.Logistic(
        np.tile(X[rows], (copies, 1)), np.tile(y[rows] > 0, copies), l2=0.01, process_group=group
    )
    with mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as spy:
        point = objective.at(objective.zeros())
        support = torch.arange(4)
        _ = point.value, point.gradient, point.diagonal, point.hessian(support, support)
    return [call.args[0].numel() for call in spy.call_args_list]


@pytest.mark.parametrize("copies", [1, 20])
def test_traffic_does_not_depend_on_the_rows(start, copies):
    for future in start(traffic, SHARDS["uneven"], copies):
        assert future.result() == [1, P + 1, P + 1, 4 * 4]


def stop_early(rows, group, options):
    objective = MODELS["counts"](rows, process_group=group)
    with pytest.warns(tso.ConvergenceWarning):
        result = tso.solve(objective, 4, "iht", **(options if rows.start else {}))
    return result.status.name, result.n_iter


def at_second(iterate):
    return iterate.n_iter == 2


@pytest.mark.parametrize(
    ("options", "expected"),
    [({"callback": at_second}, ("STOPPED", 2)), ({"max_time": 0}, ("MAX_TIME", 0))],
)
def test_one_rank_can_stop_all(start, options, expected):
    assert [f.result() for f in start(stop_early, SHARDS["uneven"], options)] == [expected] * 2


def spoilt(values, value):
    values = values.astype(float)
    values[3] = value
    return values


FAULTS = {  # what the last rank passes in place of its own, and the error that all must raise
    "NaN in X": (lambda r: {"X": spoilt(X[r], np.nan)}, ValueError, r"X\[3, 0\] is nan"),
    "text in X": (lambda r: {"X": np.full(X[r].shape, "a")}, TypeError, "X must hold numbers"),
    "fewer columns": (lambda r: {"X": X[r, 1:]}, ValueError, "24 on rank 0 and 23 on rank 2"),
    "inf in y": (lambda r: {"y": spoilt(y[r] > 0, np.inf)}, ValueError, r"y\[3\] is inf"),
    "short y": (lambda r: {"y": y[r][1:] > 0}, ValueError, "59 rows but y has 58"),
    "wide y": (lambda r: {"y": X[r, :2] > 0}, ValueError, "width of y must be the same"),
    "other labels": (lambda r: {"y": BANDS[r]}, ValueError, "labels of different types"),
    "bad weight": (lambda r: {"weights": spoilt(WEIGHTS[r], -1)}, ValueError, r"weights\[3\]"),
    "no weights": (lambda r: {"weights": None}, ValueError, "use of weights must be the same"),
    "lone offset": (lambda r: {"offset": y[r]}, ValueError, "offset must be the same"),
    "other ridge": (lambda r: {"l2": 1.0}, ValueError, "l2 must be the same"),
    "bad ridge": (lambda r: {"l2": -1.0}, ValueError, "l2 must be finite"),
}


def build_with(rows, group, fault):
    arguments = {"X": X[rows], "y": y[rows] > 0, "weights": WEIGHTS[rows]}
    changes = FAULTS[fault][0](rows) if rows.stop == N else {}
    tso.Logistic(**arguments | changes, process_group=group)


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_data_on_one_rank_raises_on_all(start, fault):
    _, error, message = FAULTS[fault]
    for future in start(build_with, SHARDS["one empty"], fault):
        with pytest.raises(error, match=message):
            future.result()


STEERING = {  # what the last rank passes in place of the others' budget and start
    "init": (tso.TopK(3, keep=[0], upper=1), 2.0),
    "keep": (tso.TopK(3, keep=[1], upper=1), 1.0),
    "constraint|bounds": (tso.TopK(3, keep=[0], upper=2), 1.0),
}


def solve_with(rows, group, name):
    budget, init = STEERING[name] if rows.stop == N else (tso.TopK(3, keep=[0], upper=1), 1.0)
    objective = tso.LeastSquares(X[rows], y[rows], process_group=group)
    tso.solve(objective, budget, init=np.full(X.shape[1], init))


def path_with(rows, group):
    labels = np.arange(X.shape[1]) // 2
    labels[[-1, -3]] = labels[[-3, -1] if rows.stop == N else [-1, -3]]
    objective = tso.LeastSquares(X[rows], y[rows], process_group=group)
    tso.path(objective, [1, 2], constraint=tso.Groups(1, labels=labels))


@pytest.mark.parametrize("name", [*STEERING, "constraint"])
def test_ranks_that_steer_differently_all_raise(start, name):
    call = (
        (solve_with, SHARDS["one empty"], name)
        if name in STEERING
        else (path_with, SHARDS["one empty"])
    )
    for future in start(*call):
        with pytest.raises(ValueError, match=f"({name}) must be the same"):
            future.result()


def cox(rows, group):
    tso.Cox(X[rows], y[rows], np.ones(N)[rows], process_group=group)


def nothing(rows, group):
    tso.LeastSquares(X[:0], y[:0], process_group=group)


def other_budgets(rows, group):
    tso.solve(MODELS["squares"](rows, process_group=group), 3 + dist.get_rank())


@pytest.mark.parametrize(
    ("build", "message"),
    [(cox, "split"), (nothing, "no rows"), (other_budgets, "k must be the same")],
)
def test_refusals(start, build, message):
    for future in start(build, SHARDS["uneven"]):
        with pytest.raises(ValueError, match=message):
            future.result()


def test_process_group_must_be_one():
    with pytest.raises(TypeError, match="process_group must be a group"):
        tso.LeastSquares(X, y, process_group=True)


def stall(rows, group):
    adjustable = hasattr(group or dist.group.WORLD, "set_timeout")  # not in torch 2.6
    hasty = dist.new_group(timeout=None if adjustable else timedelta(seconds=10))
    objective = MODELS["squares"](rows, process_group=hasty)
    if adjustable:
        hasty.set_timeout(timedelta(seconds=0.5))
    if not rows.start:
        tso.solve(objective, 4)


def die(rows, group):
    objective = MODELS["counts"](rows, process_group=group)
    tso.solve(objective, 4, "iht", callback=lambda iterate: rows.start and os._exit(1))


def test_a_stalled_or_dead_rank_is_an_error_not_a_hang(tmp_path):
    with cluster(2, tmp_path) as start:
        for fault in (stall, die):
            with pytest.raises(RuntimeError, match="one has died, or has not made the same calls"):
                start(fault, SHARDS["uneven"])[0].result(timeout=150)
