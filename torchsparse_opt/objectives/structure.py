"""The structure that a loss may have beyond `Objective`, for the solvers that can use it.

A solver asks here and gets None if the structure is missing, so it never tests for a class.
"""

import torch
from torch import Tensor

from .base import Objective, Point
from .glm.base import GLM
from .glm.linear import LinearLoss, LinearPoint
from .quadratic import Quadratic
from .regularized import Regularized, RegularizedPoint


def as_linear(objective: Objective) -> GLM | None:
    """The objective as a linear model, with its design, response, family and ridge."""
    return objective if isinstance(objective, GLM) else None


def as_quadratic(objective: Objective) -> Quadratic | None:
    """The objective as an explicit matrix H and linear terms b."""
    return objective if isinstance(objective, Quadratic) else None


def linear_point(point: Point) -> LinearPoint | None:
    """The point with its linear predictor, if it is one of a linear model or of a restriction."""
    return point if isinstance(point, LinearPoint) else None


def linear_term(objective: Objective) -> LinearLoss | None:
    """The loss of linear predictors that the objective is, apart from any added quadratics."""
    while isinstance(objective, Regularized):
        objective = objective.inner
    return objective if isinstance(objective, LinearLoss) else None


def linear_term_at(point: Point) -> LinearPoint | None:
    """The point of the objective's `linear_term` that lies at this one."""
    while isinstance(point, RegularizedPoint):
        point = point.inner
    return linear_point(point)


def is_smooth_and_convex(objective: Objective) -> bool:
    """Whether the loss is known to be differentiable and free of saddle points."""
    model = as_linear(objective)
    return objective.quadratic or (model is not None and model.convex and model.family.smooth)


def vanishes(objective: Objective, value: float) -> bool:
    """Whether a loss this low tends to its infimum without a minimiser, as on separable classes."""
    if (loss := linear_term(objective)) is None or not loss.response.unbounded:
        return False
    floor = 0.0 if loss.response.family.by_rows else loss.floor or 0.0  # ties leave a floor
    return value - floor < 1e-8


def gradients_at(objective: Objective, x: Tensor) -> Tensor:
    """The gradient at each row of x (batch, size); for a linear model, in one pass over X."""
    if isinstance(objective, LinearLoss):
        return objective.gradients(x)
    return torch.stack([objective.at(row).gradient for row in x])
