"""Solvers: the algorithms that search for a support, and `solve`, which runs them."""

from .auto import Auto
from .base import Solver, State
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
from .loop import Iterate
from .problem import Problem
from .result import Result
from .solve import solve
from .status import ConvergenceWarning, Status

__all__ = [
    "ARHT",
    "HTP",
    "IHT",
    "NHTP",
    "OMP",
    "OMPR",
    "PGD",
    "SDAR",
    "Auto",
    "ConvergenceWarning",
    "Exact",
    "FoBa",
    "GraSP",
    "Iterate",
    "LocalSearch",
    "Problem",
    "Result",
    "Solver",
    "State",
    "Status",
    "solve",
]
