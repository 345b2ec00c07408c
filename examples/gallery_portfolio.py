"""Track an index of ten assets with three of them: long only, and at most 36% in each."""

import itertools

import numpy as np
import pandas as pd
from scipy.optimize import minimize

import torchsparse_opt as tso

rng = np.random.default_rng(0)
days, names, k, cap = 500, list("ABCDEFGHIJ"), 3, 0.36
common = rng.normal(size=(days, 3)) @ rng.normal(0.5, 0.5, (3, len(names)))
returns = pd.DataFrame(common + rng.normal(size=common.shape), columns=names)
index = returns.mean(axis=1)

tracking = tso.LeastSquares(returns, index, intercept=False)
fit = tso.solve(tracking, tso.TopK(k, lower=0, upper=cap, total=1))
print(fit.summary())


def least_loss(assets: tuple[str, ...]) -> float:
    """That of the best weights for these assets, by a general solver."""
    X, y = returns[list(assets)].to_numpy(), index.to_numpy()
    invested = {"type": "eq", "fun": lambda w: w.sum() - 1}
    options = {"bounds": [(0, cap)] * k, "constraints": invested, "tol": 1e-12}
    return minimize(lambda w: np.mean((X @ w - y) ** 2) / 2, np.ones(k) / k, **options).fun


least = min(map(least_loss, itertools.combinations(names, k)))
print(f"by enumeration {least:.6g}")
assert abs(fit.loss - least) < 1e-8
