"""An augmented Lagrangian wrapper that lets any solver fix the sum of the coefficients."""

import math
from dataclasses import dataclass
from typing import Any

import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.constraints import Constraint, TopK
from torchsparse_opt.constraints.topk import total_of
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.objectives.regularized import (
    Regularized,
    SquaredResidual,
)
from torchsparse_opt.runtime.evaluations import current_evaluations, without_deadline

from .base import Solver, State
from .classic.steps.curvature import curvatures
from .loop import Run
from .problem import Problem
from .status import Status
from .stopping import final_status, improves

PENALTIES = (1.0, 30.0, 1000.0)  # ρ in turn, as multiples of the loss's own curvature
REFIT_PENALTY = 1e4
MAX_REFIT_STEPS = 12


@dataclass(frozen=True)
class MultiplierState(State):
    curvature: float  # of the loss along one coefficient, in the caller's units
    multiplier: float | None = None  # ν at `point`; None until that has been refitted
    stage: int = 0  # the place in `PENALTIES`


@dataclass(frozen=True)
class AugmentedLagrangian(Solver[MultiplierState]):
    """The method of multipliers (Hestenes, 1969), with a sparse solver for the subproblems.

    An iteration runs `inner` on f + ν·r + ρ·r²/2, where r is the error in the sum, and refits its
    support with r = 0. The subproblem underestimates the loss of every support but the present one.
    So if it proposes another that is no better, ρ is raised.
    """

    inner: Solver[Any]

    def objection(self, problem: Problem) -> str | None:
        return self.inner.objection(problem)

    def init(self, problem: Problem) -> MultiplierState:
        own = curvatures(problem, problem.start)[: problem.n_coef]
        own = own / _normal(problem)[: problem.n_coef].square()
        return MultiplierState(problem.start, float(own.median()))

    def step(self, problem: Problem, state: MultiplierState) -> MultiplierState:
        point, curvature, stage = state.point, state.curvature, state.stage
        relaxed = _subproblem(problem, PENALTIES[stage] * curvature, state.multiplier or 0.0)
        relaxed.init = point.x
        first = state.multiplier is None
        if first and problem.init is None and _may_start_at_zero(relaxed):
            relaxed.init = None  # the feasible start is arbitrary, and would fill the budget
        run = Run(relaxed, self.inner, current_evaluations())
        run.finish(self.inner.default_max_iter(relaxed))
        if run.status is Status.MAX_TIME:
            with without_deadline():
                trial = problem.objective.at(problem.project(run.best.x))
                return MultiplierState(trial, curvature) if trial.value < point.value else state
        trial, multiplier = _refit(problem, run.best.x, REFIT_PENALTY * curvature)
        if first and not trial.value <= point.value:
            trial, multiplier = _refit(problem, point.x, REFIT_PENALTY * curvature)
        if first or improves(problem, trial, point):
            return MultiplierState(trial, curvature, multiplier, stage)
        last = stage + 1 == len(PENALTIES)
        status = final_status(point) if last or not run.best.x[point.x == 0].any() else None
        return MultiplierState(point, curvature, state.multiplier, stage + 1, status=status)


def for_total(solver: Solver[Any], constraint: Constraint) -> Solver[Any]:
    """The solver, made able to meet the constraint's `total` if it has one."""
    if total_of(constraint) is None or isinstance(solver, AugmentedLagrangian):
        return solver
    return AugmentedLagrangian(solver)


def _total(problem: Problem) -> float:
    total = total_of(problem.constraint)
    assert total is not None
    return total


def _normal(problem: Problem) -> Tensor:
    """The vector whose product with the search coordinates is the sum of the coefficients."""
    objective = problem.objective
    scale = objective.zeros()[: problem.n_coef] + 1 if objective.scale is None else objective.scale
    return F.pad(1 / scale, (0, objective.size - problem.n_coef))


def _penalized(problem: Problem, penalty: float, multiplier: float) -> Regularized:
    """f + ν·r + ρ·r²/2, up to a constant."""
    root, target = math.sqrt(penalty), _total(problem) - multiplier / penalty
    return Regularized(problem.objective, SquaredResidual(root * _normal(problem), root * target))


def _subproblem(problem: Problem, penalty: float, multiplier: float) -> Problem:
    assert isinstance(problem.constraint, TopK)
    objective, free_sum = (
        _penalized(problem, penalty, multiplier),
        problem.constraint.without_total(),
    )
    return Problem(objective, free_sum, tol=problem.tol, seed=problem.seed)


def _may_start_at_zero(problem: Problem) -> bool:
    point = problem.objective.at(problem.project(problem.objective.zeros()))
    return math.isfinite(point.value) and bool(point.gradient.isfinite().all())


def _refit(problem: Problem, x: Tensor, penalty: float) -> tuple[Point, float]:
    """The minimiser with the right sum on the support of x, or else the nearest one, and its ν."""
    x = problem.project(x)
    indices = problem.support(x).nonzero()[:, 0]
    region, values = problem.region and problem.region.restrict(indices), x[indices]
    normal, multiplier, error = _normal(problem)[indices], 0.0, math.inf
    for _ in range(MAX_REFIT_STEPS):
        part = _penalized(problem, penalty, multiplier).restrict(indices)
        values, before = minimize(part, values, region).x, error
        error = float(normal @ values) - _total(problem)
        multiplier += penalty * error
        if abs(error) <= 100 * part.eps * float(normal @ values.abs()) or abs(error) > 0.9 * abs(
            before
        ):
            break
    return problem.objective.at(problem.project(x.index_copy(0, indices, values))), multiplier
