"""The run loop of all solvers: stopping, history, progress, callbacks and non-finite values."""

import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.structure import as_linear, vanishes
from torchsparse_opt.objectives.tolerances import loss_scale
from torchsparse_opt.runtime.evaluations import Evaluations, LimitReached, without_deadline
from torchsparse_opt.runtime.inputs import all_finite, is_builtin
from torchsparse_opt.runtime.modes import plain_mode
from torchsparse_opt.runtime.progress import progress_bar

from .base import Solver, State
from .classic.steps.curvature import curvatures
from .coordinates import decode, names_of
from .optimality import MAX_FAILED_CHECKS, check
from .problem import Problem
from .result import Result
from .status import Status
from .stopping import gap_scale, noise, resolution

# a solver that leaves more than this share of the loss to gain has not converged
MAX_REMAINING_GAIN = 1e-3


@dataclass(frozen=True)
class Iterate:
    """The argument of a callback after each iteration. `coef` is feasible, and is a copy."""

    n_iter: int
    loss: float
    coef: Tensor = field(repr=False)
    intercept: Tensor | None = field(repr=False)
    elapsed: float


class Run:
    """One run of a solver on a problem, which can be advanced one iteration at a time."""

    def __init__(
        self, problem: Problem, solver: Solver[Any], evaluations: Evaluations | None = None
    ) -> None:
        self.problem, self.solver = problem, solver
        self.state: State | None = None
        self.status: Status | None = None
        self.evaluations = evaluations or Evaluations()
        with plain_mode(problem.device), self.evaluations.counting():
            self.best = self.point = problem.start
        self.history = [self.best.value]
        self._bound = solver.proved_bound(problem, None)

    @property
    def n_iter(self) -> int:
        return len(self.history) - 1

    @property
    def lower_bound(self) -> float | None:
        return None if self._bound is None else min(self._bound, self.best.value)

    @property
    def gap(self) -> float | None:
        if self._bound is None:
            return None
        if (excess := self.best.value - self._bound) <= 0:
            return 0.0
        with plain_mode(self.problem.device):
            scale = gap_scale(self.problem, self.best.value)
        return excess / scale if scale else math.inf

    def advance(self) -> None:
        """Take one step, and set `status` if it was the last."""
        evaluations = self.evaluations
        with suppress(LimitReached), plain_mode(self.problem.device), evaluations.counting():
            evaluations.check_time()
            try:
                self._step()
            except LimitReached:
                if evaluations.reached == "time" and not self.best.x[~self.problem.free].any():
                    self._take_gradient_step()
        if evaluations.reached:
            late = evaluations.reached == "time"
            self.status = Status.MAX_TIME if late else Status.MAX_EVALUATIONS

    def finish(
        self,
        max_iter: int,
        *,
        callback: Callable[[Iterate], Any] | None = None,
        progress: bool | None = False,
    ) -> None:
        """Advance until the solver, a limit or the callback ends the run."""
        began = time.perf_counter()
        with progress_bar(type(self.solver).__name__, progress) as show:
            while self.status is None and (done := self.n_iter) < max_iter:
                self.advance()
                if self.n_iter > done:
                    show(self.best.value, self.gap)
                    if self._any(callback and callback(self._iterate(began))):
                        self.status = self.status or Status.STOPPED
        self.status = self.status or Status.MAX_ITER

    def interrupted(self) -> Result:
        """The result of a run that Ctrl-C has ended."""
        self.status = Status.INTERRUPTED
        return self.result()

    def result(self) -> Result:
        """The best iterate so far."""
        problem, model = self.problem, as_linear(self.problem.objective)
        with plain_mode(problem.device):
            coef, intercept = decode(problem.objective, problem.constraint, self.best.x)
            support = coef.flatten().nonzero()[:, 0]
            return Result(
                coef=coef,
                intercept=intercept,
                support=support,
                loss=float(self.best.value),
                status=self.status or Status.MAX_ITER,
                n_iter=self.n_iter,
                history=tuple(self.history),
                _link=problem.link(self.best),
                n_evaluations=self.evaluations.count,
                l2=None if model is None else model.stated_l2,
                lower_bound=self.lower_bound,
                gap=self.gap,
                _features=names_of(problem.objective),
                _columns=None if model is None else model.describe(support),
            )

    def _step(self) -> None:
        if self.state is None:
            # A finite quadratic has a finite gradient, which a batch of outputs never holds whole.
            if not (self.problem.objective.quadratic or all_finite(self.problem.start.gradient)):
                self.status = Status.NON_FINITE
                return
            self.state = self._checked(self.solver.init(self.problem))
            self._consider(self.state.point)
        if self.state.status is None:
            self.state = self._checked(self.solver.step(self.problem, self.state))
        self.status = self.state.status
        self._consider(self.state.point)
        self.history.append(self.state.point.value)
        if self.evaluations.reached:  # a fit that was cut short proves nothing
            return
        self._bound = self.solver.proved_bound(self.problem, self.state)
        if self.status is Status.CONVERGED and self.solver.refits:
            self._verify()

    def _checked(self, state: Any) -> State:
        point, status = getattr(state, "point", None), getattr(state, "status", None)
        if not (isinstance(point, Point) and isinstance(status, Status | None)):
            raise TypeError(
                f"{type(self.solver).__name__} must return a State that holds a point, as from "
                f"problem.objective.at(x), and a Status or None; got {state!r:.120}"
            )
        return state

    def _take_gradient_step(self) -> None:
        """Take one projected gradient step (two passes), so a timed-out run returns some model."""
        problem, point = self.problem, self.best
        with without_deadline():
            step = problem.project(point.x - point.gradient / curvatures(problem, point)) - point.x
            length = (-(point.gradient @ step) / point.curvature(step)).nan_to_num(0).clamp(0, 1)
            trial = problem.objective.at(problem.project(point.x + length * step))
            if trial.value < point.value:
                self._consider(trial)
                self.history.append(trial.value)

    def _verify(self) -> None:
        """Finish a fit that is far from stationary; set `NOT_STATIONARY` if that is not enough."""
        problem, objective = self.problem, self.problem.objective
        for attempt in range(MAX_FAILED_CHECKS):
            best = self.best
            if vanishes(objective, best.value):
                return
            point, passed = check(problem, best, attempt)
            least = MAX_REMAINING_GAIN * max(
                loss_scale(objective, best.value, problem.start.value),
                MAX_REMAINING_GAIN**3 * abs(problem.start.value),
            )
            stuck = point is best and not passed
            if not stuck and not best.value - point.value > max(
                least, 100 * resolution(problem, best.value)
            ):
                return
            if point.x[~problem.support(best.x)].any():
                break
            self._consider(point)
            if passed:
                return
        self.status = Status.NOT_STATIONARY

    def _consider(self, point: Point) -> None:
        if point is self.point:
            return
        objective = self.problem.objective
        if not (math.isfinite(point.value) and all_finite(point.x)):
            self.status = Status.NON_FINITE
            return
        if not is_builtin(self.solver) and not self.problem.allows(point.x != 0):
            raise ValueError(
                f"{type(self.solver).__name__} returned a point that exceeds "
                f"{self.problem.constraint}: pass each iterate through problem.project"
            )
        self.point = point
        # Near a minimum the loss is flat to rounding, and a later iterate is the more accurate.
        slack = noise(self.problem, self.best.value)
        if point.value < self.best.value - slack or (
            point.value <= self.best.value + slack and not point.x[self.best.x == 0].any()
        ):
            self.best = point
        if vanishes(objective, point.value):
            self.status = Status.CONVERGED

    def _any(self, flag: Any) -> bool:
        """Whether the flag is raised in any of the processes that share the objective."""
        return self.problem.objective.ranks.any(flag, self.problem.device)

    def _iterate(self, began: float) -> Iterate:
        coef, intercept = decode(self.problem.objective, self.problem.constraint, self.point.x)
        return Iterate(self.n_iter, self.point.value, coef, intercept, time.perf_counter() - began)
