"""`max_time` and Ctrl-C, at every front door."""

import itertools
import time
import warnings

import pytest
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

import torchsparse_opt as tso
from torchsparse_opt.solvers.multioutput.gradual import Gradual
from torchsparse_opt.solvers.registry import SOLVERS

DATA = tso.datasets.regression(80, 40, 6, rho=0.8, snr=3)
X, Y = DATA.X, DATA.y
pytestmark = pytest.mark.filterwarnings("ignore::torchsparse_opt.ConvergenceWarning")


@pytest.fixture
def calls(monkeypatch):
    """A list whose length is the time in seconds."""
    calls = []
    monkeypatch.setattr(time, "perf_counter", lambda: len(calls))
    return calls


def logistic(w):
    return nn.functional.softplus(-Y.sign() * (X @ w)).mean()


@pytest.mark.parametrize("solver", ["auto", "omp", "htp", "grasp", "nhtp", "foba", "sdar", "arht"])
@pytest.mark.parametrize("limit", [4, 15])
def test_no_evaluation_of_a_step_begins_after_the_deadline(calls, solver, limit):
    objective = tso.Function(lambda w: calls.append(1) or logistic(w), X[0])
    fit = tso.solve(objective, 6, solver, max_time=limit)
    assert fit.status is tso.Status.MAX_TIME and len(calls) <= limit + 1
    assert 0 < len(fit.support) <= 6 and fit.loss < fit.history[0]
    assert fit.loss == pytest.approx(float(logistic(fit.coef)))


def test_the_limit_of_fit_counts_its_checks_of_the_loss(calls):
    model = nn.Sequential(nn.Linear(40, 8), nn.Tanh(), nn.Linear(8, 1)).double()

    def loss(model):
        calls.append(1)
        return (model(X)[:, 0] - Y).square().mean()

    fit = tso.fit(model, loss, 30, max_time=20)
    assert fit.status is tso.Status.MAX_TIME and len(calls) <= 21
    assert loss(model).item() == pytest.approx(fit.loss) and fit.loss < fit.history[0]


def test_a_sampled_hessian_is_abandoned_soon_after_the_deadline(monkeypatch):
    table = tso.datasets.regression(400, 400, 1).X.float()
    objective = tso.LeastSquares(table[:, :200], table[:, 200:])

    def run(**limits):
        """The fit, and the time taken on a clock that counts multiplications."""
        with FlopCounterMode(display=False) as counter:
            monkeypatch.setattr(time, "perf_counter", counter.get_total_flops)
            return tso.solve(objective, 6000, Gradual(), **limits), counter.get_total_flops()

    _, whole = run(max_iter=1)
    for share in (0.1, 0.3, 0.5, 0.7):
        fit, taken = run(max_time=share * whole)
        assert fit.status is tso.Status.MAX_TIME and taken < (share + 0.15) * whole
        assert 0 < len(fit.support) <= 6000 and fit.loss < fit.history[0]


@pytest.mark.parametrize("solver", sorted(SOLVERS))
def test_wherever_time_runs_out_the_answer_and_the_bound_are_true(monkeypatch, solver):
    objective = tso.LeastSquares(X[:, :12], Y, l2=0.01)
    best, ticks = tso.solve(objective, 4, "exact").loss, itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    if SOLVERS[solver]().objection(tso.Problem(objective, tso.TopK(4))):
        objective = tso.LeastSquares(X[:, :12], torch.stack([Y, -Y], 1))
    for limit in (3, 5, 9, 17, 40):
        fit = tso.solve(objective, 4, solver, max_time=limit)
        assert len(fit.support) <= 4 and (fit.lower_bound or 0) <= best * (1 + 1e-9)
        assert fit.status is tso.Status.MAX_TIME or fit.loss == tso.solve(objective, 4, solver).loss


def test_the_limit_holds_while_a_ridge_is_chosen(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    tso.solve(tso.Logistic(X, X[:, 0] > 0, l2=0), 2)
    search = next(ticks)  # the time until the classes are seen to be separable
    fit = tso.solve(tso.Logistic(X, X[:, 0] > 0), 2, max_time=search + 5)
    assert fit.status is tso.Status.MAX_TIME and not fit.l2 and fit.loss < 1e-6


def interrupted(steps, call):
    """What Ctrl-C carries, if it comes after so many steps of the OMP that `call` is given."""
    count = itertools.count()

    class Interrupted(tso.OMP):
        def step(self, problem, state):
            if next(count) == steps:
                raise KeyboardInterrupt
            return super().step(problem, state)

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(KeyboardInterrupt) as caught:
            call(Interrupted())
    return caught.value.result


@pytest.mark.parametrize("constraint", [tso.TopK(5), tso.TopK(5, total=1)])
def test_ctrl_c_carries_the_best_iterate(constraint):
    objective = tso.LeastSquares(X, Y)
    fit = interrupted(3, lambda omp: tso.solve(objective, constraint, omp))
    assert fit.status is tso.Status.INTERRUPTED and constraint.contains(fit.coef)
    assert fit.loss == pytest.approx(float((fit.predict(X) - Y).square().mean() / 2))
    assert constraint.total or len(fit.support) == 3


def test_ctrl_c_before_the_search_carries_nothing():
    class Stop(tso.LeastSquares):
        def at(self, x):
            raise KeyboardInterrupt

    objective = Stop(X, Y)
    assert interrupted(0, lambda omp: tso.solve(objective, 3, omp)) is None


@pytest.mark.parametrize(
    "door",
    [
        lambda objective, omp: tso.path(objective, range(7), omp),
        lambda objective, omp: tso.path(objective, range(7), omp, cv=3),
        lambda objective, omp: tso.asdar(objective, solver=omp, max_size=6),
    ],
)
def test_ctrl_c_carries_the_path_so_far(door):
    objective = tso.LeastSquares(X, Y)
    part, whole = interrupted(3, lambda omp: door(objective, omp)), door(objective, "omp")
    assert part.sizes == [0, 1, 2, 3]
    torch.testing.assert_close(part.losses, whole.losses[:4])


def test_ctrl_c_carries_the_shares_so_far():
    objective = tso.LeastSquares(X, Y)
    shares = interrupted(7, lambda omp: tso.stability(objective, 3, omp))
    assert torch.equal(shares, tso.stability(objective, 3, "omp", samples=2))


@pytest.mark.parametrize("k", [5, None])
def test_ctrl_c_carries_a_fitted_copy_of_an_estimator(k):
    pytest.importorskip("sklearn")
    from torchsparse_opt.sklearn import SparseRegressor

    model, features, y = SparseRegressor(k, l2=0), X.numpy(), Y.numpy()
    fitted = interrupted(3, lambda omp: model.set_params(solver=omp).fit(features, y))
    assert not hasattr(model, "coef_") and 0 < (fitted.coef_ != 0).sum() <= 3
    assert fitted.loss_ == pytest.approx(((fitted.predict(features) - y) ** 2).mean() / 2)
