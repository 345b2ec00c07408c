"""Gradient support pursuit."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import newton_direction
from torchsparse_opt.objectives.regularized import (
    Regularized,
    Ridge,
)
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.gains import coordinate_gains
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status
from torchsparse_opt.solvers.stopping import final_status, stopping_status

from .steps.curvature import ranking_metric
from .steps.duplicates import entering_duplicates
from .steps.gradient import backtrack, curvature_along, gradient_step
from .steps.thresholding import break_ties, refit

VARIANTS = ("minimize", "newton", "gradient")
REFIT_RIDGE = 1e-6  # on standardised columns


@dataclass(frozen=True)
class GraSPState(State):
    losses: tuple[float, ...]


@dataclass(frozen=True)
class GraSP(Solver[GraSPState]):
    """Bahmani, Raj and Boufounos (2013), algorithm 1: merge 2k directions, minimise, prune.

    Choose it for a nonsmooth loss, or one of unknown curvature: it never compares a gradient with a
    coefficient. On least squares without debiasing it is CoSaMP. It works best while 3k is well
    below the number of rows. `tol` is the relative change in the loss at which it stops.

    It takes every constraint: the 2k directions are the two best allowed supports. The loss may
    rise, so the run also ends when it cycles. The Newton step of §3.1 is printed with x in place
    of the gradient. Classes are often separable on 3k columns, where the loss has no minimiser: a
    model without a ridge gets a tiny one for that fit alone, which leads towards the widest margin.

    Args:
        debias: minimise again on the pruned support (variant 1).
        variant: what is done on the merged support: `"minimize"`, one `"newton"` step (variant 2)
            or one `"gradient"` step (variant 3).
        step_size: κ of these two steps. By default a line search finds it.
        patience: how many iterations may pass without a new lowest loss.
    """

    max_iter: ClassVar[int] = 1000
    tol: ClassVar[float] = 1e-10
    debias: bool = True
    variant: Literal["minimize", "newton", "gradient"] = "minimize"
    step_size: float | None = None
    patience: int = 10

    def __post_init__(self) -> None:
        if self.variant not in VARIANTS:
            raise ValueError(f"variant must be one of {VARIANTS}, got {self.variant!r}")
        if self.step_size is not None:
            as_number(self.step_size, "step_size", positive=True)
            if self.variant == "minimize":
                raise ValueError("step_size has no effect unless variant is 'newton' or 'gradient'")
        as_count(self.patience, "patience", least=1)

    @property
    def refits(self) -> bool:
        return self.debias

    def objection(self, problem: Problem) -> str | None:
        if self.variant == "newton" and self.step_size is not None and problem.region is not None:
            return "bounds or a radius with a Newton step of fixed step_size"
        return None

    def init(self, problem: Problem) -> GraSPState:
        return GraSPState(problem.start, (problem.start.value,))

    def step(self, problem: Problem, state: GraSPState) -> GraSPState:
        point, weights = state.point, ranking_metric(problem, state.point)
        b = self._improve(problem, point, _merged(problem, point, weights))
        support = problem.select(break_ties(point, weights * b.square())) & problem.support(b)
        if not self.debias:
            trial = problem.objective.at(torch.where(support, b, 0.0))
        elif len(state.losses) > 1 and torch.equal(support, problem.support(point.x)):
            return GraSPState(point, state.losses, status=final_status(point))
        else:
            trial = refit(problem, support, b)
        losses = (*state.losses, trial.value)
        status = stopping_status(problem, losses, self.patience)
        return GraSPState(
            trial, losses, status=final_status(point) if status is Status.CONVERGED else status
        )

    def _improve(self, problem: Problem, point: Point, merged: Tensor) -> Tensor:
        """The intermediate estimate b."""
        objective = problem.objective
        model = as_linear(objective)
        if self.variant == "minimize" and model is not None and model.response.unbounded:
            ridged, ridge = (
                copy.copy(problem),
                REFIT_RIDGE * model.spread.masked_fill(problem.free, 0),
            )
            ridged.objective = Regularized(objective, Ridge(ridge))
            return ridged.refit(merged, objective.zeros()).x
        if self.variant == "minimize":
            # From zero, a singular system gets its shortest solution, as from a pseudo-inverse.
            origin = problem.objective.zeros() if problem.objective.quadratic else point.x
            return refit(problem, merged, origin).x
        if self.variant == "newton":
            return self._newton_step(problem, point, merged)
        move = partial(gradient_step, problem, point, merged)
        if self.step_size is not None:
            return move(torch.full_like(point.x, 1 / self.step_size))
        return (backtrack(problem, point, curvature_along(problem, point, merged), move) or point).x

    def _newton_step(self, problem: Problem, point: Point, merged: Tensor) -> Tensor:
        if self.step_size is None:
            return problem.refit(merged, point.x, max_iter=1).x
        indices = merged.nonzero()[:, 0]
        local = problem.objective.restrict(indices).at(point.x[indices])
        direction = newton_direction(local, -point.gradient[indices])
        return point.x.index_add(0, indices, direction, alpha=self.step_size)


def _merged(problem: Problem, point: Point, weights: Tensor) -> Tensor:
    """The support of x, with those of the 2k largest entries of the gradient."""
    gains = coordinate_gains(problem, point, weights)
    first = problem.select(gains)
    directions = (first | problem.select(gains.masked_fill(first, 0))) & (gains > 0)
    merged = directions | problem.support(point.x)
    duplicates = entering_duplicates(problem, point, merged, budgets=3)
    return merged if duplicates is None else merged & ~duplicates
