"""Projected gradient descent under any model of sparsity."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status
from torchsparse_opt.solvers.stopping import final_status, margin

from .steps.curvature import metric
from .steps.gradient import backtrack, curvature_along, gradient_step
from .steps.thresholding import detect, refit


@dataclass(frozen=True)
class PGDState(State):
    fitted: bool = False  # the point minimises the loss on its support


@dataclass(frozen=True)
class PGD(Solver[PGDState]):
    """Bahmani, Boufounos and Raj (2016), algorithm 1: a gradient step, then the projection.

    Choose it for structured constraints, or when a step must cost no more than a gradient. It
    takes every constraint. `tol` is the relative change in the loss at which it stops.

    The default step is that of remark 5, ‖Δ‖²/ΔᵀHΔ, halved until the loss falls. Δ is the gradient
    on the support and on what a step of 1/curvature would add. The paper omits the factor ‖Δ‖².

    Args:
        step_size: a fixed step instead. It applies to standardised columns, unless the objective
            has `standardize=False`.
        debias: when a step leaves the support as it was, go straight to the minimiser on it, which
            further steps would only creep towards. This is not in the paper. By default it is on,
            unless `step_size` is given.
    """

    refits: ClassVar[bool] = True
    max_iter: ClassVar[int] = 5000
    tol: ClassVar[float] = 1e-10
    step_size: float | None = None
    debias: bool | None = None

    def __post_init__(self) -> None:
        if self.step_size is not None:
            as_number(self.step_size, "step_size", positive=True)

    def init(self, problem: Problem) -> PGDState:
        return PGDState(problem.start)

    def step(self, problem: Problem, state: PGDState) -> PGDState:
        point, own = state.point, problem.support(state.point.x)
        trial = self._descend(problem, state)
        debias = self.step_size is None if self.debias is None else self.debias
        if debias and (trial is None or torch.equal(problem.support(trial.x), own)):
            if state.fitted:
                return PGDState(point, True, status=final_status(point))
            return PGDState(refit(problem, own, (trial or point).x), True)
        if trial is None:
            return PGDState(point, status=Status.STALLED)
        flat = abs(trial.value - point.value) <= margin(problem, min(trial.value, point.value))
        return PGDState(trial, status=final_status(point) if flat else None)

    def _descend(self, problem: Problem, state: PGDState) -> Point | None:
        point = state.point

        def move(inverse_step: Tensor) -> Tensor:  # lines 2 and 3, and lemma 2
            return gradient_step(problem, point, detect(problem, point, inverse_step), inverse_step)

        if self.step_size is not None:
            return problem.objective.at(move(torch.full_like(point.x, 1 / self.step_size)))
        inverse_step = curvature_along(problem, point, self._probed(problem, state))
        return backtrack(problem, point, inverse_step, move)

    def _probed(self, problem: Problem, state: PGDState) -> Tensor:
        """The coordinates on which the curvature along the gradient is measured."""
        point = state.point
        return problem.support(point.x) | detect(problem, point, metric(problem, point))
