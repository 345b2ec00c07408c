"""Which solvers the default one hands a problem to."""

import copy
from dataclasses import dataclass
from typing import Any

from torchsparse_opt.objectives.minimize.newton import DIRECT

from .base import Solver, State
from .multioutput.admm import ADMM
from .multioutput.gradual import Gradual
from .problem import Problem
from .separable.solver import Separable

DEFAULT_TOL = 1e-9  # the default solver's


@dataclass(frozen=True)
class Route:
    """The solver that finds the support, if that is not left to the default solver's own moves."""

    solver: Solver[Any] | None = None

    def init(self, problem: Problem) -> State:
        assert self.solver is not None
        state: State = self.solver.init(self._tolerant(problem))
        return state

    def step(self, problem: Problem, state: State) -> State:
        assert self.solver is not None
        state = self.solver.step(self._tolerant(problem), state)
        return state

    def _tolerant(self, problem: Problem) -> Problem:
        """The problem at the solver's own tolerance, unless the caller has set one."""
        assert self.solver is not None
        problem = copy.copy(problem)
        own = 1e-3 if isinstance(self.solver, ADMM) else self.solver.tol
        problem.tol = own if problem.tol == DEFAULT_TOL else problem.tol
        return problem


def choose_route(problem: Problem, effort: float) -> Route:
    """For many outputs, with a budget each or too many non-zeros to factor: a solver for those."""
    if Separable.suits(problem):
        return Route(Separable(effort))
    if problem.capacity <= DIRECT or len(problem.shape) < 2 or problem.region is not None:
        return Route()
    return Route(next((one for one in (ADMM(), Gradual()) if not one.objection(problem)), None))
