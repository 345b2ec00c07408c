import itertools

import pytest
import torch

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.objectives.blocks import BlockQuadratic
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.multioutput.splitting import sparse_regression


def layer(outputs, p, rows=200, seed=0):
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(rows, p, generator=generator, dtype=torch.float64)
    X = X + 0.7 * X.roll(1, 1)
    return X, torch.randn(outputs, p, generator=generator, dtype=torch.float64)


def test_it_comes_close_to_the_enumerated_optimum():
    X, W = layer(30, 8)
    H = X.T @ X / len(X)
    b = W @ H
    supports = map(list, itertools.combinations(range(8), 3))
    losses = [-(b[:, S] @ H[S][:, S].inverse() * b[:, S]).sum(1) / 2 for S in supports]
    best = float(torch.stack(losses).amin(0).sum())
    fit = tso.solve(tso.Quadratic(H, b), tso.PerGroup(3, dim=0), ADMM(), init=W)
    assert fit.converged and best - 1e-9 <= fit.loss <= 0.98 * best


@pytest.mark.parametrize("outputs, p", [(3, 20), (150, 64)])  # refitted directly, and by CG
def test_it_recovers_a_sparse_layer_from_zero(outputs, p):
    X, W = layer(outputs, p)
    W = tso.NM(1, 4).project(W + W.sign())
    fit = tso.solve(tso.LeastSquares(X + 5, X @ W.T), tso.NM(1, 4), ADMM(), tol=1e-8)
    torch.testing.assert_close(fit.coef, W, atol=1e-3, rtol=0)
    torch.testing.assert_close(fit.intercept, -5 * W.sum(1), atol=1e-2, rtol=0)


def test_bounds_are_part_of_the_selection():
    objective = tso.Quadratic(torch.eye(4), torch.tensor([-5.0, 3, 2, 1]))
    assert tso.solve(objective, tso.TopK(2, lower=0), ADMM()).coef.tolist() == pytest.approx(
        [0, 3, 2, 0]
    )


def test_every_iterate_is_feasible_and_on_the_inputs_device(device):
    X, W = (x.to(device, torch.float32) for x in layer(6, 8))
    constraint, seen = tso.Groups(3, dim=1, radius=2.0), []
    with device_guard():
        fit = tso.solve(
            tso.Quadratic(X.T @ X, W @ X.T @ X), constraint, ADMM(), callback=seen.append
        )
    assert seen and all(constraint.contains(it.coef) for it in seen)
    assert fit.coef.dtype == torch.float32 and fit.coef.device.type == device.type


@pytest.mark.parametrize("solver", [ADMM(), None])
def test_groups_of_outputs_with_matrices_of_their_own(solver):
    (A, V), (B, W) = layer(2, 6), layer(2, 6, seed=1)
    H, weights = torch.stack([A.T @ A, 9 * B.T @ B]), torch.stack([V, W])
    objective = BlockQuadratic(H, weights @ H, torch.Size([4, 2, 3]))
    torch.testing.assert_close(tso.solve(objective, 24, solver).coef, weights.view(4, 2, 3))


def test_refusals():
    X, _ = layer(1, 4)
    with pytest.raises(ValueError, match="ADMM cannot handle a loss other than"):
        tso.solve(tso.Logistic(X, X[:, 0] > 0), 2, ADMM())
    with pytest.raises(ValueError, match="positive semi-definite"):
        tso.solve(tso.Quadratic([[1.0, 2], [2, 1]], [1.0, 1]), 1, ADMM())
    with pytest.raises(ValueError, match="rounds"):
        ADMM(rounds=0)


@pytest.mark.parametrize("outputs, p, rounds", [(1, 90, 20), (30, 12, 20), (30, 12, 80)])
def test_the_lean_rounds_solve_the_ridge_regression_on_their_support(outputs, p, rounds):
    X, W = layer(outputs, p, rows=900)
    H, pull = X.T @ X / X.square().sum(0).mean(), W.roll(1, 1) / 9
    mask, ridge = torch.arange(p) % 3 > 0, torch.full((1,), 0.2, dtype=torch.float64)
    found = sparse_regression(
        H[None].clone, W[None], pull[None], lambda x: mask.expand_as(x), rounds, ridge=ridge
    )
    H = H + 0.2 * torch.eye(p)
    expected = torch.linalg.solve(H[mask][:, mask], (W @ H + pull)[:, mask].T).T
    torch.testing.assert_close(found[0][:, mask], expected, atol=2e-3, rtol=0)
    assert not found[0][:, ~mask].any()
