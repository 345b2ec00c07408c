"""BFGS, for when Newton's method is too expensive or fails: on nonsmooth or flat losses.

It also copes with the edges of a loss's domain.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsparse_opt.objectives.base import Point
from torchsparse_opt.objectives.tolerances import loss_scale

from .line_search import weak_wolfe
from .region import Region

# The most coordinates for a dense inverse Hessian; beyond, only its scale is estimated.
MAX_DENSE_BFGS_SIZE = 2000
MAX_BFGS_STEPS = 1000
MIN_TOL = 1e-7  # the tightest tolerance: nonsmooth losses converge slowly


def bfgs(
    point: Point, region: Region | None, tol: float, inverse: Tensor | None = None
) -> Iterator[Point]:
    """The iterates of BFGS with a weak Wolfe search, which handles nonsmooth losses.

    See Lewis and Overton (2013): the strong Wolfe search of `torch.optim.LBFGS` stalls at the
    first nonsmooth point. `inverse` is a first guess at the inverse Hessian.
    """
    size, tol = len(point.x), max(tol, MIN_TOL)
    length = float(point.gradient.norm())
    if not 0 < length < math.inf:
        return
    scale = max(abs(point.value), 1e-12) / length**2
    if inverse is None and size <= MAX_DENSE_BFGS_SIZE:
        inverse = point.x.new_full((size,), scale).diag()
    values, window = [point.value], min(5 + size, 25)
    for _ in range(MAX_BFGS_STEPS):
        free = None if region is None else ~region.pinned(point.x, point.gradient)
        gradient = _on(point.gradient, free)
        direction = -_on(scale * gradient if inverse is None else inverse @ gradient, free)
        trial = weak_wolfe(point, direction, region)
        if trial is None:
            return
        step, change = trial.x - point.x, _on(trial.gradient - point.gradient, free)
        if (curvature := float(step @ change)) > 0:
            scale = float(step @ step) / curvature
            inverse = None if inverse is None else _update(inverse, step, change, curvature)
        yield (point := trial)
        values.append(point.value)
        magnitude = max(abs(point.value), point.objective.eps * abs(values[0]))
        if point.objective.floor is not None:
            magnitude = loss_scale(point.objective, point.value, values[0])
        # A smooth loss converges superlinearly, and soon gains next to nothing. On a nonsmooth
        # loss, a step may gain nothing and yet improve the next direction.
        gains = values[-3:][0] - point.value, values[-window:][0] - point.value
        if (len(values) > 2 and gains[0] <= tol**2 * magnitude) or (
            len(values) > window
            and gains[1] <= tol * min(magnitude, max(values[0] - point.value, magnitude / 100))
        ):
            return


def _on(v: Tensor, free: Tensor | None) -> Tensor:
    return v if free is None else v * free


def _update(inverse: Tensor, step: Tensor, change: Tensor, curvature: float) -> Tensor:
    image = inverse @ change / curvature
    lifted = step * (1 + change @ image) / curvature - image
    return torch.addr(inverse, step, lifted).addr_(image, step, alpha=-1)
