"""Bounds and a radius, in search coordinates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

BOUNDARY_RTOL = 1e-6  # a fit within this relative distance of the radius is on the boundary
LOOSE_BOUNDARY_RTOL = 1e-2  # that distance for a loose fit, such as of a nonsmooth loss


@dataclass(frozen=True)
class Region:
    """The x with lower ≤ x ≤ upper and Σⱼ metricⱼ·xⱼ² ≤ radius²."""

    lower: Tensor
    upper: Tensor
    metric: Tensor
    radius: float | None

    def restrict(self, indices: Tensor) -> Region:
        return Region(self.lower[indices], self.upper[indices], self.metric[indices], self.radius)

    def clamp(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)

    def contains(self, x: Tensor) -> bool:
        return torch.equal(self.project(x), x)

    def norm(self, x: Tensor) -> float:
        return float((self.metric * x) @ x) ** 0.5

    def pinned(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The mask of coordinates at an active bound, which the gradient pushes them against."""
        return ((x <= self.lower) & (gradient >= 0)) | ((x >= self.upper) & (gradient <= 0))

    def ridge(self, x: Tensor, gradient: Tensor, loose: bool = False) -> Tensor:
        """The ridge that has the effect of the radius at this point; 0 inside the ball."""
        assert self.radius is not None
        moving = x.masked_fill(self.pinned(x, gradient) | (self.metric == 0), 0.0)
        multiplier = -(gradient @ moving) / ((self.metric * moving) @ moving)
        slack = LOOSE_BOUNDARY_RTOL if loose else BOUNDARY_RTOL
        reached = (self.metric * x) @ x * (1 + slack) ** 2 >= self.radius * self.radius
        return multiplier.nan_to_num(0, 0, 0).clamp(min=0) * reached * self.metric

    def tangent(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The projected gradient: without its components against active bounds and the radius."""
        if self.radius is not None:
            gradient = gradient.addcmul(self.ridge(x, gradient), x)
        return gradient.masked_fill(self.pinned(x, gradient), 0)

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the region."""
        return self.onto_ball(lambda multiplier: self.clamp(x / (1 + multiplier * self.metric)))

    def onto_ball(
        self, solve: Callable[[float], Tensor], guess: float = 1.0, tol: float = 1e-11
    ) -> Tensor:
        """`solve(λ)` for the least multiplier λ ≥ 0 at which it lies within the radius.

        Regula falsi (the Illinois variant) on 1/norm, which is nearly linear in λ.
        """
        radius = self.radius
        x = solve(0.0)
        if radius is None or self.norm(x) <= radius:
            return x

        def slack(x: Tensor) -> float:
            return radius / max(self.norm(x), 1e-300) - 1

        low, below, high = 0.0, slack(x), guess
        while (above := slack(x := solve(high))) < 0 and high < 1e100:
            low, below, high = high, above, high * 16
        inside, gap, side = x, above, 0
        for _ in range(60):
            if gap < tol or high - low < 1e-13 * high:
                break
            middle = (low * above - high * below) / (above - below)
            if (found := slack(x := solve(middle))) >= 0:
                high, above, inside, gap = middle, found, x, found
                below, side = below / 2 if side > 0 else below, 1
            else:
                low, below = middle, found
                above, side = above / 2 if side < 0 else above, -1
        return inside
