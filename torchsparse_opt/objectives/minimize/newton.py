"""The minimiser that every solver uses inside a support."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress

import torch
from torch import Tensor

from torchsparse_opt.linalg.cg import conjugate_gradient
from torchsparse_opt.linalg.cholesky import inverse_of, is_semidefinite
from torchsparse_opt.objectives.base import Objective, Point
from torchsparse_opt.objectives.structure import linear_point, linear_term, vanishes
from torchsparse_opt.objectives.tolerances import fit_error, loss_scale
from torchsparse_opt.runtime.evaluations import LimitReached

from .bfgs import bfgs
from .interior import interior_point, pinball_of
from .line_search import armijo
from .radius import by_multiplier, projected_gradient
from .region import Region

MAX_CHOLESKY_SIZE = 1500  # the largest support whose Hessian a search may factor
MAX_POOR_STEPS = 4  # consecutive mispredicted steps after which Newton's method gives up
MIN_STEP_LENGTH = 2.0**-12  # a Newton step that must be cut further shows that the model is wrong


def minimize(
    objective: Objective,
    x: Tensor | Point,
    region: Region | None = None,
    *,
    tol: float = 1e-10,
    max_iter: int = 100,
    inverse: Tensor | None = None,
) -> Point:
    """Minimise over all coordinates from x, within `region`. Restrict the objective first.

    x may be a point that has been evaluated already, if that lies within the region.

    Newton's method, damped by a line search and projected onto the bounds. It stops after a step
    whose predicted gain was less than `tol` times the loss, so the error that is left is about
    tol². Where its model fails, or if a guess at the `inverse` Hessian is given, BFGS takes
    over. The pinball loss, whose nonsmooth points can look like a minimum, gets an interior point
    method. At the run's limit on time or evaluations it returns the point that it has reached.
    """
    point = x if isinstance(x, Point) else objective.at(x if region is None else region.project(x))
    if objective.size and math.isfinite(point.value):
        with suppress(LimitReached):
            for point in _iterates(point, region, tol, max_iter, inverse):  # noqa: B007, B020
                pass
    return point


def _iterates(
    point: Point, region: Region | None, tol: float, max_iter: int, inverse: Tensor | None
) -> Iterator[Point]:
    objective = point.objective
    if region is not None and region.radius is not None:
        yield from _within_radius(point, region, tol, max_iter)
    elif (pinball := pinball_of(point)) is not None:
        yield interior_point(point, pinball, region, tol)
    elif inverse is not None:
        yield from bfgs(point, region, tol, inverse)
    elif objective.quadratic and region is None and by_cholesky(objective, objective.size):
        yield from _closed_form(point)
    elif (stuck := (yield from _newton(point, region, tol, max_iter))) is not None:
        for stuck in bfgs(stuck, region, tol):  # noqa: B020
            yield stuck
        yield from _newton(stuck, region, tol, max_iter)


def _newton(
    point: Point, region: Region | None, tol: float, max_iter: int
) -> Generator[Point, None, Point | None]:
    """The iterates of Newton's method. If its model fails, it returns the point reached.

    The model fails after a few poor steps, or after one along which the loss has no curvature.
    """
    objective, first, poor_steps = point.objective, point.value, 0
    for _ in range(max_iter):
        direction = _descent(point, region)
        predicted = -float(point.gradient @ direction) / 2
        noise = fit_error(objective, point.value, first)
        small = 0 <= predicted <= max(noise, tol * loss_scale(objective, point.value, first))
        if small and (region is None or _is_feasible_step(point, direction, region)):
            last = objective.at(point.x + direction)
            if not point.value - last.value > 1.9 * predicted + noise:
                yield last if last.value <= point.value + noise else point
                return None
        trial = _backtrack(point, direction, predicted, region)
        if trial is None:
            return None if small else point
        # A smooth loss soon gains about what is predicted. Near a nonsmooth point it gains less;
        # where it is flat, so that the damping alone sets the step, it gains twice as much.
        as_predicted = 0.1 * predicted < point.value - trial.value < 1.9 * predicted
        point, poor_steps = trial, 0 if as_predicted else poor_steps + 1
        yield point
        if vanishes(objective, point.value):
            break
        if poor_steps == MAX_POOR_STEPS or (poor_steps and not point.curvature(direction)):
            return point
    return None


def newton_direction(point: Point, rhs: Tensor, tol: float = 1e-10) -> Tensor:
    """Solve Hd = rhs at a point of a restricted objective, such that rhsᵀd ≥ 0.

    By Cholesky, or for a large support by conjugate gradients, to the relative residual `tol`.
    """
    if by_cholesky(point.objective, point.objective.size):
        return hessian_solver(point, point.hessian())(rhs)
    direction = conjugate_gradient(point.hvp, rhs, diagonal=point.rough_diagonal, tol=tol)
    return direction if direction.any() else rhs


def factorable(objective: Objective, size: int) -> bool:
    """Whether a search can afford to factor the Hessian of `size` coordinates."""
    return size <= min(MAX_CHOLESKY_SIZE, _max_block_size(objective))


def by_cholesky(objective: Objective, size: int) -> bool:
    """Whether to use Cholesky and not CG. The limit is higher for a quadratic, factored once."""
    return size <= min(
        MAX_CHOLESKY_SIZE * (2.5 if objective.quadratic else 0.4), _max_block_size(objective)
    )


def _max_block_size(objective: Objective) -> float:
    """The size beyond which a block of the Hessian costs far more than products with it."""
    return math.inf if (loss := linear_term(objective)) is None else loss.design.max_gram_size


def hessian_solver(
    point: Point, H: Tensor, free: Tensor | None = None
) -> Callable[[Tensor], Tensor]:
    """A function that solves with the point's Hessian H, or with its block on the mask `free`."""
    objective = point.objective
    products = point.hvp if free is None else lambda v: point.hvp(v * free) * free
    H = H if free is None else H * (free & free[:, None])
    accurate = (linear := linear_point(point)) is not None and linear.objective.gram_hessian
    return inverse_of(H, products if accurate else None, objective.dtype)


def _closed_form(point: Point) -> Iterator[Point]:
    """Solve the normal equations, and refine once to undo their damping and rounding."""
    solve = hessian_solver(point, point.hessian())
    for _ in range(2):
        yield (point := point.objective.at(point.x - solve(point.gradient)))


def _descent(point: Point, region: Region | None) -> Tensor:
    """The Newton direction of the coordinates that the bounds leave free (Bertsekas, 1982)."""
    gradient = point.gradient
    accuracy = 1e-6 if point.objective.quadratic else 1e-2
    if region is None:
        return newton_direction(point, -gradient, accuracy)
    free = ~region.pinned(point.x, gradient)
    H = point.hessian() if by_cholesky(point.objective, point.objective.size) else None
    while True:
        if H is None:
            direction = conjugate_gradient(_masked(point, free), -gradient * free, tol=accuracy)
        else:
            direction = hessian_solver(point, H, free)(-gradient * free) * free
        blocked = region.pinned(point.x, -direction) & (direction != 0)
        if not blocked.any():
            return direction
        free = free & ~blocked


def _masked(point: Point, free: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda v: point.hvp(v) * free


def _is_feasible_step(point: Point, direction: Tensor, region: Region) -> bool:
    return torch.equal(region.clamp(point.x + direction), point.x + direction)


def _backtrack(
    point: Point, direction: Tensor, predicted: float, region: Region | None
) -> Point | None:
    """Backtracking line search: the first point that meets the Armijo condition, or None."""
    steps = [2.0**-i for i in range(1 - int(math.log2(MIN_STEP_LENGTH)))]
    if region is not None:
        # The step to the nearest bound always descends, however short, and pins a coordinate.
        room = torch.where(direction > 0, region.upper, region.lower) - point.x
        nearest = float((room / direction).masked_fill(direction == 0, math.inf).min())
        if nearest < 1:
            steps = sorted([*steps, nearest * (1 + 1e-12)], reverse=True)
    for step in steps:
        x, decrease = point.x.add(direction, alpha=step), 2 * predicted * step
        if region is not None:
            x = region.clamp(x)
            decrease = float(point.gradient @ (point.x - x))
        if (trial := armijo(point, x, decrease)) is not None:
            return trial
    return None


def _within_radius(point: Point, region: Region, tol: float, max_iter: int) -> Iterator[Point]:
    objective = point.objective
    box = Region(region.lower, region.upper, region.metric, None)

    def within_box(ridged: Objective, x: Tensor) -> Tensor:
        return minimize(ridged, x, box, tol=tol, max_iter=max_iter).x

    if objective.convex or (
        by_cholesky(objective, objective.size) and is_semidefinite(point.hessian())
    ):
        for point in by_multiplier(point, region, tol, within_box):  # noqa: B020
            yield point
    if not objective.convex:
        yield from projected_gradient(point, region, tol)
