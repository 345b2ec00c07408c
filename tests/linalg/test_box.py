"""Batches of quadratic programs within a radius, against scipy."""

import numpy as np
import pytest
import torch
from scipy import optimize

from torchsparse_opt.linalg.box import solve_in_ball


@pytest.mark.parametrize(("lower", "upper"), [(-np.inf, np.inf), (0.0, np.inf), (-0.03, 0.03)])
@pytest.mark.parametrize("radius", [0.05, 0.5, 100.0])
def test_minimisers_within_a_radius_that_spares_the_first_coordinate(radius, lower, upper):
    rng = np.random.default_rng(0)
    A = torch.tensor(rng.normal(size=(8, 12, 5)))
    H, b = A.mT @ A, torch.tensor(3 * rng.normal(size=(8, 5)))
    metric = torch.tensor(10 ** rng.uniform(-1, 1, (8, 5)) * [0, 1, 1, 1, 1])
    sides = torch.full_like(b, lower), torch.full_like(b, upper)
    found = solve_in_ball(H, b, metric, radius, sides if lower > -np.inf else None)
    for x, Q, c, weights in zip(*(part.numpy() for part in (found, H, b, metric)), strict=True):
        best = optimize.minimize(
            lambda z, Q=Q, c=c: z @ Q @ z / 2 - c @ z,
            np.zeros(5),
            bounds=[(lower, upper)] * 5,
            constraints={"type": "ineq", "fun": lambda z, w=weights: 1 - w @ z**2 / radius**2},
            tol=1e-12,
        )
        assert weights @ x**2 <= radius**2 * (1 + 1e-12) and (x >= lower).all()
        assert x @ Q @ x / 2 - c @ x == pytest.approx(best.fun, abs=1e-6)
