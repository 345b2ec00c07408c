"""The solver interface: frozen settings, with `init` and `step` over a separate state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

from torchsparse_opt.objectives import Point

from .problem import Problem
from .status import Status


@dataclass(frozen=True)
class State:
    """What changes as a solver runs. A solver that needs more subclasses it.

    So that it can be saved, a state holds only tensors, numbers, points of the whole objective,
    other states, and tuples of these. A field that the solver can do without may instead have
    `metadata={"saved": False}`, and gets its default on loading.

    Attributes:
        point: the current iterate, which must be feasible.
        status: why the solver has finished, or None while it has not.
    """

    point: Point
    status: Status | None = field(default=None, kw_only=True)


S = TypeVar("S", bound=State)


@dataclass(frozen=True)
class Solver(ABC, Generic[S]):
    """Base class of solvers. The run loop counts iterations, stops, and keeps the best iterate."""

    max_iter: ClassVar[int] = 1000  # the defaults of `solve`'s arguments
    tol: ClassVar[float] = 1e-8

    @property
    def refits(self) -> bool:
        """Whether its answer should minimise the loss on its support; the loop then checks that."""
        return False

    def objection(self, problem: Problem) -> str | None:
        """Why the problem is unsupported, as words to follow "<name> cannot handle"; or None."""
        return None

    def default_max_iter(self, problem: Problem) -> int:
        """The limit on iterations when the caller sets none."""
        return self.max_iter

    def proved_bound(self, problem: Problem, state: S | None) -> float | None:
        """A proved lower bound on the feasible loss, or None. `state` is None before the start."""
        return None

    @abstractmethod
    def init(self, problem: Problem) -> S:
        """The state before the first step, usually at `problem.start`."""

    @abstractmethod
    def step(self, problem: Problem, state: S) -> S:
        """The state after one more iteration."""
