"""How to search."""

from .auto import Auto
from .base import Solver, State
from .loop import Iterate
from .problem import Problem
from .result import Result
from .solve import solve
from .status import ConvergenceWarning, Status

__all__ = [
    "Auto",
    "ConvergenceWarning",
    "Iterate",
    "Problem",
    "Result",
    "Solver",
    "State",
    "Status",
    "solve",
]
