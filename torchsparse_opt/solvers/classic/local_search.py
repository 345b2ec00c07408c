"""Exhaustive local search."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped
from torchsparse_opt.linalg.schur import Schur, dependence_tol
from torchsparse_opt.objectives import Point
from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.solvers.gains import coordinate_gains
from torchsparse_opt.solvers.problem import Problem

from .steps.curvature import curvatures, ranking_metric
from .steps.swaps import Exchanges, members, weakest
from .steps.thresholding import refit
from .steps.units import best_unit, moves_groups, unit_totals

MAX_HESSIAN_ENTRIES = 2**27  # entries of the Hessian that may be held to rank the candidates


@dataclass(frozen=True)
class LocalSearch(Exchanges):
    """Axiotis and Sviridenko (2020), algorithm 4: the best inactive entry replaces the smallest.

    Choose it for correlated columns, where the gradient hides good candidates. It starts from
    OMP's answer, which goes on from `init`. `tol` is the relative decrease in the loss that an
    addition or an exchange must bring.

    It takes `TopK`, `PerGroup`, `NM`, and `Groups` without `within`, whose groups move whole.

    The paper refits once for each inactive coordinate. For entries of an unbounded quadratic, a
    closed form gives all those losses at once. Otherwise that form ranks the candidates, and the
    best are refitted.

    Args:
        candidates: how many are refitted. None refits all, as the paper does.
    """

    candidates: int | None = 20

    def __post_init__(self) -> None:
        if self.candidates is not None:
            as_count(self.candidates, "candidates", least=1)

    def exchange(self, problem: Problem, point: Point, group: Tensor) -> Point:
        inside = members(problem, point)
        outside = group & ~inside & ~problem.free
        shares = outside / unit_totals(problem, outside.to(point.x.dtype)).clamp(min=1)
        if not (units := round(float(shares.sum() * (inside & group).any()))):
            return point
        rest = inside & ~weakest(problem, point, ranking_metric(problem, point), inside & group)
        best, without = point, refit(problem, rest, point.x)
        gains, exact = _gains_after_refit(problem, without, rest | problem.free)
        for _ in range(1 if exact else min(units, self.candidates or units)):  # line 8
            entering = best_unit(problem, gains, outside)
            trial = problem.refit(rest | entering, without.x)
            best = trial if trial.value < best.value else best
            outside = outside & ~entering
        return best


def _gains_after_refit(problem: Problem, point: Point, support: Tensor) -> tuple[Tensor, bool]:
    """The gain of adding each coordinate and refitting the support, and whether that is exact.

    The curvature that it meets is then the Schur complement of the support's block.
    """
    indices, objective = support.nonzero()[:, 0], problem.objective
    if len(indices) * objective.size > MAX_HESSIAN_ENTRIES or (diagonal := point.diagonal) is None:
        return coordinate_gains(problem, point, curvatures(problem, point)), False
    rows = point.hessian(indices)
    share = dependence_tol(objective.eps)
    factor, failed = torch.linalg.cholesky_ex(damped(rows[:, indices], share))
    if failed:
        return coordinate_gains(problem, point, curvatures(problem, point)), False
    _, complement = Schur(factor).complement(rows, diagonal * (1 + share))
    gains = torch.where(complement > 0, coordinate_gains(problem, point, complement), 0.0)
    return gains, objective.quadratic and problem.region is None and not moves_groups(problem)
