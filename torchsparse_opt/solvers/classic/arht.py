"""Adaptively regularised hard thresholding."""

import copy
import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.regularized import (
    Regularized,
    Ridge,
)
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.objectives.tolerances import rounding
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import final_status, margin, resolution

from .omp import OMP, OMPState
from .steps.curvature import curvatures, ranking_metric
from .steps.duplicates import duplicates_among
from .steps.swaps import members, objection_to_exchanges, replaced
from .steps.thresholding import refit
from .steps.units import unit_of, unit_totals

MAX_DENSE_FIT_SIZE = 200  # coordinates up to which the lower bound is the minimum without a budget


@dataclass(frozen=True)
class ARHTState(State):
    greedy: OMPState | None = None  # OMP's own state, until it has finished
    low: float = -math.inf  # l of algorithm 6; its r is the loss at `point`
    target: float = -math.inf
    failures: int = 0  # runs of the core that count against `restarts`
    runs: int = 0


@dataclass(frozen=True)
class ARHT(Solver[ARHTState]):
    """Axiotis and Sviridenko (2020), algorithms 5 and 6: OMPR under a ridge lifted at random.

    Choose it for small, ill-conditioned problems on which OMPR stalls; it costs hundreds of times
    as much. After the steps of OMP, which goes on from `init`, each iteration is one run of the
    core, from the best support so far. A bisection sets the loss that the core aims for. `tol` is
    the relative width at which the bisection ends; smaller gains are kept when they are met.

    It takes `TopK`, `PerGroup`, `NM`, and `Groups` without `within`, whose groups move whole.

    Args:
        restarts: how many runs of the core may miss a target before it is raised.
        smoothness: the ridge ρ₂⁺. By default the largest curvature along a coordinate. It applies
            to standardised columns, unless the objective has `standardize=False`.
        lower_bound: B, below which no loss is sought. By default the minimum without a budget if
            that is cheap, else the objective's floor, else twice OMP's decrease.
        practical: use the weaker test of progress (17) and the early stop of §6.3.2. A run
            then hardly depends on its target, so unlike in the paper the restarts are counted from
            the last improvement, across targets. If False, both algorithms are as printed,
            but that each run starts from the best support so far, and `restarts` sets their number.
    """

    refits: ClassVar[bool] = True
    tol: ClassVar[float] = 0.02
    restarts: int = 20
    smoothness: float | None = None
    lower_bound: float | None = None
    practical: bool = True

    def __post_init__(self) -> None:
        as_count(self.restarts, "restarts", least=1)
        if self.smoothness is not None:
            as_number(self.smoothness, "smoothness", positive=True)
        bound = self.lower_bound
        if bound is not None and not (isinstance(bound, Real) and math.isfinite(bound)):
            raise ValueError(f"lower_bound must be a finite number, got {bound!r}")

    def objection(self, problem: Problem) -> str | None:
        return objection_to_exchanges(problem)

    def default_max_iter(self, problem: Problem) -> int:
        return OMP().default_max_iter(problem) + 100 * self.restarts

    def init(self, problem: Problem) -> ARHTState:
        return self._growing(problem, OMP().init(_varied(problem, tol=OMP.tol)))

    def step(self, problem: Problem, state: ARHTState) -> ARHTState:
        if state.greedy is not None:
            return self._growing(problem, OMP().step(_varied(problem, tol=OMP.tol), state.greedy))
        point = self._core(problem, state)
        failures = 0 if self.practical and point is not state.point else state.failures + 1
        state = replace(state, point=point, runs=state.runs + 1, failures=failures)
        reached = point.value <= state.target
        if not reached and state.failures < self.restarts:  # ARHT_robust
            return state
        low = state.low if reached else state.target  # lines 24 to 28
        status = final_status(point) if point.value - low <= margin(problem, point.value) else None
        target, failures = (low + point.value) / 2, failures if self.practical else 0
        return replace(state, low=low, target=target, failures=failures, status=status)

    def _growing(self, problem: Problem, greedy: OMPState) -> ARHTState:
        point = greedy.point
        if greedy.status is None:
            return ARHTState(point, greedy)
        inside = members(problem, point)
        low = _lower_bound(problem, point) if self.lower_bound is None else self.lower_bound
        if (
            problem.allows(torch.ones_like(inside))
            or not inside.any()
            or _at_lower_bound(problem, point, low)
        ):
            return ARHTState(point, status=final_status(point))
        return ARHTState(point, None, low, (low + point.value) / 2)

    def _core(self, problem: Problem, state: ARHTState) -> Point:
        """Algorithm 5. It returns the best fit on the supports that it visits."""
        best, target, generator = state.point, state.target, problem.generator(state.runs + 1)
        weights, everywhere = ranking_metric(problem, best), torch.ones_like(problem.free)
        ridge = self._ridge(problem, best).masked_fill(problem.free, 0)  # non-zero on R
        support = members(problem, best)
        s = max(1, round(float((support / unit_totals(problem, support.to(ridge.dtype))).nansum())))
        share = (1e-3 if self.practical else 1.0) / s
        ridged = _varied(problem, objective=Regularized(problem.objective, Ridge(ridge)))
        point = ridged.refit(support, best.x)
        for _ in range(self._iterations(problem, state, s)):
            swapped = replaced(
                problem, point, weights, everywhere, not self.practical
            )  # lines 15 to 17
            trial = ridged.refit(swapped, point.x)
            if point.value - trial.value >= share * (point.value - target):  # line 19, or (17)
                point, support = trial, swapped
                best = _better(problem, refit(problem, support, point.x), best)
                if best.value <= target:
                    break
                continue
            odds = ridge * point.x.square()
            lifted = 2 * (support & (ridge == 0)).sum() >= support.sum()
            if ~(odds.sum() > 0) | (lifted & self.practical):
                break
            chosen = torch.multinomial(odds, 1, generator=generator)  # lines 21 to 23
            ridge = ridge.masked_fill(unit_of(problem, chosen), 0)
            ridged = _varied(problem, objective=Regularized(problem.objective, Ridge(ridge)))
            point = ridged.refit(support, point.x)
        return best

    def _iterations(self, problem: Problem, state: ARHTState, s: int) -> int:
        """T of line 10, 2s·log((f(0) − B)/ε). The practical rule takes 1/tol for that ratio."""
        ratio = 1 / min(max(problem.tol, 1e-16), 0.02)
        if not self.practical:
            bound = (
                _lower_bound(problem, state.point) if self.lower_bound is None else self.lower_bound
            )
            fall = problem.objective.at(problem.objective.zeros()).value - bound
            epsilon = resolution(problem, state.point.value)
            ratio = max(math.e, fall / epsilon) if epsilon and math.isfinite(fall) else ratio
        return math.ceil(2 * s * math.log(ratio))

    def _ridge(self, problem: Problem, point: Point) -> Tensor:
        if self.smoothness is not None:
            return torch.full_like(point.x, self.smoothness)
        diagonal = curvatures(problem, point)
        if problem.objective.scale is not None:
            return diagonal
        return diagonal[: problem.n_coef].max().expand_as(diagonal)


def _varied(problem: Problem, **changes: object) -> Problem:
    other = copy.copy(problem)
    vars(other).update(changes)
    return other


def _at_lower_bound(problem: Problem, point: Point, low: float) -> bool:
    """Whether the loss is at its lower bound, as far as rounding lets one tell."""
    return point.value - low <= rounding(
        problem.objective, max(abs(point.value), abs(problem.start.value))
    )


def _better(problem: Problem, trial: Point, best: Point) -> Point:
    """The lower of two fits, without the duplicate columns that a ridge tends to bring in."""
    if not trial.value < best.value - rounding(problem.objective, best.value):
        return best
    support = problem.support(trial.x)
    duplicates = duplicates_among(problem, trial, support.nonzero()[:, 0])
    return refit(problem, support & ~duplicates, trial.x) if duplicates.any() else trial


def _lower_bound(problem: Problem, point: Point) -> float:
    objective = problem.objective
    if objective.size <= MAX_DENSE_FIT_SIZE and (objective.quadratic or as_linear(objective)):
        least = problem.refit(torch.ones_like(problem.free), point.x).value
        if least <= point.value:
            return least
    if objective.floor is not None:
        return objective.floor
    fall = objective.at(objective.zeros()).value - point.value
    return point.value - (fall if 0 < fall < math.inf else abs(point.value))
