"""The two halves of a pursuit: detect a support, and fit on it."""

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.solvers.problem import Problem

from .duplicates import entering_duplicates

# the advantage of active coordinates, so that rounding does not settle ties
ACTIVE_SCORE_FACTOR = 1 + 1e-6


def detect(problem: Problem, point: Point, inverse_step: Tensor) -> Tensor:
    """The support that hard thresholding leaves of x − ∇f/inverse_step."""
    pull = inverse_step * point.x - point.gradient
    if problem.region is not None and problem.region.radius is not None:
        inverse_step = inverse_step + problem.region.ridge(point.x, point.gradient)
    scores = inverse_step * problem.worth(pull / inverse_step)
    live = above_rounding(problem, point, scores) | ((point.x != 0) & (scores > 0))
    scores = break_ties(point, scores)
    while True:
        support = problem.select(scores * live) & live | problem.free
        if (duplicates := entering_duplicates(problem, point, support)) is None:
            return support
        live = live & ~duplicates


def break_ties(point: Point, scores: Tensor) -> Tensor:
    """The scores, with ties settled for the point's own support."""
    return torch.where(point.x != 0, scores * ACTIVE_SCORE_FACTOR, scores)


def above_rounding(problem: Problem, point: Point, scores: Tensor) -> Tensor:
    """The mask of the scores, in units of the loss, that are more than the gradient's rounding."""
    return scores > (16 * problem.objective.eps) ** 2 * (scores.max() + abs(point.value))


def refit(problem: Problem, support: Tensor, x: Tensor) -> Point:
    """The minimiser on `support`, searched for from x.

    Dropping large coefficients can leave a linear model far out where its loss is flat, and
    Newton's method slow. The search then starts from the null model.
    """
    objective = problem.objective
    if as_linear(objective) and not objective.quadratic:
        null, cut = objective.zeros(), torch.where(support | problem.free, x, 0.0)
        if not objective.at(cut).value <= objective.at(null).value:
            x = null
    return problem.refit(support, x)
