"""Lookup of solvers by name, and the check that a solver supports a problem."""

from typing import Any

from torchsparse_opt.solvers.classic.arht import ARHT
from torchsparse_opt.solvers.classic.foba import FoBa
from torchsparse_opt.solvers.classic.grasp import GraSP
from torchsparse_opt.solvers.classic.htp import HTP
from torchsparse_opt.solvers.classic.iht import IHT
from torchsparse_opt.solvers.classic.local_search import LocalSearch
from torchsparse_opt.solvers.classic.nhtp import NHTP
from torchsparse_opt.solvers.classic.omp import OMP
from torchsparse_opt.solvers.classic.ompr import OMPR
from torchsparse_opt.solvers.classic.pgd import PGD
from torchsparse_opt.solvers.classic.sdar import SDAR

from .auto import Auto
from .base import Solver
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
