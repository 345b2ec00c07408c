"""The curvature that puts coefficients and gradients on one scale, that of the loss.

The papers assume columns of unit length and a loss of unit curvature. Measuring x by √D·x and
the gradient by g/√D, where D is the Hessian's diagonal, makes that true of any problem.
"""

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.solvers.problem import Problem


def curvatures(problem: Problem, point: Point) -> Tensor:
    """A positive estimate of the curvature along each coordinate: (size,)."""
    diagonal = point.rough_diagonal
    diagonal = (_mean_curvature(problem, point) if diagonal is None else diagonal).abs()
    typical = diagonal.mean()
    fallback = 1.0 if problem.objective.quadratic else _polyak(problem, point)
    typical = torch.where(typical > 0, typical, fallback)
    return torch.where(diagonal > 0, diagonal, typical).expand_as(point.x)


def metric(problem: Problem, point: Point) -> Tensor:
    """`curvatures`, but the same for all coefficients if the objective keeps the caller's units."""
    diagonal, n = curvatures(problem, point), problem.n_coef
    if problem.objective.scale is not None:
        return diagonal
    return torch.cat([diagonal[:n].mean().expand(n), diagonal[n:]])


def ranking_metric(problem: Problem, point: Point) -> Tensor:
    """`metric` up to a constant factor, which is enough for ranking and may cost less."""
    if problem.objective.scale is None and problem.region is None:
        return torch.ones_like(point.x)
    return metric(problem, point)


def _mean_curvature(problem: Problem, point: Point) -> Tensor:
    """The mean of the Hessian's diagonal, from one product with random signs (Hutchinson)."""
    signs = torch.empty_like(point.x).bernoulli_(generator=problem.generator(0)).mul_(2).sub_(1)
    return point.curvature(signs) / len(signs)


def _polyak(problem: Problem, point: Point) -> Tensor:
    """For a locally linear loss, the curvature that gives Polyak's step to its floor."""
    height = abs(point.value - (problem.objective.floor or 0.0)) or 1.0
    curvature = point.gradient @ point.gradient / height
    return torch.where(curvature > 0, curvature, 1.0)
