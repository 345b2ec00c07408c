import math
import pickle
from itertools import combinations

import numpy as np
import pytest
import scipy.sparse
import torch
from torch.overrides import TorchFunctionMode

import torchsparse_opt as tso
from tests.enumeration import best_subset, least_squares_loss
from tests.guards import device_guard
from tests.operators import Operators
from tests.simulated_device import SimulatedDevice
from torchsparse_opt.selection.packed import PackedResult
from torchsparse_opt.solvers.solve import prepare

DATA = tso.datasets.regression(40, 12, 4, rho=0.9, snr=2)
X, y = DATA.X, DATA.y
COLD = tso.Exact(1e-7, heuristic=None)


def optimum(k):
    return best_subset(lambda support: least_squares_loss(X, y, support), 12, k)[0]


def hard():
    data = tso.datasets.regression(200, 150, 20, rho=0.8, snr=0.5)
    return tso.LeastSquares(data.X, data.y)


@pytest.mark.parametrize("k", [0, 1, 4, 11, 12])
def test_it_proves_the_best_subset(k):
    fit = tso.solve(tso.LeastSquares(X, y), k, "exact")
    assert fit.lower_bound <= optimum(k) + 1e-14 and fit.loss == pytest.approx(optimum(k))
    assert fit.gap == pytest.approx(1 - fit.lower_bound / fit.loss, abs=1e-15) and fit.gap <= 1e-4
    assert pickle.loads(pickle.dumps(fit)).gap == fit.gap
    assert "gap" in repr(fit) and "gap" in fit.summary()


def test_a_path_is_the_table_of_best_subsets():
    table = tso.path(tso.LeastSquares(X, y), range(7), tso.Exact(gap=1e-8))
    for k, fit in table.items():
        assert fit.loss == pytest.approx(optimum(k), rel=1e-8) and fit.gap <= 1e-8


def test_a_model_that_stands_in_for_a_larger_one_leaves_its_bound_behind():
    objective = tso.LeastSquares(X, y)
    small = PackedResult.of(tso.solve(objective, 2, "exact"))
    large = PackedResult.of(tso.solve(objective, 5, "iht"))
    assert small.in_place_of(large).unpack().lower_bound is None


@pytest.mark.parametrize(
    ("build", "constraint"),
    [
        (lambda: tso.LeastSquares(X[:, :6], X[:, 6:8]), tso.Groups(2, dim=1)),
        (lambda: tso.LeastSquares(X[:, :4], X[:, 4:6], offset=y), tso.TopK(2)),
        (lambda: tso.Multinomial(X[:, :6], X[:, 3:6].argmax(1), l2=0.05), tso.Groups(2, dim=1)),
        (lambda: tso.Cox(X[:, :6], y.exp(), X[:, 9] < 1, l2=0.05), tso.TopK(2)),
        (lambda: tso.Ordinal(X[:, :6], y.clamp(-1, 1).round(), l2=0.05), tso.TopK(2)),
        (lambda: tso.Tweedie(X[:, :6], y.clamp(min=0), l2=0.05, offset=X[:, 9]), tso.TopK(2)),
        (lambda: tso.Logistic(X[:, :6].float(), y > 0, l2=0.01, standardize=False), tso.TopK(2)),
        (lambda: tso.Logistic(scipy.sparse.csr_array(X[:, :6].relu()), y > 0, l2=0.01), 2),
    ],
)
def test_other_models_and_forms_of_data(build, constraint):
    objective = build()
    problem = prepare(objective, constraint).problem
    by_feature = isinstance(constraint, tso.Groups)
    count, losses = objective.shape[-1] if by_feature else problem.n_coef, []
    for chosen in combinations(range(count), 2):
        mask = torch.isin(torch.arange(objective.size) % count, torch.tensor(chosen))
        losses.append(problem.refit(mask, objective.zeros()).value)
    fit = tso.solve(objective, constraint, COLD)
    assert fit.lower_bound <= min(losses) + 1e-13 and fit.gap <= 1e-7
    assert fit.loss == pytest.approx(min(losses), rel=1e-6)


def test_a_wide_problem_is_screened_without_its_gram_matrix():
    data = tso.datasets.regression(100, 4000, 3)
    with Operators() as seen:
        fit = tso.solve(tso.LeastSquares(data.X, data.y, l2=0.2), 3, COLD)
    assert torch.equal(fit.support, data.support) and fit.gap <= 1e-7
    assert max(min(shape) for shape in seen.shapes if len(shape) == 2) <= 512


def test_a_large_problem_is_proved_from_a_gram_matrix_in_float32():
    data = tso.datasets.regression(2100, 1030, 3, rho=0.5, snr=3)
    run = prepare(tso.LeastSquares(data.X, data.y), 3, COLD)
    run.advance()
    relaxation = run.state.relaxation
    H = relaxation.origin.hessian()
    torch.testing.assert_close(relaxation.gram, H.float())
    assert not torch.linalg.cholesky_ex(H - relaxation.ridge.diag()).info
    run.finish(100)
    assert torch.equal(run.result().support, data.support) and run.gap <= 1e-7


def test_an_estimated_least_eigenvalue_leaves_a_valid_and_useful_split():
    data = tso.datasets.regression(1500, 520, 5, rho=0.3)
    run = prepare(tso.LeastSquares(data.X, data.y), 5, COLD)
    run.advance()
    relaxation = run.state.relaxation
    assert 0 < torch.linalg.eigvalsh(relaxation.Q)[0] < 0.3


@pytest.mark.parametrize("limit", [{"max_time": 0}, {"max_iter": 4}, {"max_evaluations": 3}])
def test_a_limit_leaves_a_bound_and_a_warning_with_the_gap(limit):
    with pytest.warns(tso.ConvergenceWarning, match="with a gap of"):
        fit = tso.solve(hard(), 20, COLD, **limit)
    assert 0 <= fit.lower_bound < tso.solve(hard(), 20, "omp").loss and 0.01 < fit.gap <= 1


def test_a_hopeless_problem_ends_at_the_default_limit():
    class Brief(tso.Exact):
        max_iter = 5

    with pytest.warns(tso.ConvergenceWarning, match="after 5 iterations with a gap of"):
        assert tso.solve(hard(), 20, Brief(heuristic=None)).status is tso.Status.MAX_ITER


class CtrlC(TorchFunctionMode):
    """Counts the calls of torch, and interrupts one of them."""

    def __init__(self, at=None):
        super().__init__()
        self.at, self.calls = at, 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.calls += 1
        if self.calls == self.at:
            raise KeyboardInterrupt
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("share", [0.1, 0.95])
def test_ctrl_c_inside_a_step_loses_no_node(share):
    objective, marks = tso.LeastSquares(X, y), []
    with pytest.warns(tso.ConvergenceWarning):
        before = tso.solve(objective, 4, COLD, max_iter=2)
        with CtrlC() as mode:
            tso.solve(objective, 4, COLD, max_iter=3, callback=lambda _: marks.append(mode.calls))
    at = marks[1] + int(share * (marks[2] - marks[1]))
    with CtrlC(at), pytest.raises(KeyboardInterrupt) as caught:
        tso.solve(objective, 4, COLD, callback=lambda _: None)
    fit = caught.value.result
    assert 0 < fit.lower_bound == before.lower_bound and fit.gap == before.gap > 0


def test_open_nodes_stop_growing_at_the_limit():
    def most(max_open):
        run, sizes = prepare(hard(), 6, tso.Exact(max_open=max_open, heuristic=None)), []
        run.finish(40, callback=lambda _: sizes.append(len(run.state.tree)))
        return max(sizes)

    assert most(16) < most(None) / 3


def test_the_bar_shows_the_gap(capsys):
    tso.solve(tso.LeastSquares(X, y), 4, "exact", progress=True)
    assert "gap=" in capsys.readouterr().err


def test_an_exact_fit_and_an_empty_problem_are_proved():
    assert tso.solve(tso.LeastSquares(X, X[:, 2] - X[:, 5]), 3, "exact").gap <= 1e-4
    assert tso.solve(tso.LeastSquares(0 * X, y, intercept=False), 3, "exact").gap == 0
    assert tso.solve(tso.Quadratic(X.T @ X, torch.zeros(12)), 3, COLD, init=X[0]).gap == 0
    assert tso.solve(tso.Logistic(X, y > 0, l2=0.1), tso.TopK(0, keep=[1]), COLD).gap <= 1e-7


@pytest.mark.parametrize(
    ("build", "constraint", "advice"),
    [
        (lambda: tso.Logistic(X, y > 0), 2, "set l2 > 0"),
        (lambda: tso.LeastSquares(X.repeat(1, 9), y), 8, "as many features as rows.*set l2 > 0"),
        (lambda: tso.Quantile(X, y, l2=1), 2, "nonsmooth.*Huber"),
        (lambda: tso.Tweedie(X, y.exp(), power=3, l2=1), 2, "not known to be convex"),
        (lambda: tso.Function(lambda w: w.square().sum(), X[0]), 2, "neither a linear model"),
        (lambda: tso.Quadratic(torch.ones(3, 3), [1, 2, 3]), 2, "no minimum.*ridge"),
        (lambda: tso.LeastSquares(X, y), tso.NM(1, 4), "TopK or whole Groups"),
        (lambda: tso.LeastSquares(X, y), tso.Groups(1, block=4, within=2), "whole Groups"),
        (lambda: tso.LeastSquares(X, y), tso.TopK(2, lower=0), "lower="),
        (lambda: tso.LeastSquares(X, y), tso.TopK(2, total=1), "total="),
    ],
)
def test_refusals_say_what_would_help(build, constraint, advice):
    with pytest.raises(ValueError, match=f"Exact cannot handle .*{advice}.*: use Auto"):
        tso.solve(build(), constraint, "exact")


@pytest.mark.parametrize("bad", [{"gap": -1}, {"gap": math.nan}, {"max_open": 0}, {"heuristic": 3}])
def test_bad_settings(bad):
    with pytest.raises((TypeError, ValueError), match=next(iter(bad))):
        tso.Exact(**bad)


@pytest.mark.parametrize(
    "build",
    [
        lambda X, y: tso.LeastSquares(X, y),
        lambda X, y: tso.LeastSquares(torch.cat([X, X[:, :1]], 1), y),
        lambda X, y: tso.Logistic(X, y > 0, l2=0.05),
    ],
)
def test_it_stays_on_the_device(build):
    with device_guard():
        expected = tso.solve(build(X, y), 2, COLD)
    with SimulatedDevice():
        fit = tso.solve(build(X.cuda(), y.cuda()), 2, COLD)
        assert fit.coef.is_cuda and fit.loss == pytest.approx(expected.loss)


def test_auto_reports_a_gap_only_where_it_has_a_proof():
    few = tso.LeastSquares(X[:, :8], y)
    fit = tso.solve(few, 2)
    assert (fit.gap, fit.lower_bound) == (0, fit.loss)
    assert fit.loss == pytest.approx(best_subset(lambda s: least_squares_loss(X, y, s), 8, 2)[0])
    assert tso.solve(tso.Logistic(X, y > 0, l2=0.1), 12).gap == 0
    twins = np.column_stack([X[:, :5], X[:, 0] + 1e-9 * y])
    for other in (
        tso.solve(few, 2, "omp"),
        tso.solve(few, 2, tso.Auto(effort=0)),
        tso.solve(few, tso.TopK(2, radius=0.1)),
        tso.solve(tso.LeastSquares(twins, y), 2),
        tso.solve(hard(), 10, tso.Auto(effort=0.1)),
    ):
        assert other.gap is None and other.lower_bound is None


@pytest.mark.parametrize(("rows", "l2"), [(60, 1e-3), (20, 0.0)], ids=["perspective", "classical"])
def test_the_nodes_of_least_squares_count_against_max_evaluations(rows, l2):
    data = tso.datasets.regression(rows, 28, 8, rho=0.9, snr=0.5)
    objective, exact = tso.LeastSquares(data.X, data.y, l2=l2), tso.Exact(heuristic=None)
    with pytest.warns(tso.ConvergenceWarning, match="gap"):
        fit = tso.solve(objective, 8, exact, max_evaluations=150)
    assert fit.status is tso.Status.MAX_EVALUATIONS and fit.n_evaluations <= 150
    assert fit.lower_bound <= tso.solve(objective, 8).loss
