"""The projected gradient step, with its length taken from the curvature."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.line_search import armijo
from torchsparse_opt.objectives.tolerances import rounding
from torchsparse_opt.solvers.problem import Problem

from .curvature import metric

MAX_HALVINGS = 60
# Armijo's constant: the share of the predicted decrease that a step must achieve.
MIN_DECREASE_SHARE = 1e-2


def gradient_step(problem: Problem, point: Point, support: Tensor, inverse_step: Tensor) -> Tensor:
    """x − ∇f/inverse_step on `support`, brought back within the bounds and the radius."""
    x, region = torch.where(support, point.x - point.gradient / inverse_step, 0.0), problem.region
    if region is None:
        return x
    give = region.metric * (inverse_step.mean() / inverse_step)
    return region.onto_ball(lambda multiplier: region.clamp(x / (1 + multiplier * give)))


def curvature_along(problem: Problem, point: Point, support: Tensor) -> Tensor:
    """The inverse of the step ‖Δ‖²/ΔᵀHΔ, where Δ is the gradient on `support`: (size,)."""
    weights = metric(problem, point)
    if problem.region is not None:
        support = support & ~problem.region.pinned(point.x, point.gradient)
    delta = torch.where(support, point.gradient / weights, 0.0)
    ratio = point.curvature(delta).abs() / (delta @ (weights * delta))
    return weights * torch.where((ratio > 0) & ratio.isfinite(), ratio, 1.0)


def backtrack(
    problem: Problem, point: Point, inverse_step: Tensor, move: Callable[[Tensor], Tensor]
) -> Point | None:
    """The first of `move(inverse_step)`, `move(2·inverse_step)`, ... that lowers the loss enough.

    That is `point` itself if the first move is lost in rounding, and None if no move works.
    """
    for halving in range(MAX_HALVINGS):
        x = move(inverse_step)
        predicted = float((x - point.x).square() @ inverse_step) / 2
        if predicted <= rounding(problem.objective, point.value):
            return None if halving > MAX_HALVINGS // 4 else point
        if (trial := armijo(point, x, predicted, MIN_DECREASE_SHARE)) is not None:
            return trial
        inverse_step = 2 * inverse_step
    return None
