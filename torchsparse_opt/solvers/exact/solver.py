"""Branch and bound, on many nodes at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.auto import Auto
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status
from torchsparse_opt.solvers.stopping import gap_scale, noise

from . import scope
from .relaxation import Bounds, Relaxation
from .tree import Nodes, OpenNodes, branched, fix_forced_units, prune_and_fix
from .units import OUT, Units

MAX_BATCH_NODES = 128
MIN_BATCH_NODES = 8  # with fewer, matrix products are memory-bound
MAX_STEP_FLOPS = 4e9  # multiplications in a step, beyond which it takes fewer nodes
MAX_OPEN_BYTES = 2**28  # bytes of open nodes, by default
MIN_GAP = 1e-9  # the smallest gap that is aimed at; smaller ones are lost in rounding


@dataclass(frozen=True)
class ExactState(State):
    """The state of `Exact`; `point` is the incumbent. It holds matrices, and cannot be saved."""

    heuristic: State | None = None  # the heuristic's state, while it is running
    relaxation: Relaxation | None = None
    tree: OpenNodes | None = None
    work: float = 0.0  # estimated multiplications spent on nodes so far


@dataclass(frozen=True)
class Exact(Solver[ExactState]):
    """Branch and bound, which proves that no support is better by more than `gap`.

    `Result.lower_bound` and `Result.gap` hold however the run ends. The bounds are dual points of
    the perspective relaxation (Liu, Rosen, Zhong and Rudin, 2023; Liu, Shafiee and Lodi, 2025) and,
    where that is weak, the fits of Furnival and Wilson (1974). Unlike theirs, an iteration bounds
    a batch of nodes, with the same tensor operations.

    It takes least squares and `Quadratic`, and smooth convex linear models that have a ridge, under
    `TopK` or whole `Groups`, with `keep`. If `tol` is larger than `gap`, it replaces `gap`.

    Args:
        gap: the run ends once `Result.gap` is at most this, or at most 1e-9.
        max_open: the number of open nodes at which the search turns depth-first, which limits their
            growth. By default, as many as fill 256 MB.
        heuristic: the solver that finds the first support. With None, the support of `init` is
            used.
    """

    gap: float = 1e-4
    max_open: int | None = None
    heuristic: Solver[Any] | None = field(default_factory=Auto)

    max_iter: ClassVar[int] = 2000
    tol: ClassVar[float] = MIN_GAP

    def __post_init__(self) -> None:
        object.__setattr__(self, "gap", as_number(self.gap, "gap"))
        if self.max_open is not None:
            object.__setattr__(self, "max_open", as_count(self.max_open, "max_open", least=1))
        if not isinstance(self.heuristic, Solver | None):
            raise TypeError(
                f"heuristic must be a solver, such as Auto(), or None, got {self.heuristic!r}"
            )

    def objection(self, problem: Problem) -> str | None:
        own = scope.objection(problem)
        if not own and self.heuristic and (other := self.heuristic.objection(problem)):
            return f"{other} with heuristic={type(self.heuristic).__name__}()"
        return own

    def proved_bound(self, problem: Problem, state: ExactState | None) -> float:
        floor = -math.inf if problem.objective.floor is None else problem.objective.floor
        return floor if state is None or state.tree is None else max(floor, state.tree.lower)

    def init(self, problem: Problem) -> ExactState:
        return ExactState(problem.start, self.heuristic.init(problem) if self.heuristic else None)

    def step(self, problem: Problem, state: ExactState) -> ExactState:
        if self.heuristic and state.heuristic:
            return self._searched(problem, state.point, state.heuristic)
        if state.relaxation is None or state.tree is None:
            return self._at_root(problem, state.point)
        relaxation, units, point = state.relaxation, state.relaxation.units, state.point
        count = _batch_size(relaxation)
        depth_first = len(state.tree) >= (self.max_open or _default_max_open(state.tree))
        nodes, tree = state.tree.pop(count, depth_first)
        work = state.work + _step_cost(relaxation, len(nodes.lower))
        bounds = relaxation.bound(nodes.choices, nodes.warm, self._cutoff(problem, point))
        point = _updated_incumbent(problem, point, units, nodes.choices, bounds)
        cutoff = self._cutoff(problem, point)
        nodes, priority, discarded = prune_and_fix(units, nodes, bounds, cutoff)
        tree = tree.pruned(cutoff, discarded)
        if len(nodes.lower):
            # Few nodes are split many ways, so that the next batch is full.
            depth = max(1, count // (len(nodes.lower) + len(tree)))
            if not tree.buckets and _should_rebuild(problem, relaxation, nodes, depth, work):
                relaxation, nodes, priority = _screened(point, nodes, relaxation.units, priority)
            children = branched(relaxation.units, nodes, priority, depth)
            tree = tree.pushed(children, count, depth_first)
        return self._with_status(problem, ExactState(point, None, relaxation, tree, work))

    def _searched(self, problem: Problem, best: Point, state: State) -> ExactState:
        """One iteration of the heuristic."""
        assert self.heuristic is not None
        if state.status is None:
            state = self.heuristic.step(problem, state)
        best = state.point if state.point.value <= best.value else best
        return ExactState(best, state if state.status is None else None)

    def _at_root(self, problem: Problem, point: Point) -> ExactState:
        refitted = problem.refit(problem.support(point.x), problem.objective.zeros())
        point = refitted if refitted.value < point.value else point
        floor = self.proved_bound(problem, None)
        if floor >= self._cutoff(problem, point):
            return ExactState(point, status=Status.CONVERGED)
        units = scope.units_of(problem)
        if not len(units.indices):  # nothing can change the loss
            return ExactState(point, tree=OpenNodes((), point.value), status=Status.CONVERGED)
        relaxation = scope.relax(point, units, first=True)
        choices = fix_forced_units(units, point.x.new_zeros(1, units.count, dtype=torch.int8))
        root = Nodes(
            choices, point.x.new_full((1,), floor), relaxation.start(point.x[units.indices])
        )
        return ExactState(point, None, relaxation, OpenNodes().pushed(root, 1, False))

    def _with_status(self, problem: Problem, state: ExactState) -> ExactState:
        """The state with its final status set, if no node is open."""
        if state.tree is None or state.tree.buckets:
            return state
        value = state.point.value
        proved = value - self.proved_bound(problem, state) <= self._allowed(problem, value)
        return replace(state, status=Status.CONVERGED if proved else Status.IMPRECISE)

    def _allowed(self, problem: Problem, value: float) -> float:
        return max(self.gap, problem.tol, MIN_GAP) * gap_scale(problem, value)

    def _cutoff(self, problem: Problem, point: Point) -> float:
        """The bound at which a node is pruned. It errs on the side of a smaller gap."""
        return point.value - 0.99 * self._allowed(problem, point.value)


def _batch_size(relaxation: Relaxation) -> int:
    return max(MIN_BATCH_NODES, min(MAX_BATCH_NODES, int(MAX_STEP_FLOPS / relaxation.work)))


def _step_cost(relaxation: Relaxation, nodes: int) -> float:
    """The estimated multiplications of a step, whose nodes take about two rounds each."""
    return 2 * max(MIN_BATCH_NODES, nodes) * relaxation.work


def _default_max_open(tree: OpenNodes) -> int:
    return MAX_OPEN_BYTES // sum(part[0].nbytes for part in tree.buckets[0].nodes)


def _updated_incumbent(
    problem: Problem, point: Point, units: Units, choices: Tensor, bounds: Bounds
) -> Point:
    """The incumbent, after the true loss has been tried on the best of the nodes' supports."""
    loss, row = bounds.losses.nan_to_num(math.inf).min(0, keepdim=True)
    least = max(noise(problem, point.value), MIN_GAP / 2 * gap_scale(problem, point.value))
    if loss >= point.value - least:
        return point
    chosen = units.padded(units.completed(choices[row], bounds.priority[row])[0], True)
    support = torch.zeros_like(problem.free).index_copy_(0, units.indices, chosen)
    trial = problem.refit(support, problem.objective.zeros())
    return trial if trial.value < point.value else point


def _should_rebuild(
    problem: Problem, relaxation: Relaxation, nodes: Nodes, depth: int, work: float
) -> bool:
    """Whether to rebuild the relaxation, as pays once half of the units are out in every node.

    The new one is cheaper and tighter. A provisional relaxation is replaced too. As the search may
    end first, both wait until the nodes have cost as much as rebuilding, or overflow one step.
    """
    units = relaxation.units
    left = units.only((nodes.choices != OUT).any(0))
    if not left.count or not (relaxation.provisional or left.count <= units.count // 2):
        return False
    children = len(nodes.lower) * (1 + min(depth, units.limit))
    setup = scope.setup_cost(problem.objective, len(left.indices))
    return children > _batch_size(relaxation) or work + _step_cost(relaxation, children) > setup


def _screened(
    point: Point, nodes: Nodes, units: Units, priority: Tensor
) -> tuple[Relaxation, Nodes, Tensor]:
    """A new relaxation, without the units that are out in all the nodes."""
    possible = (nodes.choices != OUT).any(0)
    units = units.only(possible)
    relaxation = scope.relax(point, units)
    warm = relaxation.start(point.x[units.indices]).expand(len(priority), -1)
    return relaxation, Nodes(nodes.choices[:, possible], nodes.lower, warm), priority[:, possible]
