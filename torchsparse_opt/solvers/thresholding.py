"""The two halves of a pursuit: detect a support, and fit on it."""

import torch
from torch import Tensor

from ..objectives import Point
from .problem import Problem
from .twins import entering_twins

LOYALTY = 1 + 1e-6  # a member's advantage, so that rounding does not settle ties


def detect(problem: Problem, point: Point, stiffness: Tensor) -> Tensor:
    """The support that hard thresholding leaves of x − ∇f/stiffness. The step is 1/stiffness."""
    pull = stiffness * point.x - point.gradient
    if problem.region is not None and problem.region.radius is not None:
        stiffness = stiffness + _multiplier(problem, point) * problem.region.metric
    scores = stiffness * problem.worth(pull / stiffness)
    live = audible(problem, point, scores) | ((point.x != 0) & (scores > 0))
    scores = favouring(point, scores)
    while True:
        support = problem.select(scores * live) & live | problem.free
        if (twins := entering_twins(problem, point, support)) is None:
            return support
        live = live & ~twins


def favouring(point: Point, scores: Tensor) -> Tensor:
    """The scores, with ties settled for the point's own support."""
    return torch.where(point.x != 0, scores * LOYALTY, scores)


def audible(problem: Problem, point: Point, scores: Tensor) -> Tensor:
    """The mask of the scores, in units of the loss, that are more than the gradient's rounding."""
    return scores > (16 * problem.objective.eps) ** 2 * (scores.max() + abs(point.value))


def refit(problem: Problem, support: Tensor, x: Tensor) -> Point:
    """The minimiser on `support`, searched for from x.

    Dropping large coefficients can leave a linear model far out where its loss is flat, and
    Newton's method slow. The search then starts from the null model.
    """
    objective = problem.objective
    if objective.link is not None and not objective.quadratic:
        null, cut = objective.zeros(), torch.where(support | problem.free, x, 0.0)
        if not objective.at(cut).value <= objective.at(null).value:
            x = null
    return problem.refit(support, x)


def _multiplier(problem: Problem, point: Point) -> Tensor:
    """The ridge that has the effect of the radius at this point; 0 inside the ball."""
    region, x = problem.region, point.x
    assert region is not None and region.radius is not None
    loose = torch.where(region.pinned(x, point.gradient) | (region.metric == 0), 0.0, x)
    multiplier = -(point.gradient @ loose) / ((region.metric * loose) @ loose)
    reached = (region.metric * x) @ x * LOYALTY >= region.radius**2
    return multiplier.nan_to_num(0, 0, 0).clamp(min=0) * reached
