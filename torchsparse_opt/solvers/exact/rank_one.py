"""Rank-one bounds: the curvature of a loss along one coordinate, however the others move.

Let Δ = x − x₀, and let D be the excess of the loss over its tangent plane at x₀. If uⱼ is
orthogonal to every column of X but the j-th, then Δⱼ = uⱼᵀXΔ, and by Fenchel's inequality
D ≥ T·Δⱼ − Σᵢ Dᵢ*(T·uᵢⱼ) for any T, where Dᵢ* is the conjugate of row i's part of D. For a
quadratic that is the rank-one bound D ≥ Δⱼ²/2(H⁻¹)ⱼⱼ. A node with room for r more entries gives
each of them D/r, so the bound tightens down the tree, where nearly all the nodes are.

A row whose loss has |ℓ‴| ≤ ℓ″, and the curvature h at x₀, has ℓ″ ≥ h·exp(−|δ|) at a distance δ.
So for a = |s|/h ≤ 1, Dᵢ*(s) ≤ h·(a + (1 − a)·log(1 − a)) ≤ h·a²·(1/2 + a/6 + a²/3).
"""

from __future__ import annotations

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter
from torchsparse_opt.objectives.glm.families import (
    Bernoulli,
    GammaFamily,
    PoissonFamily,
    TweedieFamily,
)
from torchsparse_opt.objectives.glm.linear import LinearLoss, LinearPoint

from .relaxation import rounding
from .units import Units

SELF_CONCORDANT = (Bernoulli, PoissonFamily, GammaFamily, TweedieFamily)  # the last, where convex
NORM_ORDER = 16  # of the norm that replaces the maximum of a, since it takes one matrix product
DESIGN_COPIES = 8  # of X that are held at once while the uⱼ are computed
# the limit on a is assumed this many times nearer at a node than at the incumbent
LIMIT_SHRINKAGE = 3


class RankOne:
    """Rank-one bounds for the counted coordinates, with the uⱼ that are optimal at `point`."""

    def __init__(self, point: LinearPoint, units: Units) -> None:
        loss, self.h = point.objective, point.eta_hessian.weights[0]
        assert loss.ridge is not None
        self.ridge, self.rounding = loss.ridge[units.fixed :], _rounding(loss)
        directions = _directions(loss, self.h)[units.fixed :].T
        self.largest = directions.abs().amax(0)
        squares = (directions / self.largest).square_()
        tiny = torch.finfo(squares.dtype).tiny  # lest a row be lost to underflow
        self.powers = [squares.pow(power // 2).add_(tiny) for power in (2, 4, NORM_ORDER)]
        self.inverse = self.h @ squares * self.largest**2  # the diagonal of H⁻¹

    @staticmethod
    def suits(loss: LinearLoss, units: Units) -> bool:
        known = type(loss.response.family) in SELF_CONCORDANT and loss.scalar
        tall = loss.size < (loss.rows or 0) and loss.design.holds(DESIGN_COPIES * loss.size)
        return known and tall and units.labels is None and units.count > 0

    def curvature(self, length: Tensor, room: Tensor) -> Tensor:
        """An estimate of the curvature that the bound adds to the ridge, to guide the iterations.

        `length` is Σ|xⱼ| over a node's open coordinates. The larger it is, the more the limit on
        `a` matters, beyond which the bound grows only linearly.
        """
        return (1 / (room * self.inverse + LIMIT_SHRINKAGE * length * self.largest)).nan_to_num_(
            0, 0
        )

    def noise(self, h: Tensor, weights: Tensor) -> Tensor:
        """The slope error from rounding in the uⱼ, along a column of unit mean square."""
        return 2 * self.rounding * (h.square() / weights).where(weights > 0, 0).sum(1).sqrt()

    def gains(self, x: Tensor, gradient: Tensor, error: Tensor, h: Tensor, room: Tensor) -> Tensor:
        """An upper bound on each counted coordinate's gain if open, or NaN. `h` is (nodes, n).

        With t = T/r, it is (gradient + t)²/2·ridge + t·x₀ + Σᵢ Dᵢ*(T·uᵢⱼ)/r.
        """
        ratios = (self.h / h).where(self.h > 0, 0).clamp_(min=0.01)  # overestimating is safe
        second = (self.h * ratios) @ self.powers[0]
        fourth = (self.h * ratios**3) @ self.powers[1]
        most = (ratios**NORM_ORDER @ self.powers[2]) ** (-1 / NORM_ORDER) * (1 - self.rounding)
        unit = self.largest * room
        best = -(gradient + self.ridge * x) / (1 + self.ridge * second * self.largest * unit)
        a = (best * unit).abs_().minimum(most)
        t = a / unit * best.sign()
        cost = a**2 * (second / 2 + a * (second * fourth).sqrt() / 6 + a**2 * fourth / 3) / room
        gains = ((gradient + t).abs_() + error).square_() / (2 * self.ridge) + cost
        return (gains + t * x + self.rounding * (gains + (t * x).abs())).clamp_(min=0)


def _directions(loss: LinearLoss, h: Tensor) -> Tensor:
    """uᵢⱼ/hᵢ, as (size, n). It is zero for a column that the others span, up to rounding."""
    columns = loss.design.columns(torch.arange(loss.size, device=h.device))
    identity = torch.eye(loss.size, dtype=h.dtype, device=h.device)
    factor = torch.linalg.cholesky_ex(damped((columns * h) @ columns.T, jitter(h.dtype)))[0]
    directions = torch.cholesky_solve(columns, factor)
    directions = (2 * identity - (directions * h) @ columns.T) @ directions  # undoes the damping
    u, weights = directions * h, loss.response.weights
    errors = ((u @ columns.T - identity).abs_() / loss.spread.sqrt()).amax(1)
    lengths = (u.square() / weights).where(weights > 0, 0).sum(1).sqrt()
    return directions.where((errors <= _rounding(loss) * lengths)[:, None] & (h > 0), 0)


def _rounding(loss: LinearLoss) -> float:
    return rounding(loss.design.shape[0] + loss.size, loss.spread.dtype)
