"""Refits of a quadratic that reuse the Hessian's block from one support to the next."""

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import inverse_of
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import MAX_CHOLESKY_SIZE
from torchsparse_opt.solvers.problem import Problem

from .thresholding import refit

Gram = tuple[Tensor, Tensor]  # indices, and the Hessian on them
MIN_REUSE_SIZE = 64  # coordinates below which a new block costs less than the bookkeeping


def refit_reusing(
    problem: Problem, support: Tensor, x: Tensor, known: Gram | None
) -> tuple[Point, Gram | None]:
    """`refit`, and the block to pass as `known` next time. Only new rows are computed."""
    worthwhile = MIN_REUSE_SIZE <= problem.capacity < MAX_CHOLESKY_SIZE
    if not (worthwhile and problem.objective.quadratic and problem.region is None):
        return refit(problem, support, x), None
    old, block = known or (x.new_zeros(0, dtype=torch.long), x.new_zeros(0, 0))
    staying = support[old].nonzero()[:, 0]
    indices = torch.cat([old[staying], support.index_fill(0, old, False).nonzero()[:, 0]])
    local = problem.objective.restrict(indices).at(x[indices])
    H = _extended(local, block[staying[:, None], staying])
    solve = inverse_of(H)
    refined = local.objective.at(local.x - solve(local.gradient))
    x = torch.zeros_like(x).index_copy_(0, indices, refined.x - solve(refined.gradient))
    return problem.objective.at(x), (indices, H)


def _extended(point: Point, corner: Tensor) -> Tensor:
    """The Hessian at `point`, given its leading block."""
    m, every = len(corner), torch.arange(len(point.x), device=point.x.device)
    if not m:
        return point.hessian()
    rows = point.hessian(every[m:], every)
    return torch.cat([torch.cat([corner, rows[:, :m].T], 1), rows])
