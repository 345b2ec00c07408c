"""The final stationarity check of a solver's answer, from the true loss and its gradient alone."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import solve_symmetric
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.bfgs import MAX_DENSE_BFGS_SIZE
from torchsparse_opt.objectives.minimize.newton import factorable
from torchsparse_opt.objectives.structure import (
    as_linear,
    gradients_at,
    is_smooth_and_convex,
    vanishes,
)
from torchsparse_opt.objectives.tolerances import loss_scale

from .classic.steps.curvature import curvatures
from .gains import best_additions, coordinate_gains
from .problem import Problem
from .stopping import noise, resolution

# Relative perturbation: far above rounding, within the basin of any relevant minimum.
RELATIVE_PERTURBATION = 1e-3
# A restart that gains less than this share of the loss confirms a nonsmooth fit.
MIN_RESTART_GAIN = 1e-5
GRADIENT_SAMPLES = 32  # pairs of gradients sampled around a nonsmooth point
MAX_FAILED_CHECKS = 10  # failed checks in a row on one support, after which a run ends and says so


class Check(NamedTuple):
    """The lowest point that `check` found, and whether it is a local minimum within the budget."""

    point: Point
    passed: bool


def check(
    problem: Problem, point: Point, stream: int = 0, scales: Tensor | None = None, flat: float = 0.0
) -> Check:
    """Test that the fit is stationary on its support, and that spare budget is of no use.

    A failed check returns a lower point, from which to go on. `scales` is a positive estimate of
    the Hessian's diagonal, if one is at hand; it only sets the units. `flat` is the `_slope` up to
    which the refit is skipped: a solver whose own refit has converged sets it by its precision.
    """
    objective, support = problem.objective, problem.support(point.x)
    indices = support.nonzero()[:, 0]
    scales, stationary = curvatures(problem, point) if scales is None else scales, True
    flat = flat or (objective.eps**1.4 if objective.convex else 0.0)
    if not (flat and _slope(problem, point, indices, scales) <= flat):
        # A perturbed start escapes a saddle or a nonsmooth point at which the minimiser stalls.
        start = point.x if objective.convex else perturbed(problem, point, support, scales, stream)
        point = _lower(problem, problem.refit(support, start), point)
        stationary = _slope(problem, point, indices, scales) <= objective.eps**0.8
        if not stationary and not vanishes(objective, point.value):
            restarted = _restarted(problem, point, support, scales, stream + 1)
            if (blocked := _blocked(problem, point, scales)).any():
                smaller = problem.refit(support & ~blocked, point.x)
                restarted = smaller if smaller.value < restarted.value else restarted
            magnitude = loss_scale(objective, point.value, problem.start.value)
            gain = point.value - restarted.value
            if gain > max(MIN_RESTART_GAIN * magnitude, resolution(problem, point.value)):
                return Check(restarted, False)
            point = restarted if gain > MIN_RESTART_GAIN**1.5 * magnitude else point
    if not objective.convex and problem.region is None:  # detect divergence to infinity
        doubled = objective.at(2 * point.x)
        if doubled.value < point.value - resolution(problem, point.value):
            return Check(doubled if math.isfinite(doubled.value) else point, False)
    full = (
        problem.region is None
        and len(indices) - (objective.size - problem.n_coef) >= problem.capacity
    )
    smooth = stationary and is_smooth_and_convex(objective)
    for larger in () if full else _enlarged(problem, point, scales, smooth, stream + 2):
        if larger.value < point.value - resolution(problem, point.value):
            return Check(larger, False)
    return Check(point, True)


def confirmed(problems: Sequence[Problem], x: Tensor, losses: Sequence[float]) -> list[bool]:
    """Which fits (batch, size) of a quadratic, one for each budget, pass a batched `check`.

    A fit passes if it is stationary and fills its budget, unless it is so nearly exact that its
    closed-form loss is inaccurate from cancellation.
    """
    problem, objective = problems[0], problems[0].objective
    supports = problem.support(x)
    indices = supports.any(0).nonzero()[:, 0]
    gradients = gradients_at(objective.restrict(indices), x[:, indices]) * supports[:, indices]
    slopes = gradients.square() @ curvatures(problem, problem.start)[indices].reciprocal()
    sizes, first = supports[:, : problem.n_coef].sum(1), problem.start.value
    magnitudes = [loss_scale(objective, loss, first) for loss in losses]
    return [
        size == each.capacity
        and magnitude > 1e-4 * abs(first)
        and slope <= objective.eps**1.2 * magnitude
        for each, size, magnitude, slope in zip(
            problems, sizes.tolist(), magnitudes, slopes.tolist(), strict=True
        )
    ]


def is_optimal(problem: Problem, point: Point, enumerated: bool) -> bool:
    """Whether a point that has passed the final check is the global minimum.

    Either the budget holds everything, or all supports were tried with refits in closed form. The
    loss must be smooth and strictly convex: rounding hides what nearly dependent columns can gain.
    """
    objective = problem.objective
    if problem.constraint.radius is not None or not objective.convex:
        return False
    if not (objective.quadratic and enumerated) and problem.capacity < problem.n_coef:
        return False
    if not objective.quadratic:
        model = as_linear(objective)
        return model is not None and model.l2 > 0 and model.family.smooth
    if not factorable(objective, objective.size):
        return False
    H = point.hessian()
    diagonal = H.diagonal() * (1 - objective.eps**0.5) + (H.diagonal() == 0)
    return not torch.linalg.cholesky_ex(H.diagonal_scatter(diagonal))[1]


def perturbed(
    problem: Problem, point: Point, support: Tensor, scales: Tensor, stream: int
) -> Tensor:
    """The point's x with a small random perturbation on the mask `support`."""
    x = point.x
    size = (abs(point.value) or 1.0) / scales
    size = size.sqrt().where(x == 0, size.sqrt().minimum(x.abs()))
    return (
        x
        + torch.empty_like(x).normal_(0, RELATIVE_PERTURBATION, generator=problem.generator(stream))
        * size
        * support
    )


def has_zero_gradient(problem: Problem, point: Point) -> bool:
    """Whether the gradient is exactly zero off the support, though the loss may fall there.

    That is so at zero for a loss of products, squares or absolute values of the parameters.
    """
    if problem.objective.convex or not problem.capacity:
        return False
    outside = ~problem.support(point.x)
    return bool(outside.any()) and not point.gradient[outside].any()


def _slope(problem: Problem, point: Point, indices: Tensor, scales: Tensor) -> float:
    """The relative gain that the gradient on the support predicts; large at a nonsmooth point."""
    region = problem.region
    x, gradient = point.x[indices], point.partial(indices)
    if region is not None:
        gradient = region.restrict(indices).tangent(x, gradient)
    gain = gradient.square() @ scales[indices].reciprocal()
    magnitude = loss_scale(problem.objective, point.value, problem.start.value)
    return float(gain / max(magnitude, torch.finfo(gain.dtype).tiny))


def _restarted(
    problem: Problem, point: Point, support: Tensor, scales: Tensor, stream: int
) -> Point:
    """A refit by BFGS from a perturbed start, which does not rely on the Hessian."""
    inverse = (
        (RELATIVE_PERTURBATION / scales[support]).diag()
        if support.sum() <= MAX_DENSE_BFGS_SIZE
        else None
    )
    return problem.refit(
        support,
        perturbed(problem, point, support, scales, stream),
        tol=10 * MIN_RESTART_GAIN,
        inverse=inverse,
    )


def _blocked(problem: Problem, point: Point, scales: Tensor) -> Tensor:
    """The mask of active coordinates that a tiny step takes across zero, where a domain may end."""
    x, gradient = point.x, point.gradient
    return (x.square() * scales < RELATIVE_PERTURBATION * x * gradient) & ~problem.free


def _enlarged(
    problem: Problem, point: Point, scales: Tensor, smooth: bool, stream: int
) -> Iterator[Point]:
    """Refits with the inactive coordinates of largest gain that the budget still has room for.

    Unless `smooth`, the loss may be nonsmooth at the point. A single subgradient then ranks the
    candidates badly, and a minimiser that starts there may stall.
    """
    own, least = problem.support(point.x), (16 * problem.objective.eps) ** 2
    for sampled in (False,) if smooth else (False, True):
        gradient = _balanced_subgradient(problem, point, scales, stream) if sampled else None
        gains = coordinate_gains(problem, point, scales, gradient).masked_fill_(own, 0)
        gains *= gains > least * abs(problem.start.value)
        if (entering := best_additions(problem, own, gains)).any():
            yield problem.refit(own | entering, point.x)
            if not smooth:
                yield _restarted(problem, point, own | entering, scales, stream)
    if not smooth and (alone := _coordinate_step(problem, point, scales)) is not None:
        yield problem.refit(problem.support(alone), alone)


def _coordinate_step(problem: Problem, point: Point, scales: Tensor) -> Tensor | None:
    """x after a short descent step in one inactive coordinate, or None if none lowers the loss.

    This helps where a step in several coordinates would leave the loss's domain.
    """
    own = problem.support(point.x)
    gains, places = (
        coordinate_gains(problem, point, scales)
        .masked_fill_(own, 0)
        .topk(min(GRADIENT_SAMPLES, len(own)))
    )
    for place in places[gains > resolution(problem, point.value) / RELATIVE_PERTURBATION].tolist():
        x = point.x.clone()
        x[place] = -RELATIVE_PERTURBATION * point.gradient[place] / scales[place]
        x = x if problem.region is None else problem.region.project(x)
        if problem.allows(x != 0) and problem.objective.at(x).value < point.value:
            return x
    return None


def _balanced_subgradient(problem: Problem, point: Point, scales: Tensor, stream: int) -> Tensor:
    """The subgradient that is zero on the support, so that its other entries survive a refit.

    It is an affine combination of gradients sampled on all sides of the nonsmooth point.
    """
    x, region, moving = point.x, problem.region, problem.support(point.x)
    if region is not None:
        moving &= (region.lower < x) & (x < region.upper)
    every, streams = torch.ones_like(moving), range(stream, stream + GRADIENT_SAMPLES)
    steps = torch.stack([perturbed(problem, point, every, scales, s) - x for s in streams])
    nearby = x + torch.cat([steps, -steps]) / len(x) ** 0.5
    gradients = gradients_at(problem.objective, nearby if region is None else region.clamp(nearby))
    gradients = gradients.nan_to_num(0, 0, 0)
    mean = gradients.mean(0)
    excess = mean if region is None else region.tangent(x, mean)
    deviations, unit = gradients - mean, scales[moving].rsqrt()
    own = deviations[:, moving] * unit
    return mean - own @ solve_symmetric(own.T @ own, excess[moving] * unit) @ deviations


def _lower(problem: Problem, trial: Point, point: Point) -> Point:
    """`trial`, unless it is worse beyond rounding: near a minimum a refit is the more accurate."""
    return trial if trial.value <= point.value + noise(problem, point.value) else point
