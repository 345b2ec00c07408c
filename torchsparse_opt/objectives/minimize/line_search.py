"""Line searches: Armijo's for smooth losses, and the weak Wolfe search for nonsmooth ones."""

import math

from torch import Tensor

from torchsparse_opt.objectives.base import Point

from .region import Region

ARMIJO = 1e-4  # the share of the predicted decrease that a step must achieve


def armijo(point: Point, x: Tensor, predicted: float, share: float = ARMIJO) -> Point | None:
    """The point at x if it gains a `share` of the `predicted` decrease, and else None.

    The caller backtracks along a path of its own, which may be projected.
    """
    if not predicted > 0:
        return None
    trial = point.objective.at(x)
    return trial if -math.inf < trial.value <= point.value - share * predicted else None


def weak_wolfe(point: Point, direction: Tensor, region: Region | None) -> Point | None:
    """A point that meets the weak Wolfe conditions; else the best that lowers the loss, or None."""
    low, high, step, best = 0.0, math.inf, 1.0, None
    noise = point.objective.eps * abs(point.value)
    for _ in range(60):
        x = point.x.add(direction, alpha=step)
        x = x if region is None else region.clamp(x)
        moved = x - point.x
        slope = float(point.gradient @ moved)
        if not abs(slope) > noise:
            break
        trial = point.objective.at(x)
        lower = slope < 0 and -math.inf < trial.value < point.value + ARMIJO * slope
        if not lower or not math.isfinite(arrival := float(trial.gradient @ moved)):
            high = step
        elif arrival >= 0.9 * slope or (best is not None and trial.value >= best.value):
            return trial
        else:
            low, best = step, trial
        step = 4 * step if high == math.inf else (low + high) / 2 if low else high / 4
    return best
