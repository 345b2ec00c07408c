"""Stacks of Gram matrices, (groups, p, p): summing them, and refitting rows on their supports."""

import torch
from torch import Tensor

from .cg import conjugate_gradient

PANEL_ROWS = 128  # rows of the upper triangle that one product fills
DEVICE_PANEL_ROWS = 8 * PANEL_ROWS  # fewer leave most of a GPU idle


def add_upper_gram(total: Tensor, x: Tensor) -> None:
    """Add xᵀx, of (groups, rows, p), to the upper triangle of `total`. `mirror` completes it."""
    height = PANEL_ROWS if x.is_cpu else DEVICE_PANEL_ROWS
    for start in range(0, x.shape[2], height):
        panel = slice(start, start + height)
        for_panel = total[:, panel, start:]
        if len(x) == 1:  # this writes to the strided panel without a temporary
            for_panel[0].addmm_(x[0, :, panel].T, x[0, :, start:])
        else:
            for_panel += x[..., panel].mT @ x[..., start:]


def mirror(upper: Tensor) -> Tensor:
    """Fill the lower triangle in place. The panels on the diagonal are whole already."""
    for start in range(PANEL_ROWS, upper.shape[2], PANEL_ROWS):
        upper[:, start : start + PANEL_ROWS, :start] = upper[
            :, :start, start : start + PANEL_ROWS
        ].mT
    return upper


def newton_step(H: Tensor, pull: Tensor, support: Tensor, iterations: int) -> Tensor:
    """Rows δ, zero off their supports, that lower ½δᵀHδ − pullᵀδ, by conjugate gradients.

    `pull`, `support` and the result are (groups, outputs, p). Each iteration costs one product with
    H, and as many as a row has entries in its support reach the minimum.
    """
    inside, diagonal = support.to(H.dtype), H.diagonal(dim1=1, dim2=2)[:, None]
    return conjugate_gradient(
        lambda rows: (rows @ H).mul_(inside),
        pull * inside,
        diagonal=diagonal,
        tol=torch.finfo(H.dtype).eps ** 0.5,
        max_iter=iterations,
    )
