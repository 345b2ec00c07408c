"""Support detection and root finding."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import final_status, stopping_status

from .steps.curvature import curvatures
from .steps.thresholding import detect, refit


@dataclass(frozen=True)
class SDARState(State):
    active: Tensor  # the support to fit next
    losses: tuple[float, ...]


@dataclass(frozen=True)
class SDAR(Solver[SDARState]):
    """Huang, Jiao, Liu and Lu (2018), algorithm 1: fit on the largest of primal + dual.

    Choose it for large problems with weakly correlated columns, which it solves in a few passes.
    It takes every constraint. `tol` is the relative change in the loss at which it stops, if the
    support has not settled before.

    The paper treats least squares with columns of length √n. Here the dual is divided by the
    curvature, which is the same there and extends to any loss. The loss may rise, so the run
    also ends when it cycles.

    Args:
        patience: how many iterations may pass without a new lowest loss.
    """

    refits: ClassVar[bool] = True
    max_iter: ClassVar[int] = 500
    patience: int = 20

    def __post_init__(self) -> None:
        as_count(self.patience, "patience", least=1)

    def init(self, problem: Problem) -> SDARState:
        start = problem.start
        return SDARState(start, _active(problem, start), (start.value,))

    def step(self, problem: Problem, state: SDARState) -> SDARState:
        point = refit(problem, state.active, state.point.x)  # (7)
        active, losses = _active(problem, point), (*state.losses, point.value)
        repeats = torch.equal(active, problem.support(point.x))  # line 7
        status = final_status(point) if repeats else stopping_status(problem, losses, self.patience)
        return SDARState(point, active, losses, status=status)


def _active(problem: Problem, point: Point) -> Tensor:
    return detect(problem, point, curvatures(problem, point))  # (6) and (8)
