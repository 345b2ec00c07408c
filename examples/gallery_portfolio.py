"""A long-only portfolio of least variance that holds at most four of twenty assets.

Minimising ½wᵀΣw − Σᵢwᵢ over w ≥ 0, then scaling w to sum to 1, gives the least variance among
fully invested portfolios. So no equality constraint is needed.
"""

import itertools

import torch

import torchsparse_opt as tso

torch.manual_seed(0)
days, assets, k = 500, 20, 4
exposures = 0.5 + torch.randn(3, assets) / 2
returns = torch.randn(days, 3) @ exposures + torch.randn(days, assets) * (0.5 + torch.rand(assets))
covariance = returns.double().T.cov()

fit = tso.solve(tso.Quadratic(covariance, torch.ones(assets)), tso.TopK(k, lower=0))
weights = fit.coef / fit.coef.sum()
variance = weights @ covariance @ weights


def least_variance(size: int) -> float:
    """By trying every set of this many assets whose best weights are all positive."""
    sets = torch.tensor(list(itertools.combinations(range(assets), size)))
    best = covariance[sets[:, :, None], sets[:, None, :]].inverse().sum(2)
    return float(1 / best[(best > 0).all(1)].sum(1).max())


least = min(least_variance(size) for size in range(1, k + 1))
print("holdings:", {asset: round(float(weights[asset]), 3) for asset in fit.support.tolist()})
print(f"variance {variance:.6f}; by enumeration {least:.6f}")
assert abs(variance - least) < 1e-9
