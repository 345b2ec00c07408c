"""Where Newton's method fails: kinks, flat stretches and the edges of a domain."""

import math

import torch
from torch import Tensor

from torchsparse_opt.objectives.base import Point

from .region import Region

DENSE = 2000  # coordinates up to which the inverse Hessian is estimated; beyond, only its scale
STALL = 10  # steps over which the loss must fall by a share of PROGRESS
PROGRESS = 1e-6


def quasi_newton(point: Point, region: Region | None, tol: float) -> Point:
    """BFGS with a weak Wolfe search, which copes with kinks (Lewis and Overton, 2013).

    The strong Wolfe search of `torch.optim.LBFGS` stalls at the first kink that it meets.
    """
    size = len(point.x)
    length = float(point.gradient.norm())
    if not 0 < length < math.inf:
        return point
    scale = max(abs(point.value), 1e-12) / length**2
    inverse = point.x.new_full((size,), scale).diag() if size <= DENSE else None
    values = [point.value]
    for _ in range(min(100 + 20 * size, 1000)):
        free = 1.0 if region is None else ~region.pinned(point.x, point.gradient)
        gradient = point.gradient * free
        direction = -(scale * gradient if inverse is None else inverse @ gradient) * free
        trial = _weak_wolfe(point, direction, region)
        if trial is None:
            break
        step, change = trial.x - point.x, (trial.gradient - point.gradient) * free
        if (curvature := float(step @ change)) > 0:
            scale = float(step @ step) / curvature
            inverse = None if inverse is None else _update(inverse, step, change, curvature)
        point = trial
        values.append(point.value)
        gained = min(abs(point.value), values[0] - point.value)
        if len(values) > STALL and values[-STALL] - point.value <= max(tol, PROGRESS) * gained:
            break
    return point


def _update(inverse: Tensor, step: Tensor, change: Tensor, curvature: float) -> Tensor:
    image = inverse @ change / curvature
    lifted = step * (1 + change @ image) / curvature - image
    return inverse + torch.outer(step, lifted) - torch.outer(image, step)


def _weak_wolfe(point: Point, direction: Tensor, region: Region | None) -> Point | None:
    """Bracket a step that lowers the loss and flattens its slope; else the best that lowers it."""
    low, high, step, best = 0.0, math.inf, 1.0, None
    for _ in range(40):
        x = point.x.add(direction, alpha=step)
        trial = point.objective.at(x if region is None else region.clamp(x))
        moved = trial.x - point.x
        slope = float(point.gradient @ moved)
        lower = slope < 0 and -math.inf < trial.value < point.value + 1e-4 * slope
        if not lower or not math.isfinite(arrival := float(trial.gradient @ moved)):
            high = step
        elif arrival >= 0.9 * slope or (best is not None and trial.value >= best.value):
            return trial
        else:
            low, best = step, trial
        step = 2 * step if high == math.inf else (low + high) / 2
    return best
