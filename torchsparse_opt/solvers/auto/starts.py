"""Other solvers' fits, from which the default solver descends too."""

import copy
import math
from collections.abc import Iterator
from typing import Any

from torchsparse_opt.objectives import Point
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.classic.htp import HTP
from torchsparse_opt.solvers.classic.omp import OMP
from torchsparse_opt.solvers.classic.steps.units import unit_limit
from torchsparse_opt.solvers.flops import evaluation_flops
from torchsparse_opt.solvers.problem import Problem

from .allowance import max_search_cost
from .local import LocalModel


def other_starts(local: LocalModel, effort: float) -> Iterator[Point]:
    """The fits of HTP and, if the effort affords a pass and a refit for each unit, of OMP.

    Under a plain count one swap leads from any support towards any other. Under a tree or caps on
    groups it does not, and where the descent ends depends on how the support was filled.
    """
    problem, objective, k = copy.copy(local.problem), local.objective, local.problem.capacity
    if unit_limit(problem) is not None:
        return
    if (objective.convex or objective.rows) and math.isfinite(problem.empty_loss):
        problem.init = None  # they would hardly move from a warm start
        vars(problem).pop("start", None)
    pursuit = local.full_size * (evaluation_flops(objective) + local.block_work(k, k))
    solvers: list[Solver[Any]] = (
        [HTP(), OMP()] if pursuit <= effort * max_search_cost(local) else [HTP()]
    )
    for solver in solvers:
        problem.tol = solver.tol
        yield finished(solver, problem, solver.init(problem)).point


def finished(solver: Solver[Any], problem: Problem, state: State) -> State:
    """Run a monotone solver from `state` to its end, and return the last state."""
    for _ in range(solver.default_max_iter(problem)):
        if state.status is not None:
            break
        state = solver.step(problem, state)
    return state
