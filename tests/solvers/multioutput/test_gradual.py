import pytest
import torch

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.designs import standardized
from torchsparse_opt.objectives.glm import tiled
from torchsparse_opt.solvers import Problem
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


@pytest.mark.parametrize("small", [0, standardized.SMALL])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind, y", OBJECTIVES)
def test_tiles_agree_with_the_objective(kind, y, intercept, small, monkeypatch):
    monkeypatch.setattr(tiled, "TILE", 1000)
    monkeypatch.setattr(standardized, "SMALL", small)
    weights = torch.arange(200) % 3
    objective = kind(X, y, intercept=intercept, l2=0.1, weights=weights, offset=X[:, 0] / 9)
    point = objective.at(torch.linspace(-0.3, 0.3, objective.size, dtype=torch.float64))
    value, gradient = tiled.Tiled(objective).on(torch.arange(objective.size))(point.x)
    assert value == pytest.approx(point.value)
    torch.testing.assert_close(gradient, point.gradient)
    gradient, curvature, _ = tiled.Tiled(objective).derivatives(point.x)
    torch.testing.assert_close(gradient, point.gradient)
    H, own = point.hessian(), 48  # the intercept of coefficient 0
    expected = H[0, 0] - H[0, own] ** 2 / H[own, own] if intercept else H[0, 0]
    assert float(curvature[0]) == pytest.approx(float(expected), rel=1e-2)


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
