"""Batches of small quadratic programs with bounds."""

import math

import torch
from torch import Tensor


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


def times(H: Tensor, x: Tensor) -> Tensor:
    """The product of each matrix with its vector."""
    return (H @ x[..., None])[..., 0]
