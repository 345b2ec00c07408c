"""A sparse precision matrix: find the edges of a Gaussian graphical model."""

import math

import torch

import torchsparse_opt as tso

torch.manual_seed(0)
n, p = 1000, 10
truth = torch.eye(p, dtype=torch.float64)
truth += 0.4 * (torch.ones(p - 1).diag(1) + torch.ones(p - 1).diag(-1))  # a chain: p − 1 edges
samples = torch.distributions.MultivariateNormal(0 * truth[0], precision_matrix=truth).sample((n,))
covariance = samples.T.cov()

rows, cols = torch.triu_indices(p, p)  # the parameters are the upper triangle
diagonal = rows == cols


def symmetric(upper: torch.Tensor) -> torch.Tensor:
    matrix = upper.new_zeros(p, p).index_put((rows, cols), upper)
    return matrix + matrix.triu(1).T


def loss(upper: torch.Tensor) -> torch.Tensor:
    """The negative log-likelihood; infinite unless the matrix is positive definite."""
    precision = symmetric(upper)
    factor, failed = torch.linalg.cholesky_ex(precision)
    value = (covariance * precision).sum() / 2 - factor.diagonal().log().sum()
    return torch.where(failed == 0, value, math.inf)


identity = diagonal.double()  # zero is outside the domain, so start here
fit = tso.solve(tso.Function(loss, identity), tso.TopK(p - 1, keep=diagonal), init=identity)

precision = symmetric(fit.coef)
print("edges:", precision.triu(1).nonzero().tolist())
print(f"greatest error: {(precision - truth).abs().max():.3f}")
assert torch.equal(precision != 0, truth != 0)
