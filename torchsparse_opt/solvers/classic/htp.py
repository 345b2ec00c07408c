"""Hard thresholding pursuit."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.tolerances import rounding
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import final_status, stopping_status

from .steps.curvature import metric
from .steps.thresholding import detect, refit

MAX_HALVINGS = 50


@dataclass(frozen=True)
class HTPState(State):
    losses: tuple[float, ...]


@dataclass(frozen=True)
class HTP(Solver[HTPState]):
    """Foucart (2011): a gradient step chooses the support, and the loss is minimised on it.

    Choose it for a quick pursuit whose loss never rises. It takes every constraint. `tol` is the
    relative change in the loss at which it stops, if the support has not settled before.

    The paper's unit step assumes unit columns. The default here is the inverse of the curvature,
    halved until the new support is better than the old.

    Args:
        step_size: a fixed step instead, with which the loss may rise. It applies to standardised
            columns, unless the objective has `standardize=False`.
        patience: how many iterations may pass without a new lowest loss.
    """

    refits: ClassVar[bool] = True
    max_iter: ClassVar[int] = 500
    step_size: float | None = None
    patience: int = 20

    def __post_init__(self) -> None:
        if self.step_size is not None:
            as_number(self.step_size, "step_size", positive=True)
        as_count(self.patience, "patience", least=1)

    def init(self, problem: Problem) -> HTPState:
        return HTPState(problem.start, (problem.start.value,))

    def step(self, problem: Problem, state: HTPState) -> HTPState:
        point = self._pursue(problem, state.point, fitted=len(state.losses) > 1)
        losses = (*state.losses, point.value)
        status = (
            final_status(point)
            if point is state.point
            else stopping_status(problem, losses, self.patience)
        )
        return HTPState(point, losses, status=status)

    def _pursue(self, problem: Problem, point: Point, fitted: bool) -> Point:
        """The fit on the next support, or `point` if that is its own."""
        fixed = self.step_size
        inverse_step = (
            metric(problem, point) if fixed is None else torch.full_like(point.x, 1 / fixed)
        )
        own, noise = problem.support(point.x), rounding(problem.objective, point.value)
        for halving in range(MAX_HALVINGS):
            support = detect(problem, point, inverse_step * 2.0**halving)
            if torch.equal(support, own):
                break
            trial = refit(problem, support, point.x)
            if fixed is not None or trial.value < point.value - noise:
                return trial
        return point if fitted else refit(problem, own, point.x)
