"""The default solver."""

from __future__ import annotations

import copy
import math
import random
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import DIRECT
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.multioutput.admm import ADMM
from torchsparse_opt.solvers.multioutput.gradual import Gradual
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status

from . import beam, moves
from .budget import Budget
from .descent import SMALL, descend, has_model
from .effort import Meter
from .kicks import affordable, kick_loss, kick_model
from .refit import TrueFit
from .working_set import WorkingSet

ALLOWANCE = 250.0  # the work that effort=1 may spend on any problem in doubt
BONUS = 4.0  # for small k, where more work goes on paying for longer
PATIENCE = 6  # fruitless bouts in a row, at effort=1
PRUNE_SHARE = 0.15  # of a dense start, removed between two refits
CRAWL = 1e-3  # on a support too large to factor, a round that gains a smaller share is the last


@dataclass(frozen=True)
class AutoState(State):
    """Auto first trims a dense start if it has one, then descends, then tries to escape."""

    handed: State | None = None  # the state of the specialist, if one does the work
    dense: Point | None = None  # what is left of a start that exceeds the budget
    working_set: WorkingSet | None = None
    work: float = 0.0
    allowance: float | None = None  # the work at which escaping ends; None while descending
    escape_work: float = 0.0
    bouts: int = 0
    failures: int = 0  # fruitless bouts in a row
    width: int = 0  # of the beam, or 0 without one
    memory: beam.Memory | None = None


@dataclass(frozen=True)
class Auto(Solver[AutoState]):
    """The default solver: few passes over the data, and second-order moves between them.

    Each pass adds the most promising outsiders to a working set. There the support is grown,
    shrunk by the true cost of each removal, and improved by swaps, all in closed form on a
    quadratic model; the true loss has the last word. A clear-cut problem ends when a pass changes
    nothing. If the answer is in doubt, the search goes on with random kicks and, for small k, a
    beam of supports that are refitted exactly.

    It takes every objective and constraint, and hands many outputs with thousands of non-zeros to
    the solvers of pruning. `tol` is the least relative gain for which it moves.

    Args:
        effort: scales the work spent on an answer in doubt. With 0, the first local optimum stands.
    """

    effort: float = 1.0

    max_iter: ClassVar[int] = 100_000
    tol: ClassVar[float] = 1e-9

    def __post_init__(self) -> None:
        object.__setattr__(self, "effort", as_number(self.effort, "effort"))

    def init(self, problem: Problem) -> AutoState:
        start = problem.start
        if specialist := _specialist(problem):
            return AutoState(start, handed=specialist.init(_tolerant(problem, specialist)))
        if problem.init is None and problem.objective.quadratic and problem.constraint.keep is None:
            return AutoState(start)
        return AutoState(
            problem.refit(problem.support(start.x), start.x), dense=_dense_start(problem)
        )

    def step(self, problem: Problem, state: AutoState) -> AutoState:
        if state.handed is not None and (specialist := _specialist(problem)):
            handed = specialist.step(_tolerant(problem, specialist), state.handed)
            return AutoState(handed.point, handed=handed, status=handed.status)
        meter = Meter(state.work, state.allowance or math.inf)
        fit = TrueFit(state.point, Budget(problem), meter)
        if state.dense is not None:
            state = _trimmed(fit, state)
        elif _is_perfect(fit) or not fit.budget.k:
            return _finished(fit, state)
        elif state.allowance is None:
            state = self._descended(fit, state)
        else:
            state = self._escaped(fit, state)
            state = replace(state, escape_work=state.escape_work + meter.work - state.work)
        return replace(state, work=meter.work)

    def _descended(self, fit: TrueFit, state: AutoState) -> AutoState:
        better, doubtful, working_set, exact = descend(fit, state.working_set)
        state = replace(state, working_set=working_set)
        if better is not None:
            state = replace(state, point=better.point)
            height = fit.objective.height(fit.loss, fit.problem.start.value)
            crawling = fit.large and fit.loss - better.loss < CRAWL * height
            return _finished(better, state) if crawling else state
        spare = self.effort * max(ALLOWANCE, fit.meter.work / 4)
        if not (doubtful and spare and affordable(fit, spare)):
            if exact is None:
                return _finished(fit, state)
            return replace(state, point=exact.point, status=Status.CONVERGED)
        width = beam.beam_width(fit, spare * (1.0 if fit.objective.quadratic else BONUS))
        small = width or (not fit.objective.quadratic and fit.budget.k <= SMALL)
        allowance = fit.meter.work + spare * (BONUS if small else 1.0)
        return replace(state, allowance=allowance, width=width)

    def _escaped(self, fit: TrueFit, state: AutoState) -> AutoState:
        """One bout. The two methods that suit the problem take turns."""
        if fit.meter.left <= 0 or state.failures >= self._patience(fit, state):
            return _finished(fit, state)
        dice = random.Random(f"{fit.problem.seed}/{state.bouts}")
        quadratic, turn = fit.objective.quadratic, state.bouts % 2
        if state.width and (turn or not quadratic):
            trial, memory = beam.cycle(fit, state.memory, state.width, dice)
            state = replace(state, memory=memory)
        elif has_model(fit) and (quadratic or turn):
            trial, working_set = kick_model(fit, state.working_set, dice)
            state = replace(state, working_set=working_set if quadratic else None)
        else:
            trial = kick_loss(fit, dice)
        state = replace(state, bouts=state.bouts + 1, failures=state.failures + 1)
        return replace(state, point=trial.point, failures=0) if trial.beats(fit) else state

    def _patience(self, fit: TrueFit, state: AutoState) -> float:
        """How many fruitless bouts in a row end the search. Fewer, if there are few supports."""
        bouts = PATIENCE * (1 if fit.objective.quadratic or state.width else 2)
        units = int((~fit.budget.fixed).sum())
        if fit.budget.limit is not None and units <= 4 * bouts:
            bouts = min(bouts, math.ceil(math.comb(units, fit.budget.k) / 4))
        return bouts * self.effort


def _specialist(problem: Problem) -> Solver[Any] | None:
    """For many outputs and a support too large to factor: a solver that uses their structure."""
    if problem.capacity <= DIRECT or len(problem.shape) < 2 or problem.region is not None:
        return None
    return next((solver for solver in (ADMM(), Gradual()) if not solver.objection(problem)), None)


def _tolerant(problem: Problem, specialist: Solver[Any]) -> Problem:
    """The problem at the specialist's own tolerance, unless the caller has set one."""
    problem = copy.copy(problem)
    problem.tol = specialist.tol if problem.tol == Auto.tol else problem.tol
    return problem


def _dense_start(problem: Problem) -> Point | None:
    """The caller's start, if it exceeds the budget, cut to a size that can be refitted."""
    x, objective = problem.init, problem.objective
    if x is None or problem.allows(x != 0):
        return None
    most = DIRECT
    if objective.rows is not None:
        most = min(most, objective.rows * objective.shape[:-1].numel() // 2)
    largest = top_mask(x.abs(), max(most, 2 * problem.capacity)) & (x != 0)
    return problem.refit(largest | (problem.start.x != 0), x, max_iter=20)


def _trimmed(fit: TrueFit, state: AutoState) -> AutoState:
    assert state.dense is not None
    dense = TrueFit(state.dense, fit.budget, fit.meter)
    smaller = moves.trim(dense, PRUNE_SHARE)
    if smaller is not dense:
        return replace(state, dense=smaller.point)
    return replace(state, point=dense.point if dense.loss < fit.loss else fit.point, dense=None)


def _is_perfect(fit: TrueFit) -> bool:
    floor = fit.objective.floor
    return floor is not None and fit.loss - floor <= 1e-18 * (fit.problem.start.value - floor)


def _finished(fit: TrueFit, state: AutoState) -> AutoState:
    """Refit to full precision. Coefficients that a perfect fit leaves at rounding level go."""
    x = fit.point.x
    least = 1e-9 * x[: fit.problem.n_coef].abs().max() if _is_perfect(fit) else 0.0
    point = fit.problem.refit(x.abs() > least, x)
    return replace(state, point=point, status=Status.CONVERGED)
