"""Batches of small quadratic programs with bounds or a radius."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

MULTIPLIERS = 30  # tried at the most. Without bounds a handful do
NEAR = 1e-5  # the share by which a radius may be exceeded: scaling back then costs its square


def solve_in_box(H: Tensor, b: Tensor, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The minimisers of ½xᵀHx − bᵀx within the bounds, from the unbounded ones x (batch, s).

    The primal active-set method (Nocedal and Wright, 2006, §16.5). H must be positive definite.
    """
    pinned = (x < lower) | (x > upper)
    x, busy = x.clamp(lower, upper), pinned
    for _ in range(3 * x.shape[1]):
        if not busy.any():
            break
        free = ~pinned
        reduced = H * (free[..., None] & free[:, None]) + torch.diag_embed(pinned)
        rhs = ((b - times(H, x)) * free)[..., None]
        direction = torch.cholesky_solve(rhs, torch.linalg.cholesky_ex(reduced)[0])[..., 0]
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
    H: Tensor, metric: Tensor, radius: float, solve: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    """The minimisers (batch, s) of quadratics subject to Σⱼ metricⱼ·xⱼ² ≤ radius².

    `solve` minimises without the radius, given a Hessian and its Cholesky factor. The multiplier
    comes from Newton's method on 1/norm (Moré and Sorensen, 1983), which approaches from below.
    """
    multiplier = torch.zeros_like(metric[:, :1])
    for _ in range(MULTIPLIERS):
        ridged = H + (multiplier * metric).diag_embed()
        factor = torch.linalg.cholesky_ex(ridged)[0]
        x = solve(ridged, factor)
        square = (metric * x * x).sum(1, keepdim=True)
        excess = square.sqrt() / radius - 1
        if not (excess > NEAR).any():
            break
        rate = torch.linalg.solve_triangular(factor, (metric * x)[..., None], upper=False)
        multiplier += (excess * square / rate.square().sum(1)).where(excess > 0, 0.0)
    return scaled_into_ball(x, metric, radius)


def scaled_into_ball(x: Tensor, metric: Tensor, radius: float) -> Tensor:
    """x (..., s), with its entries of positive metric shrunk as far as the radius requires."""
    share = radius / (metric * x * x).sum(-1, keepdim=True).sqrt()
    return (x * share).where((metric > 0) & (share < 1), x)


def times(H: Tensor, x: Tensor) -> Tensor:
    """The product of each matrix with its vector."""
    return (H @ x[..., None])[..., 0]
