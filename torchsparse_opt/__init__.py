"""Optimisation under a sparsity budget, in PyTorch."""

from importlib import import_module
from types import ModuleType

from . import _saved, datasets, diagnostics, optim, prune
from ._saved.pickles import unpickle as unpickle
from .constraints import NM, Constraint, Groups, PerGroup, Supports, TopK, Tree
from .designs import Operator, Streamed
from .objectives import (
    GLM,
    Cox,
    Family,
    Function,
    Gamma,
    Huber,
    LeastSquares,
    Logistic,
    Multinomial,
    NegativeBinomial,
    Objective,
    Ordinal,
    Point,
    Poisson,
    Quadratic,
    Quantile,
    StandardizedRidge,
    Tweedie,
)
from .optim import fit
from .packing import pack, unpack
from .pca import Components, sparse_pca
from .selection import Path, asdar, path, plot_convergence, stability
from .solvers import (
    ARHT,
    HTP,
    IHT,
    NHTP,
    OMP,
    OMPR,
    PGD,
    SDAR,
    Auto,
    ConvergenceWarning,
    Exact,
    FoBa,
    GraSP,
    Iterate,
    LocalSearch,
    Problem,
    Result,
    Solver,
    State,
    Status,
    solve,
)

_saved.names.forward_modules()
_saved.pickles.install()

__version__ = "0.3.0"

__all__ = [
    "ARHT",
    "GLM",
    "HTP",
    "IHT",
    "NHTP",
    "NM",
    "OMP",
    "OMPR",
    "PGD",
    "SDAR",
    "Auto",
    "Components",
    "Constraint",
    "ConvergenceWarning",
    "Cox",
    "Exact",
    "Family",
    "FoBa",
    "Function",
    "Gamma",
    "GraSP",
    "Groups",
    "Huber",
    "Iterate",
    "LeastSquares",
    "LocalSearch",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Objective",
    "Operator",
    "Ordinal",
    "Path",
    "PerGroup",
    "Point",
    "Poisson",
    "Problem",
    "Quadratic",
    "Quantile",
    "Result",
    "Solver",
    "StandardizedRidge",
    "State",
    "Status",
    "Streamed",
    "Supports",
    "TopK",
    "Tree",
    "Tweedie",
    "asdar",
    "datasets",
    "diagnostics",
    "fit",
    "optim",
    "pack",
    "path",
    "plot_convergence",
    "prune",
    "solve",
    "sparse_pca",
    "stability",
    "unpack",
]


def __getattr__(name: str) -> ModuleType:
    if name == "sklearn":  # on first use, since it imports scikit-learn
        return import_module(f"{__name__}.sklearn")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
