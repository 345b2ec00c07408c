"""Duplicated columns, which score alike and so would enter a support together."""

from math import inf

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import MAX_CHOLESKY_SIZE
from torchsparse_opt.solvers.problem import Problem

TIE_TOL = 1e-6  # gradients this close, relative to the largest, may be those of duplicates


def entering_duplicates(
    problem: Problem, point: Point, support: Tensor, budgets: int = 1
) -> Tensor | None:
    """The mask of coordinates entering `support` that duplicate another in it; None if none does.

    `support` is the union of so many `budgets`. Duplicates have gradients of one size, so the
    Hessian is needed only where gradients tie.
    """
    most = min(len(support), budgets * problem.capacity + len(support) - problem.n_coef)
    if most < 2:
        return None
    sizes, indices = torch.where(support & _unbounded(problem), point.gradient.abs(), -inf).topk(
        most
    )
    new = ~problem.support(point.x)[indices]
    gap = TIE_TOL * (sizes[0] + problem.start.gradient.abs().max())
    runs = pad(~(sizes[:-1] - sizes[1:] <= gap), (1, 0)).cumsum(0)  # numbers the runs of ties
    members = torch.zeros_like(runs).index_add_(0, runs, torch.ones_like(runs))
    entering = torch.zeros_like(runs).index_add_(0, runs, new.long())
    suspect = ((members > 1) & (entering > 0))[runs].nonzero()[:, 0]
    if not len(suspect):
        return None
    indices, new = indices[suspect], new[suspect]
    members_first = indices[(indices + new * len(support)).argsort()]
    found = duplicates_among(problem, point, members_first) & ~problem.support(point.x)
    return found if found.any() else None


def duplicates_among(problem: Problem, point: Point, indices: Tensor) -> Tensor:
    """The mask of the `indices` that duplicate an earlier one, judging by the Hessian."""
    found = torch.zeros_like(problem.free)
    if len(indices) > MAX_CHOLESKY_SIZE:
        return found
    H = point.hessian(indices, indices)
    unit = H.diagonal().sqrt()
    parallel = (H / unit / unit[:, None]).abs().sub(1).abs() < max(1e-10, 100 * point.objective.eps)
    parallel &= _unbounded(problem)[indices, None]
    return found.index_copy_(0, indices, parallel.triu(1).any(0))


def _unbounded(problem: Problem) -> Tensor:
    """The coordinates that can take over a duplicate's share: nothing but their sign is limited."""
    region = problem.region
    if region is None or region.radius is not None:
        return torch.full_like(problem.free, region is None)
    lower, upper = region.lower, region.upper
    return ((lower == 0) | lower.isinf()) & ((upper == 0) | upper.isinf())
