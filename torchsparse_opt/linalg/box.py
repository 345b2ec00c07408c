"""Batches of small quadratic programs with bounds or a radius."""

import math

import torch
from torch import Tensor

from .cholesky import solve_factored

MAX_MULTIPLIER_STEPS = 30  # iterations on the Lagrange multiplier; a handful is usual
RADIUS_RTOL = 1e-5  # the relative excess allowed over the radius: scaling back costs its square


def solve_in_box(H: Tensor, b: Tensor, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The minimisers of ½xᵀHx − bᵀx within the bounds, from the unbounded ones x (batch, s).

    The primal active-set method (Nocedal and Wright, 2006, §16.5). H must be positive definite.
    """
    pinned = (x < lower) | (x > upper)
    x, busy = x.clamp(lower, upper), pinned
    for _ in range(3 * x.shape[1]):
        if not busy.any():
            break
        rhs = ((b - times(H, x)) * ~pinned)[..., None]
        direction = solve_factored(_factor_of_free(H, pinned), rhs[..., 0])
        edge = upper.where(direction > 0, lower)
        room = ((edge - x) / direction).masked_fill_(direction == 0, math.inf)
        step = room.amin(1, keepdim=True).clamp_(max=1)
        blocked = room <= step
        x = edge.where(blocked, x + step * direction)
        pull = b - times(H, x)
        inward = (pull > 0) & (x < upper) | (pull < 0) & (x > lower)
        released = pinned & inward & (step == 1)
        pinned, busy = (pinned | blocked) & ~released, blocked | released
    return x


def solve_in_ball(
    H: Tensor, b: Tensor, metric: Tensor, radius: float, bounds: tuple[Tensor, Tensor] | None
) -> Tensor:
    """The minimisers (batch, s) of ½xᵀHx − bᵀx with Σⱼ metricⱼ·xⱼ² ≤ radius², and any bounds.

    The multiplier comes from Newton's method on 1/norm (Moré and Sorensen, 1983). Bounds make that
    function nonsmooth, so a step that leaves the bracket is replaced by bisection.
    """
    multiplier = low = torch.zeros_like(metric[:, :1])
    high = torch.full_like(low, math.inf)
    for _ in range(MAX_MULTIPLIER_STEPS):
        ridged = H + (multiplier * metric).diag_embed()
        factor = torch.linalg.cholesky_ex(ridged)[0]
        x = solve_factored(factor, b)
        pull = metric * x
        if bounds is not None:
            x = solve_in_box(ridged, b, x, *bounds)
            pinned = (x <= bounds[0]) | (x >= bounds[1])
            factor, pull = _factor_of_free(ridged, pinned), metric * x * ~pinned
        square = (metric * x * x).sum(1, keepdim=True)
        excess = square.sqrt() / radius - 1
        busy = (excess > RADIUS_RTOL) | (excess < -(RADIUS_RTOL**2)) & (multiplier > 0)
        if not busy.any():
            break
        low, high = multiplier.where(excess > 0, low), multiplier.where(excess < 0, high)
        rate = torch.linalg.solve_triangular(factor, pull[..., None], upper=False).square().sum(1)
        newton = multiplier + excess * square / rate
        # If every coordinate in the norm is at a bound, Newton's method has no slope to follow.
        beyond = 4 * low + (b.abs() * x.abs()).sum(1, keepdim=True) / square
        fallback = ((low + high) / 2).where(high < math.inf, beyond)
        multiplier = newton.where((low < newton) & (newton < high), fallback).where(
            busy, multiplier
        )
    return scaled_into_ball(x, metric, radius)


def scaled_into_ball(x: Tensor, metric: Tensor, radius: float) -> Tensor:
    """x (..., s), with its entries of positive metric shrunk as far as the radius requires."""
    share = radius / (metric * x * x).sum(-1, keepdim=True).sqrt()
    return (x * share).where((metric > 0) & (share < 1), x)


def times(H: Tensor, x: Tensor) -> Tensor:
    """The product of each matrix with its vector."""
    return (H @ x[..., None])[..., 0]


def _factor_of_free(H: Tensor, pinned: Tensor) -> Tensor:
    """The Cholesky factor of H with the rows and columns that are pinned set to the identity's."""
    reduced = H * ~(pinned[..., None] | pinned[:, None]) + torch.diag_embed(pinned)
    return torch.linalg.cholesky_ex(reduced)[0]
