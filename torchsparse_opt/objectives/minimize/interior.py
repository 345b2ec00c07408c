"""The pinball loss, by a primal-dual interior point method (Portnoy and Koenker, 1997).

With residuals y − η = u − v for u, v ≥ 0 it is a linear program, and with a ridge a quadratic one.
The *slacks* are u, v and the distances to the finite bounds. Each has a multiplier; those of u and
v are τ − λ and 1 − τ + λ, where −λ is the slope of the row's loss.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import inverse_of
from torchsparse_opt.objectives.base import Point
from torchsparse_opt.objectives.glm.families import QuantileFamily
from torchsparse_opt.objectives.glm.family import Curvature
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.structure import linear_term_at
from torchsparse_opt.runtime.evaluations import count_evaluations

from .region import Region

MAX_INTERIOR_SIZE = 1500  # the most coordinates, since each step factors their normal equations
MAX_INTERIOR_STEPS = 100
FRACTION_TO_BOUNDARY = 0.995  # the fraction of the way to the boundary that a step may go


def pinball_of(point: Point) -> LinearPoint | None:
    """The pinball-loss point under any quadratic terms, if this method applies; else None."""
    linear = linear_term_at(point)
    if linear is None or type(linear.response.family) is not QuantileFamily:
        return None
    loss = linear.objective
    small = loss.size <= min(MAX_INTERIOR_SIZE, loss.design.max_gram_size)
    return linear if small and len(loss.design.shard_rows) == 1 else None


def interior_point(point: Point, pinball: LinearPoint, region: Region | None, tol: float) -> Point:
    """The minimiser within the bounds, to a duality gap of tol² times the loss."""
    level = float(((pinball.eta - pinball.response.y).abs() * pinball.response.weights).sum())
    least = point.objective.eps**0.8
    # A start that fits exactly gives the slacks no scale, though a ridge may move it.
    if not 0 < (level := max(level, least**0.5 * point.value)) < math.inf:
        return point
    program = InteriorPointState(point, pinball, region, level)
    for _ in range(MAX_INTERIOR_STEPS):
        if not program.step() > max(tol**2, least) * max(program.loss(), least * level):
            break
    found = point.objective.at(program.solution())
    return found if found.value < point.value else point


class InteriorPointState:
    """The interior point method's iterate. `level`, a typical residual, initialises the slacks."""

    def __init__(
        self, point: Point, pinball: LinearPoint, region: Region | None, level: float
    ) -> None:
        loss, response = pinball.objective, pinball.response
        assert isinstance(response.family, QuantileFamily)
        self.pinball, self.region, self.quantile = pinball, region, response.family.quantile
        self.weights = response.weights.expand_as(pinball.eta).flatten()
        # The pinball loss has no curvature, so the Hessian is that of the quadratic.
        slope = response.family.gradient(pinball.eta, response.y, response.weights)
        self.Q, self.own_Q = point.hessian(), pinball.hessian()
        self.c = point.gradient - self._adjoint(slope) - self.Q @ point.x
        self.stiffness = (loss.spread + (loss.spread == 0)) / level + self.Q.diagonal()
        far = torch.full_like(point.x, math.inf)
        lower, upper = (-far, far) if region is None else (region.lower, region.upper)
        self.free, reach = lower < upper, (level / self.stiffness).sqrt()
        margin = reach.minimum((upper - lower) / 4)
        self.x = point.x.clamp(lower + margin, upper - margin)
        sides = torch.stack([lower, upper])
        side, self.bounded = (sides.isfinite() & self.free).nonzero().T
        self.limits, self.signs = sides[side, self.bounded], (1 - 2 * side).to(sides.dtype)
        residuals = (response.y - pinball.eta).flatten() - self._forward(self.x - point.x)
        distances = self.signs * (self.x[self.bounded] - self.limits)
        parts = torch.cat([residuals, -residuals]).clamp_(min=0).add_(level)
        self.slacks = torch.cat([parts, distances])
        self.multipliers = torch.cat([torch.full_like(parts, 0.5), level / 2 / distances])
        each = torch.full_like(distances, 1 / (loss.rows or 1))
        self.shares = torch.cat([self.weights, self.weights, each])
        self.sizes = [len(residuals), len(residuals), len(distances)]
        self.infeasibility = level

    def step(self) -> float:
        """One Mehrotra predictor-corrector step. Returns the duality gap plus infeasibility."""
        count_evaluations()
        S, Z, shares = self.slacks, self.multipliers, self.shares
        (u, v, distances), (zu, zv, zb) = S.split(self.sizes), Z.split(self.sizes)
        each = shares[len(u) + len(v) :]
        d = 1 / (u / zu + v / zv)
        solve = self._solver(self.weights * d, each * zb / distances)
        slopes = self._adjoint(self.weights * (zu - self.quantile))
        residual = (self.Q @ self.x + self.c + slopes).index_add_(
            0, self.bounded, each * self.signs * zb, alpha=-1
        )

        def direction(targets: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
            """Newton's step to S·Z + targets, and the step length at which S or Z hits zero."""
            tu, tv, tb = targets.split(self.sizes)
            q = tu / zu - tv / zv
            rhs = -residual - self._adjoint(self.weights * d * q)
            rhs.index_add_(0, self.bounded, each * self.signs * tb / distances)
            dx = solve(rhs * self.free) * self.free
            rise, moves = d * (self._forward(dx) + q), self.signs * dx[self.bounded]
            dS = torch.cat([(tu - u * rise) / zu, (tv + v * rise) / zv, moves])
            dZ = torch.cat([rise, -rise, (tb - zb * moves) / distances])
            return dx, dS, dZ, -1 / (dS / S).minimum(dZ / Z).min().clamp(max=-0.5)

        products = S * Z
        gap = shares @ products
        _, dS, dZ, length = direction(-products)
        length = length.clamp(max=1)
        centring = (shares @ (S.addcmul(length, dS) * Z.addcmul(length, dZ)) / gap) ** 3
        dx, dS, dZ, length = direction(centring * gap / shares.sum() - products - length * dS * dZ)
        if not math.isfinite(
            taken := min(float(length + 0 * dx.sum()) * FRACTION_TO_BOUNDARY, 1.0)
        ):
            return 0.0
        self.x, self.slacks, self.multipliers = self.x + taken * dx, S + taken * dS, Z + taken * dZ
        self.infeasibility *= 1 - taken
        return float(shares @ (self.slacks * self.multipliers)) + self.infeasibility

    def loss(self) -> float:
        """The pinball loss of the rows, without the quadratic term."""
        u, v, _ = self.slacks.split(self.sizes)
        return float(self.weights @ v.lerp(u, self.quantile))

    def solution(self) -> Tensor:
        """x, with coordinates at active bounds set exactly to those bounds."""
        rows = sum(self.sizes[:2])
        forces = (self.shares * self.multipliers)[rows:]
        held = forces > self.slacks[rows:] * self.stiffness[self.bounded]
        x = self.x.index_copy(0, self.bounded[held], self.limits[held])
        return x if self.region is None else self.region.clamp(x)

    def _solver(self, by_row: Tensor, by_bound: Tensor) -> Callable[[Tensor], Tensor]:
        """A solver of the normal equations. Products with X resolve nearly dependent columns."""
        curved = copy.copy(self.pinball)
        curved.eta_hessian = Curvature(by_row.view_as(curved.eta))
        rest, free = self.Q - self.own_Q, self.free
        rest.diagonal().index_add_(0, self.bounded, by_bound)
        H = (curved.hessian() + rest) * (free & free[:, None])
        return inverse_of(H, lambda v: (curved.hvp(v * free) + (v * free) @ rest) * free)

    def _forward(self, x: Tensor) -> Tensor:
        return self.pinball.objective.forward(x[None]).flatten()

    def _adjoint(self, slopes: Tensor) -> Tensor:
        return self.pinball.objective.adjoint(slopes.view(1, *self.pinball.eta.shape))[0]
