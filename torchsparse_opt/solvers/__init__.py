"""How to search."""

from .arht import ARHT
from .auto import Auto
from .base import Solver, State
from .grasp import GraSP
from .htp import HTP
from .iht import IHT
from .local_search import LocalSearch
from .loop import Iterate
from .nhtp import NHTP
from .omp import OMP
from .ompr import OMPR
from .pgd import PGD
from .problem import Problem
from .result import Result
from .sdar import SDAR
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
