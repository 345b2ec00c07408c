"""The Hessian of a nonsmooth function, from differences of its gradient."""

import pytest
import torch

import torchsparse_opt as tso
from torchsparse_opt.solvers.auto.secant import SecantPoint


@pytest.mark.parametrize("seed", range(4))
def test_at_a_median_regression_it_has_the_shape_of_the_gram_matrix(seed):
    """The fit lies on twelve kinks. Steps to one side alone are off by 0.5 to 0.8."""
    data = tso.datasets.regression(100, 12, 12, rho=0.5, snr=5, seed=seed)
    X, y = data.X, data.y
    coef = tso.solve(tso.Quantile(X, y, intercept=False), 12).coef
    point = tso.Function(lambda w: (y - X @ w).abs().mean(), coef).at(coef)
    H = SecantPoint(point, X.square().mean(0) / point.value, point.value).hessian()
    gram = X.T @ X
    assert (H / H.norm() - gram / gram.norm()).norm() < 0.42


@pytest.mark.parametrize("side", [1, -1])
def test_at_the_edge_of_the_domain_the_side_within_it_serves(side):
    x = torch.zeros(1, dtype=torch.float64)
    function = tso.Function(lambda w: (1.5 * w * w + 0 * (side * w + 1e-9).sqrt()).sum(), x)
    H = SecantPoint(function.at(x), torch.ones_like(x), 1.0).hessian()
    assert float(H) == pytest.approx(3)
