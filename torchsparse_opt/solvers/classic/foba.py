"""Adaptive forward-backward greedy selection."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import Point
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import final_status, improves

from .omp import OMP, next_unit
from .steps.curvature import ranking_metric
from .steps.swaps import weakest


@dataclass(frozen=True)
class FoBaState(State):
    current: Point  # where the search is, which may be beyond the budget, unlike `point`
    gains: tuple[float, ...] = ()  # δ: what each addition that has not been undone gained


@dataclass(frozen=True)
class FoBa(Solver[FoBaState]):
    """Zhang (2011): add the best coordinate, then drop any that cost little beside that gain.

    Choose it over OMP where an early choice may be a stand-in for several later ones. It takes a
    pass for each addition, and goes on from the support of `init`. `tol` is the relative decrease
    in the loss that an addition must bring.

    It takes every constraint; under `Groups` a group moves whole. The paper stops at a small gain,
    and has no budget. Here the search goes on past the budget and is then cut back to it; the best
    model that it met within the budget is returned. Beyond least squares, additions are ranked by
    the gradient, as in Liu, Ye and Fujimaki (2014).

    Args:
        nu: a coordinate leaves if zeroing it costs at most this share of the last addition's gain.
        overshoot: the multiple of k at which the search ends.
    """

    nu: float = 0.5
    overshoot: float = 2.0
    refits: ClassVar[bool] = True
    tol: ClassVar[float] = 1e-10

    def __post_init__(self) -> None:
        if as_number(self.nu, "nu") >= 1:
            raise ValueError(f"nu must be below 1, or the search may never end; got {self.nu}")
        if as_number(self.overshoot, "overshoot") < 1:
            raise ValueError(f"overshoot must be at least 1, got {self.overshoot}")

    def default_max_iter(self, problem: Problem) -> int:
        return 100 + math.ceil(10 * self.overshoot * problem.capacity)

    def init(self, problem: Problem) -> FoBaState:
        point = OMP().init(problem).point
        return FoBaState(point, point)

    def step(self, problem: Problem, state: FoBaState) -> FoBaState:
        before = state.current
        entering = next_unit(problem, before, self._widened(problem))
        point = problem.refit(problem.support(before.x) | entering, before.x)
        if not entering.any() or not improves(problem, point, before):
            best = _better(problem, _cut_to_budget(problem, before), state.point)
            return FoBaState(best, before, status=final_status(before))
        best = _better(problem, point, state.point)
        gains = (*state.gains, before.value - point.value)
        while gains and (smaller := self._backward(problem, point, gains[-1])):
            point, gains = smaller, gains[:-1]
            best = _better(problem, point, best)
        return FoBaState(best, point, gains)

    def _backward(self, problem: Problem, point: Point, gain: float) -> Point | None:
        """The fit without the smallest active unit, if zeroing it costs at most ν times `gain`."""
        inside = (point.x != 0) & ~problem.free
        leaving = weakest(problem, point, ranking_metric(problem, point), inside)
        zeroed = problem.objective.at(point.x * ~leaving)
        if not leaving.any() or not zeroed.value - point.value <= self.nu * gain:
            return None
        return problem.refit(inside & ~leaving, zeroed.x)

    def _widened(self, problem: Problem) -> Constraint:
        constraint = problem.constraint
        count = constraint.count(problem.shape)
        return constraint.resized(math.ceil(self.overshoot * count)) if count else constraint


def _cut_to_budget(problem: Problem, point: Point) -> Point:
    """Backward elimination until the point is within the budget."""
    while not problem.allows(inside := point.x != 0):
        metric = ranking_metric(problem, point)
        excess = inside & ~problem.select(metric * point.x.square())
        point = problem.refit(inside & ~weakest(problem, point, metric, excess), point.x)
    return point


def _better(problem: Problem, point: Point, best: Point) -> Point:
    return point if point.value < best.value and problem.allows(point.x != 0) else best
