"""Orthogonal matching pursuit."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import Point
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.gains import best_additions, coordinate_gains
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.separable.solver import Separable, SeparableState
from torchsparse_opt.solvers.stopping import final_status, improves

from .steps.curvature import ranking_metric
from .steps.thresholding import refit
from .steps.units import best_unit

_BATCHED = Separable(effort=0, greedy=False)


@dataclass(frozen=True)
class OMPState(State):
    entering: Tensor  # the mask of what is added next
    batch: SeparableState | None = None  # if the outputs are pursued together


@dataclass(frozen=True)
class OMP(Solver[OMPState]):
    """Add the coordinate with the largest gradient and refit, until the budget is spent.

    This is algorithm 2 of Axiotis and Sviridenko (2020), after Pati et al. (1993). Choose it for
    small k, or to see features enter in order: it takes one pass for each. It goes on from the
    support of `init`. `tol` is the relative decrease in the loss that an addition must bring.

    It takes every constraint, adding only what the budget has room for. Under `Groups` it adds a
    group at a time. Under `PerGroup(dim=0)` all the outputs are pursued as one batch, and an
    iteration completes some thousands of them.
    """

    refits: ClassVar[bool] = True
    tol: ClassVar[float] = 1e-10

    def default_max_iter(self, problem: Problem) -> int:
        return 100 + 3 * problem.capacity  # a bound can push a coordinate out again

    def init(self, problem: Problem) -> OMPState:
        start = problem.start
        if Separable.suits(problem):
            return OMPState(start, problem.free, _BATCHED.init(problem))
        point = refit(problem, problem.support(start.x), start.x)
        # A coefficient that the refit has reduced to rounding error must not use up the budget.
        cancelled = (point.x.square() < problem.objective.eps * start.x.square()) & ~problem.free
        if problem.init is not None and cancelled.any():
            point = problem.refit(problem.support(point.x) & ~cancelled, point.x)
        return _before_adding(problem, point)

    def step(self, problem: Problem, state: OMPState) -> OMPState:
        if state.batch is not None:
            batch = _BATCHED.step(problem, state.batch)
            return OMPState(batch.point, state.entering, batch, status=batch.status)
        point = state.point
        trial = problem.refit(problem.support(point.x) | state.entering, point.x)
        if not improves(problem, trial, point):
            return OMPState(point, state.entering, status=final_status(point))
        return _before_adding(problem, trial)


def next_unit(problem: Problem, point: Point, constraint: Constraint | None = None) -> Tensor:
    """The mask of the inactive unit of largest gradient for which the budget has room, if any."""
    own = problem.support(point.x)
    gains = coordinate_gains(problem, point, ranking_metric(problem, point)).masked_fill(own, 0)
    return best_unit(problem, gains, best_additions(problem, own, gains, constraint))


def _before_adding(problem: Problem, point: Point) -> OMPState:
    entering = next_unit(problem, point)
    return OMPState(point, entering, status=None if entering.any() else final_status(point))
