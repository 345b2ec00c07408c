"""The solver to which `Auto` and `OMP` hand outputs that are separate problems."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.structure import as_linear, linear_point
from torchsparse_opt.runtime.evaluations import LimitReached, without_deadline
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status
from torchsparse_opt.solvers.stopping import noise

from .columns import Columns
from .exchange import Exchange
from .fits import Fits, Layout
from .losses import Gram, GramLosses, LinearLosses, Losses
from .outputs import Outputs, expansion
from .plan import is_separable, plan, work
from .refit import is_stationary


@dataclass(frozen=True)
class SeparableState(State):
    done: int = 0  # the outputs that have been solved
    doubts: tuple[Tensor, ...] = ()  # for each chunk, the mask of outputs that may be inexact


@dataclass(frozen=True)
class Separable(Solver[SeparableState]):
    """Stepwise regression for all the outputs at once, in chunks.

    Small budgets on one Gram matrix are filled from all its columns (`search`). Bounds, other
    losses, per-entry weights, large budgets and many columns use working sets (`exchange`). Both
    end with a refit and a stationarity check, which each output must pass on its own scale.

    Args:
        effort: scales the restarts. With 0 there are none.
        greedy: add the column of greatest gain (orthogonal least squares), not the steepest.
    """

    effort: float = 1.0
    greedy: bool = True

    tol: ClassVar[float] = 1e-9

    suits = staticmethod(is_separable)
    work = staticmethod(work)

    def init(self, problem: Problem) -> SeparableState:
        return SeparableState(problem.start)

    def step(self, problem: Problem, state: SeparableState) -> SeparableState:
        job, done, doubts = _Job(self, problem, state.point), state.done, state.doubts
        count, length = job.layout.count, job.plan.length
        try:
            for first in range(done, min(done + job.plan.stride, count), length):
                doubts += (job.solve(slice(first, first + length)),)
                done = min(first + length, count)
        except LimitReached:
            with without_deadline():
                return SeparableState(job.point(), done, doubts)
        point, status = job.point(), Status.CONVERGED
        if done < count:
            return SeparableState(point, done, doubts)
        if (doubtful := torch.cat(doubts)).any():
            point, status = job.refitted(point, doubtful)
        return SeparableState(point, done, status=status)


class _Job:
    """One iteration: what its chunks share, and the coefficients and predictors that they fill."""

    def __init__(self, solver: Separable, problem: Problem, start: Point) -> None:
        self.solver, self.problem, self.layout = solver, problem, Layout(problem)
        self.plan, self.x = plan(problem), start.x.clone()
        self.eta = linear.eta.clone() if (linear := linear_point(start)) else None
        gram = expansion(problem) if self.plan.gram else None
        self.outputs = Outputs(problem, self.layout, gram) if gram and self.plan.whole else None
        self.searched, self.checked = _losses(problem, self.layout, gram, self.plan.whole)

    def solve(self, rows: slice) -> Tensor:
        """Solve these outputs, and return the mask of those whose fits may be inexact."""
        fits, inexact = self._searched(rows)
        check = Exchange(self.checked, self.layout, self.checked.evaluated(self._exact(fits)))
        with self._saving_on_limit(rows, check):
            failed = ~check.finish()
        self._write(rows, check.fits)
        return failed | inexact

    def point(self) -> Point:
        objective = self.problem.objective
        if model := as_linear(objective):
            return LinearPoint(model, self.x, self.eta)
        return objective.at(self.x)

    def refitted(self, point: Point, doubtful: Tensor) -> tuple[Point, Status]:
        """Refit ill-conditioned outputs with the general minimiser, which loses fewer digits."""
        problem, own = self.problem, self.layout.coordinates(doubtful)
        x = problem.refit(own & (point.x != 0), point.x).x.where(own, point.x)
        if (trial := problem.objective.at(x)).value <= point.value + noise(problem, point.value):
            point = trial
        fits = self.layout.read(point.x, slice(None)).take(doubtful.nonzero()[:, 0])
        tol = problem.objective.eps**0.8
        passed = is_stationary(self.checked, self.layout, self.checked.evaluated(fits), tol).all()
        return point, Status.CONVERGED if passed else Status.NOT_STATIONARY

    def _searched(self, rows: slice) -> tuple[Fits, Tensor | bool]:
        solver, generator = self.solver, self.problem.generator(rows.start)
        if self.outputs is not None:
            x = None if self.problem.init is None else self.x
            with torch.inference_mode():
                return self.outputs.solve(x, rows, solver.effort, solver.greedy, generator)
        start = self.searched.evaluated(self.layout.read(self.x, rows))
        with self._saving_on_limit(rows, exchange := Exchange(self.searched, self.layout, start)):
            if solver.greedy:
                exchange.search(solver.effort, generator)
            else:
                exchange.pursue()
        return exchange.fits, False

    @contextmanager
    def _saving_on_limit(self, rows: slice, search: Exchange) -> Iterator[None]:
        """Save what this search has found if the run reaches a limit inside the block."""
        try:
            yield
        except LimitReached:
            with without_deadline():
                self._write(rows, self._exact(search.fits))
            raise

    def _exact(self, fits: Fits) -> Fits:
        return self.layout.within_bounds(fits, self.x.dtype)

    def _write(self, rows: slice, fits: Fits) -> None:
        if self.eta is not None:
            assert isinstance(self.checked, LinearLosses)
            self.eta[rows] = self.checked.predictors(fits)
        self.layout.write(self.x, rows, fits)


def _losses(
    problem: Problem, layout: Layout, gram: Gram | None, whole: bool
) -> tuple[Losses, Losses]:
    """Two forms of the losses: the fastest, for the search, and the most exact, for the check."""
    if (objective := as_linear(problem.objective)) is None:
        assert gram is not None
        return (losses := GramLosses(gram)), losses
    columns = Columns(objective)
    exact = LinearLosses(objective, layout, columns, wide_dtype(problem.device))
    if objective.family.separable:  # a classification loss has no large terms that cancel
        return LinearLosses(objective, layout, columns, columns.dtype), exact
    return exact if gram is None or whole else GramLosses(gram), exact
