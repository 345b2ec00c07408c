"""The minimiser that every solver uses inside a support."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.linalg.cg import conjugate_gradient
from torchsparse_opt.linalg.cholesky import inverse_of, solve_symmetric
from torchsparse_opt.objectives.base import Objective, Point
from torchsparse_opt.objectives.ridged import Ridged

from .bfgs import quasi_newton
from .region import Region

DIRECT = 1500  # coordinates up to which a search may factor the Hessian of a support
ARMIJO = 1e-4
POOR_STEPS = 4  # steps in a row that belie the quadratic model before it is given up
SHORT_STEP = 2.0**-12  # a Newton step that must be cut further than this says the model is wrong


def minimize(
    objective: Objective,
    x: Tensor,
    region: Region | None = None,
    *,
    tol: float = 1e-10,
    max_iter: int = 100,
) -> Point:
    """Minimise over all coordinates from x, within `region`. Restrict the objective first.

    Newton's method, damped by a line search and projected onto the bounds. It stops after a step
    that promised less than `tol` times the loss, so the error that is left is about tol².
    """
    if region is not None and region.radius is not None:
        return _within_radius(objective, x, region, tol, max_iter)
    point = objective.at(x if region is None else region.clamp(x))
    if not objective.size or not math.isfinite(point.value):
        return point
    if objective.quadratic and region is None and _by_cholesky(objective):
        return _closed_form(point)
    point, finished = _newton(point, region, tol, max_iter)
    if not finished:
        point, _ = _newton(quasi_newton(point, region, tol), region, tol, max_iter)
    return point


def _newton(point: Point, region: Region | None, tol: float, max_iter: int) -> tuple[Point, bool]:
    """The point that Newton's method reaches, and False if it gave up on its model."""
    objective, first, poor_steps = point.objective, point.value, 0
    for _ in range(max_iter):
        direction = _descent(point, region)
        predicted = -float(point.gradient @ direction) / 2
        noise = 8 * objective.eps * abs(point.value)
        small = 0 <= predicted <= max(noise, tol * objective.height(point.value, first))
        if small and (region is None or _stays(point, direction, region)):
            last = objective.at(point.x + direction)
            if not point.value - last.value > 1.9 * predicted + noise:
                return (last if last.value <= point.value + noise else point), True
        trial = _backtrack(point, direction, predicted, region)
        if trial is None:
            return point, small
        # A smooth loss soon gains about what is promised. Near a kink it gains less; where it is
        # flat, so that the damping alone sets the step, it gains twice as much.
        as_predicted = 0.1 * predicted < point.value - trial.value < 1.9 * predicted
        point, poor_steps = trial, 0 if as_predicted else poor_steps + 1
        if objective.vanishes(point.value) or poor_steps == POOR_STEPS:
            break
    return point, poor_steps < POOR_STEPS


def newton_direction(point: Point, rhs: Tensor, tol: float = 1e-10) -> Tensor:
    """Solve Hd = rhs at a point of a restricted objective, such that rhsᵀd ≥ 0.

    By Cholesky, or for a large support by conjugate gradients, to the relative residual `tol`.
    """
    if _by_cholesky(point.objective):
        return solve_symmetric(point.hessian(), rhs)
    direction = conjugate_gradient(point.hvp, rhs, diagonal=point.rough_diagonal, tol=tol)
    return direction if direction.any() else rhs


def factorable(objective: Objective, size: int) -> bool:
    """Whether a search can afford the Hessian of so many coordinates."""
    return size <= min(DIRECT, objective.direct)


def _by_cholesky(objective: Objective) -> bool:
    """A quadratic is factored once, and another loss at every step, so it turns to CG sooner."""
    return objective.size <= min(DIRECT * (2.5 if objective.quadratic else 0.4), objective.direct)


def _closed_form(point: Point) -> Point:
    """Solve the normal equations, and refine once to undo their damping and rounding."""
    solve = inverse_of(point.hessian())
    for _ in range(2):
        point = point.objective.at(point.x - solve(point.gradient))
    return point


def _descent(point: Point, region: Region | None) -> Tensor:
    """The Newton direction of the coordinates that the bounds leave free (Bertsekas, 1982)."""
    gradient = point.gradient
    accuracy = 1e-6 if point.objective.quadratic else 1e-2
    if region is None:
        return newton_direction(point, -gradient, accuracy)
    free = ~region.pinned(point.x, gradient)
    H = point.hessian() if _by_cholesky(point.objective) else None
    while True:
        if H is None:
            direction = conjugate_gradient(_masked(point, free), -gradient * free, tol=accuracy)
        else:
            direction = solve_symmetric(H * (free & free[:, None]), -gradient * free) * free
        blocked = region.pinned(point.x, -direction) & (direction != 0)
        if not blocked.any():
            return direction
        free = free & ~blocked


def _masked(point: Point, free: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda v: point.hvp(v) * free


def _stays(point: Point, direction: Tensor, region: Region) -> bool:
    return torch.equal(region.clamp(point.x + direction), point.x + direction)


def _backtrack(
    point: Point, direction: Tensor, predicted: float, region: Region | None
) -> Point | None:
    """The first of the halved steps that lowers the loss enough, if one does."""
    steps = [2.0**-i for i in range(1 - int(math.log2(SHORT_STEP)))]
    if region is not None:
        # The step to the nearest bound always descends, however short, and pins a coordinate.
        room = torch.where(direction > 0, region.upper, region.lower) - point.x
        nearest = float((room / direction).masked_fill(direction == 0, math.inf).min())
        if nearest < 1:
            steps = sorted([*steps, nearest * (1 + 1e-12)], reverse=True)
    for step in steps:
        x = point.x.add(direction, alpha=step)
        trial = point.objective.at(x if region is None else region.clamp(x))
        slope = (
            -2 * predicted * step if region is None else float(point.gradient @ (trial.x - point.x))
        )
        if -math.inf < trial.value <= point.value + ARMIJO * slope and slope < 0:
            return trial
    return None


def _within_radius(
    objective: Objective, x: Tensor, region: Region, tol: float, max_iter: int
) -> Point:
    """Find the ridge at which the minimiser within the bounds reaches the radius."""
    box = Region(region.lower, region.upper, region.metric, None)
    start = objective.at(region.project(x))
    latest = start.x

    def solve(multiplier: float) -> Tensor:
        nonlocal latest
        ridged = Ridged(objective, multiplier * region.metric)
        found = minimize(ridged, latest, box, tol=tol, max_iter=max_iter).x
        latest = region.project(found)
        return found

    pull = float((start.gradient.square() / region.metric).nan_to_num(0, 0, 0).sum()) ** 0.5
    guess = pull / region.radius if pull and region.radius else 1.0
    point = objective.at(region.project(region.onto_ball(solve, guess, max(tol**2, 1e-11))))
    return point if point.value <= start.value else start
