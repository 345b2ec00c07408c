"""The base of OMPR, LocalSearch and ARHT: a start from OMP, and one-for-one swaps."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.classic.omp import OMP, OMPState
from torchsparse_opt.solvers.gains import coordinate_gains
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import final_status, improves

from .units import best_unit, group_labels, moves_groups, unit_totals


def objection_to_exchanges(problem: Problem) -> str | None:
    """Why one-for-one swaps do not suit the constraint, or None. They keep only a plain count."""
    partition = problem.partition
    if partition is None:
        return f"this {type(problem.constraint).__name__}, whose budget is not a plain count"
    if partition.groups is not None and partition.each is not None:
        return "Groups with within="
    return None


def members(problem: Problem, point: Point) -> Tensor:
    """The mask of the counted units that are in use."""
    used = (point.x != 0) & ~problem.free
    return (unit_totals(problem, used.to(point.x.dtype)) > 0) & ~problem.free


def weakest(problem: Problem, point: Point, weights: Tensor, among: Tensor) -> Tensor:
    """The mask of the unit in `among` with the smallest weighted coefficients."""
    return best_unit(problem, -weights * point.x.square(), among)


def replaced(
    problem: Problem, point: Point, weights: Tensor, group: Tensor, any_enters: bool = False
) -> Tensor:
    """The support after the inactive unit of largest gradient in `group` replaces the smallest.

    If `any_enters`, active units compete for entry too. One that wins adds nothing to the support.
    """
    inside, gains = members(problem, point), coordinate_gains(problem, point, weights)
    entering = best_unit(problem, gains, group & ~problem.free & (~inside | any_enters))
    if problem.allows(inside | entering) and not (any_enters and (entering & inside).any()):
        return inside | entering  # a bound has pushed a coordinate out
    replaceable = inside
    if not moves_groups(problem):
        labels = group_labels(problem)
        replaceable = inside & (labels == (labels * entering).max())
    return (
        (inside | entering) & ~weakest(problem, point, weights, replaceable)
        if replaceable.any()
        else inside
    )


@dataclass(frozen=True)
class ExchangeState(State):
    greedy: OMPState | None = None  # OMP's own state, until it has finished
    turn: int = 0
    failures: int = 0  # turns since the last exchange that helped


@dataclass(frozen=True)
class Exchanges(Solver[ExchangeState]):
    """Fill the budget with OMP, then take exchanges for as long as they lower the loss.

    Where each group has a budget of its own, the groups take turns, until all have failed.
    """

    refits: ClassVar[bool] = True
    tol: ClassVar[float] = 1e-10

    @abstractmethod
    def exchange(self, problem: Problem, point: Point, group: Tensor) -> Point:
        """The fit after one exchange inside the mask `group`."""

    def objection(self, problem: Problem) -> str | None:
        return objection_to_exchanges(problem)

    def default_max_iter(self, problem: Problem) -> int:
        return 1000 + 20 * (problem.capacity + _n_groups(problem))

    def init(self, problem: Problem) -> ExchangeState:
        return _growing(OMP().init(problem))

    def step(self, problem: Problem, state: ExchangeState) -> ExchangeState:
        if state.greedy is not None:
            return _growing(OMP().step(problem, state.greedy))
        point, n_groups = state.point, _n_groups(problem)
        group = torch.ones_like(problem.free)
        if n_groups > 1:
            group = group_labels(problem) == state.turn % n_groups
        trial = self.exchange(problem, point, group)
        if improves(problem, trial, point):
            return ExchangeState(trial, turn=state.turn + 1)
        status = final_status(point) if state.failures + 1 >= n_groups else None
        return ExchangeState(point, None, state.turn + 1, state.failures + 1, status=status)


def _growing(greedy: OMPState) -> ExchangeState:
    return ExchangeState(greedy.point, greedy if greedy.status is None else None)


def _n_groups(problem: Problem) -> int:
    assert problem.partition is not None
    return 1 if moves_groups(problem) else problem.partition.n_groups
