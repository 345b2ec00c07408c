import itertools

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn

import torchsparse_opt as tso
from tests.simulated_device import SimulatedDevice
from torchsparse_opt.solvers import Problem
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.multioutput.gradual import Gradual
from torchsparse_opt.solvers.routes import choose_route

QUICK = tso.Auto(effort=0)


def planted(n, p, outputs, each, rho=0.95):
    X = tso.datasets.regression(n, p, 1, rho=rho, seed=0).X.double()
    generator = torch.Generator().manual_seed(1)
    mask = torch.rand(outputs, p, generator=generator).argsort(1) < each
    W = (1 + torch.rand(outputs, p, generator=generator, dtype=X.dtype)) * mask
    W *= torch.randn(outputs, p, generator=generator).sign()
    return X, W, X @ W.T + 0.01 * torch.randn(n, outputs, generator=generator, dtype=X.dtype)


def loss_on(X, Y, mask):
    """That of least squares without an intercept, by numpy."""
    fits = (X[:, own] @ np.linalg.lstsq(X[:, own], y)[0] for y, own in zip(Y.T, mask, strict=True))
    return sum(float((fit - y).square().mean()) / 2 for fit, y in zip(fits, Y.T, strict=True))


def test_on_an_accelerator_one_output_takes_the_route_of_fewer_kernels(device):
    X = torch.randn(20_000, 200, generator=torch.Generator().manual_seed(0)).to(device)
    route = choose_route(Problem(tso.LeastSquares(X, X.sum(1)), tso.TopK(100)), 1.0)
    assert (route.solver is None) == (device.type != "cpu")


def test_the_route_follows_the_work():
    X, _, Y = planted(400, 60, 20, 5)
    squares, classes = tso.LeastSquares(X, Y), tso.Multinomial(X, Y.argmax(1), l2=0.1)

    def route(objective, constraint, effort=1.0):
        return choose_route(Problem(objective, constraint), effort)

    assert route(squares, tso.TopK(20)).solver is route(classes, tso.TopK(20)).solver is None
    assert route(squares, tso.TopK(600), effort=3).solver == ADMM(effort=3)
    assert route(classes, tso.TopK(900)).solver == Gradual()
    assert route(squares, tso.PerGroup(3, dim=0)).checked
    assert route(squares, tso.PerGroup(1, dim=0, shared=9))[:2] == (ADMM(), True)
    wide = sparse.random(400, 200_000, 1e-4, "csr", random_state=np.random.default_rng(0))
    assert route(tso.LeastSquares(wide, Y), tso.TopK(2000))[:3] == (None, True, False)
    banded = sparse.diags([1.0, 0.5], [0, 1], (12_000, 12_000), "csr")
    assert route(tso.LeastSquares(banded, np.arange(12e3)), tso.TopK(4000)).solver is None


def test_a_small_support_of_a_tall_design_needs_no_gram_matrix_of_all_columns():
    X, _, Y = planted(100_000, 100, 1, 5)
    assert choose_route(Problem(tso.LeastSquares(X, Y[:, 0]), tso.TopK(10)), 1).solver is None


@pytest.mark.parametrize("outputs", [2, 5, 12, 60])
def test_correlated_outputs_reach_the_planted_fit_on_either_side_of_a_change(outputs):
    X, W, Y = planted(150, 50, outputs, 20)
    fit = tso.solve(tso.LeastSquares(X, Y, intercept=False), 20 * outputs, QUICK)
    assert fit.converged and fit.loss <= 1.01 * loss_on(X, Y, W != 0)
    assert fit.loss == pytest.approx(loss_on(X, Y, fit.coef != 0), rel=1e-7)


def test_shared_features_of_many_outputs_are_the_enumerated_best():
    X, _, Y = planted(60, 9, 80, 5, rho=0.8)
    sets = [list(columns) for columns in itertools.combinations(range(9), 3)]
    best = min(np.linalg.lstsq(X[:, columns], Y)[1].sum() for columns in sets) / 120
    fit = tso.solve(tso.LeastSquares(X, Y, intercept=False), tso.Groups(3, dim=1))
    assert fit.loss == pytest.approx(best)


@pytest.mark.parametrize("l2", [0.0, 1e-4])
def test_a_softmax_ends_at_the_minimum_on_its_support_and_fills_its_budget(l2):
    X, _, Y = planted(300, 30, 12, 5, rho=0.7)
    objective = tso.Multinomial(X, (Y / Y.std()).softmax(1), l2=l2)
    budget = tso.PerGroup(4, dim=0, shared=10)
    fit, problem = tso.solve(objective, budget, Gradual(effort=0)), Problem(objective, budget)
    newton = problem.refit(problem.support(objective.encode(fit.coef)), objective.zeros())
    assert fit.loss == pytest.approx(newton.value, rel=1e-8)
    assert (fit.coef.count_nonzero(1) == 4).all() and fit.coef.any(0).sum() == 10


def test_bounds_hold_on_the_route_of_admm():
    X, W, _ = planted(150, 40, 40, 15, rho=0.5)
    objective, budget = tso.LeastSquares(X, X @ W.abs().T), tso.TopK(600, lower=0)
    assert isinstance(choose_route(Problem(objective, budget), 1).solver, ADMM)
    torch.testing.assert_close(tso.solve(objective, budget).coef, W.abs(), atol=1e-5, rtol=0)


def test_a_head_and_a_path_get_the_fit_of_solve():
    X, W, Y = planted(150, 40, 20, 15)
    objective, head = tso.LeastSquares(X, Y), nn.Linear(40, 20, dtype=X.dtype)
    fit = tso.solve(objective, 300, QUICK)
    tso.prune.head(head, "", [(X, Y)], 300, loss="mse", l2=0.0)
    torch.testing.assert_close(head.weight.detach(), fit.coef)
    torch.testing.assert_close(tso.path(objective, [150, 300])[300].coef, fit.coef)
    assert torch.equal(fit.coef != 0, W != 0)


def test_absurd_sizes_are_refused_before_they_are_allocated():
    wide, rows = sparse.random(9, 10**5, 1e-4, "csr", random_state=0), torch.zeros(12_000, 1)
    with SimulatedDevice(memory=10**8):
        with pytest.raises(MemoryError, match=r"the coefficients \(500×100000\)"):
            tso.LeastSquares(wide, torch.zeros(9, 500), device="cuda")
        with pytest.raises(MemoryError, match="merge neighbouring classes"):
            tso.Ordinal(rows.cuda(), torch.arange(12_000) // 2)
        with pytest.raises(MemoryError, match="the head's outputs"):
            tso.prune.head(nn.Linear(1, 1500).cuda(), "", rows.cuda().split(1000), 5, loss="mse")
