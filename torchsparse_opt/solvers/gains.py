"""What each coordinate could gain alone, and which of them the budget has room for."""

from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import Point

from .problem import Problem


def coordinate_gains(
    problem: Problem, point: Point, curvature: Tensor | None = None, gradient: Tensor | None = None
) -> Tensor:
    """The decrease in loss from moving each coordinate alone, in bounds, at this curvature.

    Another subgradient may stand in for the point's own `gradient`.
    """
    gradient = point.gradient if gradient is None else gradient
    curvature = gradient.new_ones(()) if curvature is None else curvature
    if problem.region is None:
        return gradient.square().div_(curvature).mul_(0.5).nan_to_num_(0.0)
    step = problem.region.clamp(point.x - gradient / curvature) - point.x
    return (-step * (gradient + curvature * step / 2)).nan_to_num_(0.0).clamp_(min=0)


def best_additions(
    problem: Problem, own: Tensor, gains: Tensor, constraint: Constraint | None = None
) -> Tensor:
    """The mask of the best inactive coordinates that fit in the budget beside the mask `own`.

    Only those with positive `gains` are chosen. `gains` is 0 on `own`.
    """
    # An active score exceeds the sum of all inactive ones, so only spare budget is filled.
    scores = (gains / gains.sum()).nan_to_num_(0).masked_fill_(own, 2)
    return problem.select(scores, constraint) & (gains > 0)
