"""Conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.runtime.evaluations import check_time

ITERATIONS_PER_CHECK = 4  # iterations between convergence checks, each of which stalls a GPU


def conjugate_gradient(
    apply: Callable[[Tensor], Tensor],
    b: Tensor,
    *,
    diagonal: Tensor | None = None,
    tol: float = 1e-10,
    max_iter: int = 200,
) -> Tensor:
    """Solve Ax = b from zero, for each of the systems b (..., m), until ‖r‖ ≤ tol·‖b‖.

    `apply` multiplies by the symmetric A, and `diagonal` preconditions. A system stops where it
    meets a direction without positive curvature, so bᵀx ≥ 0 whatever A is.
    """
    scale = 1.0 if diagonal is None else torch.where(diagonal > 0, 1 / diagonal, 1.0)
    x, residual = torch.zeros_like(b), b.clone()
    direction = residual * scale
    size = _dot(residual, direction)
    goal = tol**2 * size
    running = size > 0
    for iteration in range(1, max_iter + 1):
        check_time()
        image = apply(direction)
        curvature = _dot(direction, image)
        running = running & (curvature > 0) & (size > goal)
        step = torch.where(running, size / curvature, 0.0)
        x.addcmul_(step, direction)
        if iteration == max_iter:
            break
        residual.addcmul_(step, image, value=-1)
        scaled = residual * scale
        size, previous = _dot(residual, scaled), size
        if iteration % ITERATIONS_PER_CHECK == 0 and not (running & (size > goal)).any():
            break
        direction = scaled.addcmul_(torch.where(running, size / previous, 0.0), direction)
    return x


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)
