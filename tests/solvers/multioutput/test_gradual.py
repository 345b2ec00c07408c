import itertools

import pytest
import torch

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.designs import standardized
from torchsparse_opt.solvers import Problem
from torchsparse_opt.solvers.multioutput import hessian, tiled
from torchsparse_opt.solvers.multioutput.gradual import Gradual

generator = torch.Generator().manual_seed(0)
X = torch.randn(200, 12, generator=generator, dtype=torch.float64)
X = (X + 0.7 * X.roll(1, 1) + 2) * torch.linspace(0.5, 3, 12)
ETA = (X - X.mean(0)) @ torch.randn(12, 4, generator=generator, dtype=torch.float64) / 4
OBJECTIVES = [
    (tso.Multinomial, ETA.softmax(1)),
    (tso.Logistic, ETA.sigmoid()),
    (tso.LeastSquares, ETA),
]


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind, y", OBJECTIVES)
def test_tiles_agree_with_the_objective(kind, y, intercept, held, monkeypatch):
    if not held:  # as for an X of more than 256 MB
        monkeypatch.setattr(standardized, "MAX_COPY_ENTRIES", 0)
        monkeypatch.setattr(tiled, "MAX_CACHED_ENTRIES", 0)
    tall = X.repeat(120, 1) + torch.linspace(0, 1, 24_000)[:, None]  # of two tiles
    options = {"l2": 0.1, "weights": torch.arange(24_000) % 7, "offset": tall[:, 0] / 9}
    objective = kind(tall, y.repeat(120, 1), intercept=intercept, **options)
    loss = tiled.Tiled(objective)
    for slots in (torch.arange(objective.size), torch.tensor([1, 12, 40])):  # dense, and sparse
        values = torch.linspace(-0.3, 0.3, len(slots), dtype=torch.float64)
        point = objective.at(loss.flat(loss.dense(slots, values)))
        value, gradient = loss.on(slots)(values)
        assert value == pytest.approx(point.value)
        torch.testing.assert_close(gradient, loss.matrix(point.gradient).flatten()[slots])
    rows, columns = torch.tensor([3, 23_999]), torch.tensor([0, loss.shape[1] - 1])
    expected = objective.design.columns(columns).T[rows]
    torch.testing.assert_close(loss.entries(rows, columns), expected)
    torch.testing.assert_close(loss.entries(rows)[:, columns], expected)


@pytest.mark.parametrize("chunk", [1, hessian.CHUNK_ENTRIES])
@pytest.mark.parametrize("kind, y", OBJECTIVES)
def test_the_blocks_give_the_costs_and_gains_of_the_exact_hessian(kind, y, chunk, monkeypatch):
    monkeypatch.setattr(hessian, "CHUNK_ENTRIES", chunk)
    monkeypatch.setattr(hessian, "DAMPING", 1e-9)
    objective = kind(X, y, l2=0.1)
    loss, slots = tiled.Tiled(objective), torch.tensor([0, 5, 12, 14, 18, 25, 38, 39, 51])
    values = torch.linspace(-0.3, 0.4, 9, dtype=torch.float64)
    point = objective.at(loss.flat(loss.dense(slots, values)))
    order = loss.matrix(torch.arange(objective.size)).flatten()
    H, blocks = point.hessian(order, order), hessian.SampledHessian(loss, slots, values)
    output = torch.arange(objective.size) // 13
    H *= output[:, None] == output  # the blocks leave out how a softmax couples its outputs
    inverse, close = H[slots][:, slots].pinverse(1e-12), {"rtol": 1e-4, "atol": 1e-6}
    torch.testing.assert_close(blocks.solve(H[slots][:, slots] @ values), values, **close)
    costs = values.square() / inverse.diagonal() / 2
    torch.testing.assert_close(blocks.removal_costs(values)[:2], costs[:2], **close)
    own = slots[:3]  # the slots of the first output
    schur = H[7, 7] - H[7, own] @ H[own][:, own].inverse() @ H[own, 7]
    torch.testing.assert_close(blocks.entry_gains()[0, 7], point.gradient[7] ** 2 / schur / 2)
    blocks.keep(slots != 5)
    expected = values - inverse[1] * values[1] / inverse[1, 1]
    torch.testing.assert_close(blocks.compensated(), expected, **close)


def test_a_priority_sample_keeps_the_heavy_rows_and_estimates_sums():
    weights = torch.rand(3, 5000, generator=generator)
    weights[:, 77] = 900
    rows, sampled = hessian.priority_sample(weights, 400)
    assert (sampled[rows == 77] == 900).all() and (rows == 77).sum() == 3
    torch.testing.assert_close(sampled.sum(1), weights.sum(1), rtol=0.1, atol=0)


def test_it_finds_the_enumerated_optimum_of_a_small_softmax():
    objective = tso.Multinomial(X[:, :4], ETA[:, :3].argmax(1), l2=1e-3)
    problem, losses = Problem(objective, tso.TopK(2)), []
    for support in itertools.combinations(range(12), 2):
        mask = torch.zeros(15, dtype=torch.bool).index_fill_(0, torch.tensor(support), True)
        losses.append(problem.refit(mask, objective.zeros()).value)
    assert tso.solve(objective, 2, Gradual()).loss == pytest.approx(min(losses), rel=1e-3)


def test_the_true_loss_rejects_a_stage_that_the_hessian_misleads(monkeypatch):
    objective = tso.Multinomial(X, ETA.softmax(1), l2=1e-3)

    def after_the_stages():
        seen = []
        tso.solve(objective, 30, Gradual(), callback=lambda at: seen.append(at.loss))
        return next(loss for loss in seen if loss != seen[0])

    expected = after_the_stages()
    monkeypatch.setattr(hessian.BlockHessian, "compensated", lambda h: -50 * h.values * h.kept)
    assert after_the_stages() < 1.05 * expected


def test_a_confident_head_of_many_classes_keeps_every_class():
    """Gains of g²/h are huge where a softmax is flat: trusting them empties whole classes."""
    centers = torch.randn(30, 40, generator=generator)
    y = torch.arange(900) % 30
    x = centers[y] + 0.7 * torch.randn(900, 40, generator=generator)
    x = torch.cat([x, 1e-32 * x[:, :1]], 1)  # as dead features of real networks are
    dense = torch.nn.functional.pad(3 * centers, (0, 1))
    fit = tso.solve(tso.Multinomial(x, y, l2=1e-3), 150, Gradual(), init=dense)
    assert fit.coef.any(1).all() and not fit.coef[:, -1].any()
    assert (fit.predict(x).argmax(1) == y).float().mean() > 0.97


@pytest.mark.parametrize(
    "constraint",
    [tso.TopK(0), tso.TopK(99), tso.TopK(2, keep=[5]), tso.Supports([[0, 1], [13, 26, 39]])],
    ids=repr,
)
def test_edge_budgets_from_a_sparse_start(constraint):
    objective = tso.Multinomial(X, ETA.softmax(1), l2=1e-3)
    fit = tso.solve(objective, constraint, Gradual(), init=torch.eye(4, 12) / 9, tol=1e-8)
    assert constraint.contains(fit.coef)
    assert fit.loss <= tso.solve(objective, constraint, "htp").loss + 1e-6


@pytest.mark.parametrize("constraint", [tso.TopK(8), tso.NM(1, 4), tso.Groups(3, dim=1)], ids=repr)
def test_it_ends_at_the_minimum_on_its_support(constraint):
    objective = tso.Multinomial(X, ETA.softmax(1), l2=1e-3)
    fit = tso.solve(objective, constraint, Gradual(), tol=1e-10)
    problem = Problem(objective, constraint)
    newton = problem.refit(problem.support(objective.encode(fit.coef)), objective.zeros())
    assert fit.converged and constraint.contains(fit.coef)
    assert fit.loss == pytest.approx(newton.value, rel=1e-6)


@pytest.mark.parametrize("init", [None, torch.ones(4, 12)])
def test_it_finds_planted_weights_whatever_their_units(init):
    W = torch.eye(12, dtype=torch.float64)[[0, 3, 7, 11]] / X.std(0)
    fit = tso.solve(tso.Logistic(X, (X @ W.T - 2).sigmoid()), 4, Gradual(), init=init, tol=1e-10)
    torch.testing.assert_close(fit.coef, W, atol=1e-3, rtol=0)


def test_a_run_that_is_cut_short_is_feasible_and_on_the_inputs_device(device):
    x, y = X.to(device, torch.float32), ETA.argmax(1).to(device)
    init = torch.ones(4, 12, device=device)
    with device_guard(), pytest.warns(tso.ConvergenceWarning):
        fit = tso.solve(tso.Multinomial(x, y, l2=0.1), 5, Gradual(), init=init, max_iter=2)
    assert len(fit.support) <= 5 and fit.coef.dtype == torch.float32


def test_refusals():
    with pytest.raises(ValueError, match="Gradual cannot handle bounds"):
        tso.solve(tso.LeastSquares(X, ETA), tso.TopK(2, lower=0), Gradual())
    with pytest.raises(ValueError, match="Gradual cannot handle a loss other than"):
        tso.solve(tso.Quadratic(X.T @ X, X[0]), 2, Gradual())
    with pytest.raises(ValueError, match="shrink must be above 1"):
        Gradual(shrink=1)
