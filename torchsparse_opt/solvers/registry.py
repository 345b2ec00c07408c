"""Lookup of solvers by name, and the check that a solver supports a problem."""

from typing import Any

from .auto import Auto
from .base import Solver
from .classic.arht import ARHT
from .classic.foba import FoBa
from .classic.grasp import GraSP
from .classic.htp import HTP
from .classic.iht import IHT
from .classic.local_search import LocalSearch
from .classic.nhtp import NHTP
from .classic.omp import OMP
from .classic.ompr import OMPR
from .classic.pgd import PGD
from .classic.sdar import SDAR
from .exact import Exact
from .problem import Problem

SOLVERS: dict[str, type[Solver[Any]]] = {
    kind.__name__.lower(): kind
    for kind in (Auto, IHT, PGD, HTP, GraSP, NHTP, SDAR, OMP, OMPR, LocalSearch, ARHT, FoBa, Exact)
}


def as_solver(solver: Solver[Any] | str | None) -> Solver[Any]:
    if solver is None:
        return Auto()
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str):
        name = solver.lower().replace("_", "")
        if name not in SOLVERS:
            raise ValueError(f"solver {solver!r} is unknown: choose from {', '.join(SOLVERS)}")
        return SOLVERS[name]()
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(f"solver must be an instance, not a class: pass {solver.__name__}()")
    raise TypeError(f"solver must be a solver, such as NHTP(), or its name, got {solver!r}")


def check_solver(solver: Solver[Any], problem: Problem) -> None:
    """Raise if the solver does not support the problem, and name the solvers that do."""
    if objection := solver.objection(problem):
        able = [kind.__name__ for kind in SOLVERS.values() if not kind().objection(problem)]
        raise ValueError(
            f"{type(solver).__name__} cannot handle {objection}: use {' or '.join(able)}"
        )
