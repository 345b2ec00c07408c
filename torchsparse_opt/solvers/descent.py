"""The projected gradient step, with its length taken from the curvature."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..objectives import Point
from .metric import metric
from .problem import Problem
from .stopping import rounding

HALVINGS = 60
SUFFICIENT = 1e-2  # of the decrease that the step's own length promises


def gradient_step(problem: Problem, point: Point, support: Tensor, stiffness: Tensor) -> Tensor:
    """x − ∇f/stiffness on `support`, brought back within the bounds and the radius."""
    x, region = torch.where(support, point.x - point.gradient / stiffness, 0.0), problem.region
    if region is None:
        return x
    give = region.metric * (stiffness.mean() / stiffness)
    return region.onto_ball(lambda multiplier: region.clamp(x / (1 + multiplier * give)))


def stiffness_along(problem: Problem, point: Point, support: Tensor) -> Tensor:
    """The inverse of the step ‖Δ‖²/ΔᵀHΔ, where Δ is the gradient on `support`: (size,)."""
    weights = metric(problem, point)
    if problem.region is not None:
        support = support & ~problem.region.pinned(point.x, point.gradient)
    delta = torch.where(support, point.gradient / weights, 0.0)
    ratio = point.curvature(delta).abs() / (delta @ (weights * delta))
    return weights * torch.where((ratio > 0) & ratio.isfinite(), ratio, 1.0)


def backtrack(
    problem: Problem, point: Point, stiffness: Tensor, move: Callable[[Tensor], Tensor]
) -> Point | None:
    """The first of `move(stiffness)`, `move(2·stiffness)`, ... that lowers the loss enough.

    That is `point` itself if the first move is lost in rounding, and None if no move works.
    """
    for halving in range(HALVINGS):
        x = move(stiffness)
        promise = float((x - point.x).square() @ stiffness) / 2
        if promise <= rounding(problem, point.value):
            return None if halving > HALVINGS // 4 else point
        trial = problem.objective.at(x)
        if -math.inf < trial.value <= point.value - SUFFICIENT * promise:
            return trial
        stiffness = 2 * stiffness
    return None
