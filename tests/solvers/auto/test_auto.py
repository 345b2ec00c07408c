from functools import partial
from itertools import combinations, product

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import nnls
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import torchsparse_opt as tso
from tests.enumeration import best_subset, least_squares_loss, logistic_loss
from tests.guards import device_guard
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.solve import prepare

QUICK = tso.Auto(effort=0.3)


def hard(seed, n=30, p=12, k=4):
    data = tso.datasets.regression(n, p, k, rho=0.9, snr=2, seed=seed)
    return data.X, data.y


@pytest.mark.parametrize("seed", range(6))
def test_finds_the_best_subset_of_correlated_columns(seed, device):
    X, y = hard(seed)
    loss, support = best_subset(partial(least_squares_loss, X, y), 12, 4)
    fit = tso.solve(tso.LeastSquares(X.to(device), y), 4, QUICK)
    assert fit.support.tolist() == list(support)
    assert fit.loss == pytest.approx(loss, rel=1e-10)


@pytest.mark.parametrize("seed", range(2))
def test_finds_the_best_subset_for_logistic_loss(seed, device):
    X, y = hard(seed, n=40, p=9, k=3)
    loss, support = best_subset(partial(logistic_loss, X, y > 0, l2=1e-3), 9, 3)
    fit = tso.solve(tso.Logistic(X.to(device), y > 0, l2=1e-3), 3, QUICK)
    assert fit.support.tolist() == list(support)
    assert fit.loss == pytest.approx(loss, rel=1e-7)


def test_a_quadratic_and_a_function_reach_the_least_squares_answer():
    X, y = hard(0)
    X, y = X - X.mean(0), y - y.mean()
    expected = tso.solve(tso.LeastSquares(X, y), 4, QUICK).coef
    for objective in (
        tso.Quadratic(X.T @ X, X.T @ y),
        tso.Function(lambda b: (X @ b - y).square().mean(), X[0]),
    ):
        torch.testing.assert_close(tso.solve(objective, 4, QUICK).coef, expected)


@pytest.mark.parametrize("seed", range(2))
def test_finds_the_best_groups_of_uneven_size(seed):
    X, y = hard(seed, p=14)
    labels = np.array([0, 1, 1, 2, 3, 3, 3, 4, 2, 5, 5, 6, 0, 0])
    supports = [np.isin(labels, pair).nonzero()[0] for pair in combinations(range(7), 2)]
    fit = tso.solve(tso.LeastSquares(X, y), tso.Groups(2, labels=labels), QUICK)
    assert fit.loss == pytest.approx(min(least_squares_loss(X, y, s) for s in supports))


def test_finds_the_best_entry_of_each_group():
    X, y = hard(1)
    supports = product(range(4), range(4, 8), range(8, 12))
    fit = tso.solve(tso.LeastSquares(X, y), tso.NM(1, 4), QUICK)
    assert fit.loss == pytest.approx(min(least_squares_loss(X, y, s) for s in supports))


def test_finds_the_best_subtree():
    X, y = hard(2)
    tree = tso.Tree(4, [-1] + [(node - 1) // 2 for node in range(1, 12)])
    rooted = [s for s in combinations(range(12), 4) if all((i - 1) // 2 in s for i in s if i)]
    fit = tso.solve(tso.LeastSquares(X, y), tree, QUICK)
    assert fit.loss == pytest.approx(min(least_squares_loss(X, y, s) for s in rooted))


def test_finds_the_best_non_negative_subset():
    X, y = hard(3)
    loss, _ = best_subset(lambda s: nnls(X[:, s].numpy(), y.numpy())[1] ** 2 / 60, 12, 3)
    fit = tso.solve(tso.LeastSquares(X, y, intercept=False), tso.TopK(3, lower=0), QUICK)
    assert fit.loss == pytest.approx(loss)


def test_finds_the_best_features_for_several_outputs():
    X, y = hard(4)
    Y = torch.stack([y, y.flip(0), X[:, 0] - y], 1)
    loss, _ = best_subset(partial(least_squares_loss, X, Y), 12, 3)
    fit = tso.solve(tso.LeastSquares(X, Y), tso.Groups(3, dim=1), QUICK)
    assert fit.loss == pytest.approx(loss)


@pytest.mark.parametrize(
    "constraint",
    [
        tso.NM(1, 3),
        tso.NM(1, 3, keep=[0, 1, 2, 7]),
        tso.PerGroup([1, 0, 3], labels=[0, 1, 2] * 4),
        tso.Groups(2, block=4, within=2),
        tso.Tree(5, [-1, 0, 0, 1, 1, 2, 2, 3, 4, 5, 6, -1], keep=[4]),
        tso.Supports([[0, 5, 9], [], [1, 2], [3, 4, 7, 11], [6, 8, 10]]),
    ],
    ids=repr,
)
@pytest.mark.parametrize("seed", range(3))
def test_the_few_supports_of_a_structured_budget_are_all_tried(constraint, seed, device):
    X, y = hard(seed, 30, 12, 6)
    kept = [] if constraint.keep is None else constraint.keep.tolist()
    listed = constraint.maximal_supports((12,), 1000)
    best = min(least_squares_loss(X, y, sorted({*kept, *support})) for support in listed)
    fit = tso.solve(tso.LeastSquares(X.to(device), y.to(device)), constraint)
    assert fit.loss == pytest.approx(best)
    assert fit.gap == 0


def test_a_few_listed_sets_among_many_columns_are_all_tried():
    X, y = hard(0, 300, 5000, 10)
    X[:, 4999] = X[:, 4998] + (y - y.mean()) / 1000  # neither shows in the gradient
    sets = [range(start, start + 8) for start in range(0, 400, 8)]
    fit = tso.solve(tso.LeastSquares(X, y), tso.Supports([*sets, [4998, 4999]]))
    assert fit.support.tolist() == [4998, 4999]


def test_the_search_reaches_what_swaps_alone_miss():
    losses = np.array(
        [
            [tso.solve(tso.LeastSquares(*hard(seed, 40, 60, 8)), 8, s).loss for s in pair]
            for seed, pair in enumerate([(tso.Auto(effort=0), QUICK)] * 5)
        ]
    )
    assert (losses[:, 1] <= losses[:, 0] * (1 + 1e-12)).all()
    assert (losses[:, 1] < 0.99 * losses[:, 0]).any()


@pytest.mark.parametrize("seed", [35, 42, 45])  # about one draw in fifteen is of this kind
def test_a_support_filled_by_chance_is_searched_though_no_swap_comes_close(seed):
    data = tso.datasets.regression(200, 1200, 14, rho=0.3, snr=3, seed=seed)
    objective = tso.LeastSquares(data.X, data.y)
    assert tso.solve(objective, 20).loss < tso.solve(objective, 20, tso.Auto(effort=0)).loss / 1.02


def test_a_clear_cut_problem_reads_few_columns_beyond_its_support():
    n, k = 1000, 100
    data = tso.datasets.regression(n, 3000, k, rho=0, snr=100, seed=0)
    objective = tso.LeastSquares(data.X, data.y)
    with FlopCounterMode(display=False) as counter:
        tso.solve(objective, k)
    assert counter.get_total_flops() < 11 * (2 * n * k * k)  # with k new columns a pass, 13


def test_a_clear_cut_problem_takes_a_few_passes():
    data = tso.datasets.regression(600, 4000, 20, rho=0.5, snr=50, seed=0)
    objective, passes = tso.LeastSquares(data.X, data.y), []

    class Passes(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            whole = any(torch.is_tensor(x) and x.numel() == data.X.numel() for x in args)
            passes.extend(
                [func] * (whole and func.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.mv))
            )
            return func(*args, **(kwargs or {}))

    with Passes():
        assert torch.equal(tso.solve(objective, 20).support, data.support)
    assert 1 <= len(passes) <= 4


@pytest.mark.parametrize("weighted", [False, True])
def test_a_tall_problem_is_screened_on_a_sample_of_rows(weighted):
    data = tso.datasets.regression(40_000, 150, 6, rho=0.9, snr=1, seed=0)
    weights = torch.arange(40_000) % 5 if weighted else None
    objective = tso.LeastSquares(data.X, data.y, weights=weights)
    point = objective.at(objective.zeros())
    torch.testing.assert_close(point.sketch, point.hessian(), atol=0.15, rtol=0)
    assert torch.equal(tso.solve(objective, 6).support, data.support)


def test_supports_too_large_to_factor_go_matrix_free():
    generator, k = torch.Generator().manual_seed(0), 4000
    scales, coef = 1 + torch.rand(2, 30 * k, generator=generator, dtype=torch.float64)
    coef[k:] = 0
    X = scipy.sparse.diags_array(
        [scales[: 3 * k].numpy(), 0.2], offsets=[0, 1], shape=(3 * k, 30 * k)
    )
    fit = tso.solve(tso.LeastSquares(X.tocsr(), X @ coef.numpy()), k, tso.Auto(effort=0))
    torch.testing.assert_close(fit.coef, coef, atol=1e-5, rtol=0)


def test_a_large_layer_starts_from_admm_and_ends_stationary():
    X, _ = hard(0, n=200, p=64)
    W = torch.randn(64, 64, generator=torch.Generator().manual_seed(0), dtype=X.dtype)
    layer = tso.Quadratic(X.T @ X, W @ X.T @ X)
    fit = tso.solve(layer, tso.NM(2, 4))
    assert fit.loss <= tso.solve(layer, tso.NM(2, 4), ADMM()).loss
    gradient = (fit.coef - W) @ X.T @ X
    assert gradient[fit.coef != 0].norm() < 1e-6 * gradient.norm()


@pytest.mark.parametrize("rho", [0.9, 0.97])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_thousands_of_correlated_coefficients_are_recovered(rho, dtype):
    X = tso.datasets.regression(300, 120, 1, rho=rho, seed=1, dtype=dtype).X
    W = torch.randn(40, 120, dtype=dtype) * (torch.rand(40, 120) < 0.4)
    noise = 0.01 * torch.randn(300, 40, dtype=dtype)
    fit = tso.solve(tso.LeastSquares(X, X @ W.T + noise), int(W.count_nonzero()))
    assert fit.converged and fit.loss < noise.square().sum() / 600  # the loss of W


def test_a_dense_start_is_trimmed_by_cost_and_not_by_magnitude():
    X, noise = hard(0, n=60, p=8)
    y = 3 * X[:, 0] - 3 * X[:, 3] + 0.1 * noise
    X[:, 7] = (
        X[:, 6] + 1e-4 * X[:, 7] + 1e-4 * noise
    )  # near-twins get huge coefficients of no worth
    objective = tso.LeastSquares(X, y)
    dense = tso.solve(objective, 8)
    assert set(dense.coef.abs().topk(2).indices.tolist()) == {6, 7}
    run = prepare(objective, 2, init=dense)
    while run.state is None or run.state.dense is not None:
        run.advance()
    assert run.result().support.tolist() == [0, 3]


def test_a_noiseless_fit_keeps_no_rounding_error_in_its_support():
    data = tso.datasets.sensing(40, 80, 4, seed=0)
    fit = tso.solve(tso.LeastSquares(data.X, data.y, intercept=False), 9)
    assert torch.equal(fit.support, data.support)


@pytest.mark.parametrize("constraint", [tso.TopK(2), tso.TopK(2, lower=0)])
def test_a_loss_without_curvature(constraint):
    X, _ = hard(0, n=40, p=6)
    coef = torch.tensor([0, 2.0, 0, 0, 1.0, 0], dtype=X.dtype)
    objective = tso.Function(lambda b: (X @ (b - coef)).abs().mean(), coef)
    fit = tso.solve(objective, constraint, tso.Auto(effort=0.1))
    torch.testing.assert_close(fit.coef, coef, atol=1e-3, rtol=0)


def test_a_function_of_near_twin_columns_slides_its_kinks():
    t = torch.linspace(0, 1, 120, dtype=torch.float64)
    hinges = (t[:, None] - t[:-1]).clamp(min=0)
    y = 3 * hinges[:, 30] - 5 * hinges[:, 55] + 4 * hinges[:, 95]
    fit = tso.solve(tso.Function(lambda b: (hinges @ b - y).square().mean(), t[1:]), 3, QUICK)
    assert fit.support.tolist() == [30, 55, 95]


def test_gross_outliers_do_not_hide_the_gains():
    data = tso.datasets.regression(200, 12, 3, snr=10, seed=0)
    objective = tso.Huber(data.X, data.y + 1e4 * (torch.arange(200) % 10 == 0), delta=0.05)
    assert torch.equal(tso.solve(objective, 3, tso.Auto(effort=0)).support, data.support)


def test_a_probe_copes_with_residuals_far_beyond_hubers_delta():
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(60, 8, generator=generator)
    objective = tso.Huber(X, 3 * X[:, 1] - 2 * X[:, 5] + torch.randn(60, generator=generator) / 10)
    assert tso.path(objective, range(5))[2].support.tolist() == [1, 5]


@pytest.mark.parametrize("kind", [tso.LeastSquares, tso.Huber])
def test_a_huge_mean_of_y_changes_only_the_intercept(kind):
    data = tso.datasets.regression(60, 8, 2, snr=50, seed=0)
    plain, far = (tso.path(kind(data.X, data.y + mean), range(4))[2] for mean in (0, 1e9))
    torch.testing.assert_close(far.coef, plain.coef, atol=1e-5, rtol=0)
    assert torch.equal(tso.solve(kind(data.X, data.y + 1e9), 2, QUICK).support, data.support)


def test_a_non_convex_loss():
    target = torch.tensor([0.1, 3.0, -0.2, -2.0], dtype=torch.float64)
    objective = tso.Function(lambda b: (1 + (b - target).square()).log().sum(), target)
    fit = tso.solve(objective, 2, tso.Auto(effort=0.3))
    torch.testing.assert_close(fit.coef, target * (target.abs() > 1))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_creates_no_tensor_without_a_device(dtype):
    X, y = hard(0)
    X = X.to(dtype)
    with device_guard():
        for objective in (tso.LeastSquares(X, y), tso.Logistic(X, y > 0, l2=0.01)):
            for constraint in (3, tso.Groups(1, block=3), tso.TopK(3, lower=0)):
                assert tso.solve(objective, constraint, tso.Auto(0.05)).coef.dtype == dtype


@pytest.mark.parametrize("effort", [-1, float("nan"), "high"])
def test_refuses_a_bad_effort(effort):
    with pytest.raises((TypeError, ValueError), match="effort"):
        tso.Auto(effort=effort)


@pytest.mark.parametrize("seed", range(4))
def test_of_duplicated_columns_the_first_is_used(seed):
    data = tso.datasets.regression(100, 40, 3, snr=100, seed=seed)
    X = torch.cat([data.X, 3 * data.X, -data.X / 7], 1)
    assert torch.equal(tso.solve(tso.LeastSquares(X, data.y), 3).support, data.support)


def test_a_concave_function_within_a_radius_reaches_the_best_principal_submatrix():
    """Its model is flat along the point itself, and ranks the supports poorly."""
    generator = torch.Generator().manual_seed(0)
    normal = partial(torch.randn, generator=generator, dtype=torch.float64)
    S = torch.corrcoef(normal(13, 5) @ normal(5, 60) + normal(13, 60, dtype=torch.float32))
    best = max(torch.linalg.eigvalsh(S[c][:, c])[-1] for c in map(list, combinations(range(13), 4)))
    function, first = tso.Function(lambda w: -w @ S @ w, S[0]), torch.linalg.eigh(S)[1][:, -1]
    assert -tso.solve(function, tso.TopK(4, radius=1), init=first).loss == pytest.approx(best)
