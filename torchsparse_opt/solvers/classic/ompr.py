"""Orthogonal matching pursuit with replacement."""

from dataclasses import dataclass

from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.solvers.problem import Problem

from .steps.curvature import ranking_metric
from .steps.swaps import Exchanges, replaced
from .steps.thresholding import refit


@dataclass(frozen=True)
class OMPR(Exchanges):
    """Axiotis and Sviridenko (2020), algorithm 3: the largest gradient replaces the smallest entry.

    Choose it to fix OMP's early mistakes, at one pass each. As in the paper's experiments it starts
    from OMP's answer, which goes on from `init`. `tol` is the relative decrease in the loss that
    an addition or an exchange must bring.

    It takes `TopK`, `PerGroup`, `NM`, and `Groups` without `within`, whose groups move whole.
    """

    def exchange(self, problem: Problem, point: Point, group: Tensor) -> Point:
        support = replaced(problem, point, ranking_metric(problem, point), group)  # lines 8 to 10
        return refit(problem, support, point.x)
