"""The default solver."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import MAX_CHOLESKY_SIZE, factorable
from torchsparse_opt.runtime.evaluations import LimitReached
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.classic.steps.curvature import curvatures
from torchsparse_opt.solvers.optimality import (
    MAX_FAILED_CHECKS,
    check,
    has_zero_gradient,
    is_optimal,
    perturbed,
)
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.routes import Route, choose_route
from torchsparse_opt.solvers.status import Status

from .allowance import estimate_gain
from .constants import DENSE_STEPS, TRIAL_TOL
from .descent import descend, prune, splice
from .local import LocalModel, WorkingSet
from .search import SearchState, begin, search
from .secant import Curvature
from .starts import finished, other_starts


@dataclass(frozen=True)
class AutoState(State):
    """The state of `Auto`: it prunes a dense start, descends, checks and searches, in turn."""

    delegated: State | None = None  # the state of the route's solver, while that runs
    dense: Point | None = None  # what is left of a start that exceeds the budget
    descending: bool = True
    checked: bool = False  # the point has passed the final check
    expected_gain: float | None = None  # of the search; None if there is to be none
    search: SearchState | None = None  # None until that has begun
    working_set: WorkingSet | None = None
    curvature: Curvature | None = None
    rounds: int = 0
    failed_checks: int = 0


@dataclass(frozen=True)
class Auto(Solver[AutoState]):
    """The default solver: few passes over the data, and second-order moves between them.

    Each pass adds the most promising inactive coordinates to a working set. There the support is
    grown, shrunk by the true cost of each removal, and improved by swaps, on a quadratic model. If
    a better support may lie further off, all supports are tried where they are few, and otherwise a
    batched beam search follows. Under a tree or caps on groups it also descends from the fits of
    `HTP` and `OMP`. Before it reports convergence, the true loss confirms that the fit is
    stationary and that no spare budget is of use.

    It takes every objective and constraint. Where a large support or many outputs make that
    expensive, a cheaper solver finds the support. Outputs with a budget each, under
    `PerGroup(dim=0)`, are solved as one batch. `tol` is the least relative gain for which it moves.

    Args:
        effort: how far the search goes: more never gives a higher loss. With 0, the first local
            optimum stands.
    """

    effort: float = 1.0

    max_iter: ClassVar[int] = 100_000
    tol: ClassVar[float] = 1e-9

    def __post_init__(self) -> None:
        object.__setattr__(self, "effort", as_number(self.effort, "effort"))

    def proved_bound(self, problem: Problem, state: AutoState | None) -> float | None:
        if not isinstance(state, AutoState) or state.status is not Status.CONVERGED:
            return None
        enumerated = state.search is not None and state.search.exhaustive
        exact = problem.tol <= Auto.tol  # a looser one lets a better support pass
        return state.point.value if exact and is_optimal(problem, state.point, enumerated) else None

    def init(self, problem: Problem) -> AutoState:
        start = problem.start
        if solver := choose_route(problem, self.effort).solver:
            return AutoState(start, delegated=solver.init(problem))
        if problem.init is None and problem.objective.quadratic and problem.constraint.keep is None:
            return AutoState(start)
        point = problem.refit(problem.support(start.x), start.x, tol=TRIAL_TOL)
        with suppress(LimitReached):  # the refit may have taken all the time, and is worth keeping
            return AutoState(point, dense=_dense_start(problem, point))
        return AutoState(point)

    def step(self, problem: Problem, state: AutoState) -> AutoState:
        if state.delegated is not None:
            return _delegated(problem, choose_route(problem, self.effort), state.delegated)
        local = LocalModel(problem, state.dense or state.point, state.curvature, state.rounds)
        if state.dense is not None:
            state = _pruned(local, state)
        elif state.descending:
            state = self._descended(local, state)
        elif state.checked:
            state = self._searched(local, state)
        else:
            state = _checked(problem, state)
        # An estimate or a constant is worth keeping: any other diagonal is computed again.
        lasting = problem.objective.quadratic or local.point.smoothed is None
        curvature = local.curvature if lasting and "curvature" in vars(local) else state.curvature
        return replace(state, curvature=curvature, rounds=state.rounds + 1)

    def _descended(self, local: LocalModel, state: AutoState) -> AutoState:
        if not choose_route(local.problem, self.effort).factors:
            better = splice(local)
            return replace(state, point=better or state.point, descending=better is not None)
        point, working_set, optimum = descend(local, state.working_set)
        state = replace(state, point=point, working_set=working_set, descending=optimum is None)
        if optimum is None or state.search is not None or not self.effort:
            return state
        return replace(state, expected_gain=estimate_gain(local, optimum))

    def _searched(self, local: LocalModel, state: AutoState) -> AutoState:
        """One search step from a checked fit. A better point restarts the descent and the check."""
        assert state.expected_gain is not None
        working_set, effort = state.working_set, self.effort
        if state.search is not None:
            found = replace(state.search, point=state.point)
        elif isinstance(begun := begin(local, state.expected_gain, working_set, effort), Point):
            return replace(state, point=begun, descending=True, checked=False)
        else:
            found = begun
        if found.goes_on(local, effort):
            found, working_set = search(local, found, working_set)
        state = replace(state, search=found, working_set=working_set)
        if found.point is not state.point:
            return replace(state, point=found.point, descending=not found.exhaustive, checked=False)
        if found.goes_on(local, effort):
            return state
        best: State = replace(state, status=Status.CONVERGED)
        for start in () if found.exhaustive else other_starts(local, effort):
            other = finished(Auto(effort=0), local.problem, AutoState(start))
            best = other if other.point.value < best.point.value - local.resolution else best
        return replace(state, point=best.point, status=best.status)


def _delegated(problem: Problem, route: Route, state: State) -> AutoState:
    """A step of the route's solver. After its last, the descent goes on or the fit is checked."""
    assert route.solver is not None
    state = route.solver.step(problem, state)
    if state.status is None or route.checked:
        return AutoState(state.point, delegated=state, status=state.status)
    if route.descends:
        return AutoState(state.point)
    return _checked(problem, AutoState(state.point, descending=False), route.flat)


def _checked(problem: Problem, state: AutoState, flat: float = 0.0) -> AutoState:
    """Run the final stationarity check; if it fails, go on from the point that it found."""
    scales = None if state.curvature is None else state.curvature[0]
    point, passed = check(problem, state.point, state.rounds, scales, flat)
    if passed:
        status = Status.CONVERGED if state.expected_gain is None else None
        return replace(state, point=point, checked=True, failed_checks=0, status=status)
    failures = state.failed_checks + 1 if torch.equal(point.x != 0, state.point.x != 0) else 0
    status = Status.NOT_STATIONARY if failures >= MAX_FAILED_CHECKS else None
    return replace(
        state, point=point, descending=not failures, failed_checks=failures, status=status
    )


def _pruned(local: LocalModel, state: AutoState) -> AutoState:
    """One pruning step on a dense start. Its projection is kept in case the run is stopped."""
    problem, within = local.problem, local.problem.allows(local.point.x != 0)
    feasible = local.point if within else problem.objective.at(problem.project(local.point.x))
    point = feasible if feasible.value < state.point.value else state.point
    if not within:
        return replace(state, point=point, dense=prune(local))
    if point is not local.point:
        point = problem.refit(problem.support(point.x), point.x, tol=TRIAL_TOL)
    return replace(state, point=point, dense=None)


def _dense_start(problem: Problem, point: Point) -> Point | None:
    """The caller's start if it exceeds the budget, cut to a size that can be refitted.

    A start whose gradient is zero off the support is perturbed in every coordinate instead.
    """
    x, objective = problem.init, problem.objective
    if x is None or problem.allows(x != 0):
        if point.x[~problem.free].any() or not has_zero_gradient(problem, point):
            return None
        x = perturbed(problem, point, torch.ones_like(problem.free), curvatures(problem, point), 0)
    most = MAX_CHOLESKY_SIZE if factorable(objective, MAX_CHOLESKY_SIZE) else 0
    if objective.rows is not None:
        most = min(most, objective.rows * objective.shape[:-1].numel() // 2)
    if not factorable(objective, 2 * problem.capacity):
        return None
    largest = top_mask(x.abs(), max(most, 2 * problem.capacity)) & (x != 0)
    dense = problem.refit(largest | (problem.start.x != 0), x, max_iter=DENSE_STEPS, tol=TRIAL_TOL)
    return dense if dense.gradient.isfinite().all() else None
