"""Minimisation within a radius."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from torchsparse_opt.objectives.base import Objective, Point
from torchsparse_opt.objectives.regularized import (
    Regularized,
    Ridge,
)
from torchsparse_opt.objectives.tolerances import loss_scale

from .line_search import armijo
from .region import BOUNDARY_RTOL, Region

MAX_GRADIENT_STEPS = 500


def by_multiplier(
    start: Point, region: Region, tol: float, within_box: Callable[[Objective, Tensor], Tensor]
) -> Iterator[Point]:
    """Minimise a convex loss by finding the ridge whose bounded minimiser meets the radius."""
    latest = start.x

    def solve(multiplier: float) -> Tensor:
        nonlocal latest
        found = within_box(Regularized(start.objective, Ridge(multiplier * region.metric)), latest)
        latest = region.project(found)
        return found

    pull = float((start.gradient.square() / region.metric).nan_to_num(0, 0, 0).sum()) ** 0.5
    guess = pull / region.radius if pull and region.radius else 1.0
    found = region.onto_ball(solve, guess, min(max(tol**2, 1e-11), BOUNDARY_RTOL))
    point = start.objective.at(region.project(found))
    if point.value <= start.value:
        yield point


def projected_gradient(point: Point, region: Region, tol: float) -> Iterator[Point]:
    """The iterates of projected gradient with Barzilai-Borwein steps, for any smooth loss."""
    objective, first = point.objective, point.value
    length = float(point.gradient.norm())
    if not 0 < length < math.inf:
        return
    step = (float(point.x.norm()) or 1.0) / length
    for _ in range(MAX_GRADIENT_STEPS):
        least = max(
            tol**2 * loss_scale(objective, point.value, first), objective.eps * abs(point.value)
        )
        while True:
            x = region.project(point.x.add(point.gradient, alpha=-step))
            moved = x - point.x
            if not (predicted := -float(point.gradient @ moved)) > 8 * least:
                return
            if (trial := armijo(point, x, predicted)) is not None:
                break
            step /= 4
        curvature = float(moved @ (trial.gradient - point.gradient))
        step = float(moved @ moved) / curvature if curvature > 0 else min(4 * step, 1e30)
        yield (point := trial)
