"""Optimizers that train under a sparsity budget."""

from .closure.fit_module import fit
from .closure.optimizer import ARHT, HTP, NHTP, OMP, OMPR, PGD, SDAR, Auto, FoBa, GraSP, LocalSearch
from .constrained.iht import IHT
from .constrained.optimizer import Constrained
from .constrained.schedule import Ramp
from .report import Report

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
    "Constrained",
    "FoBa",
    "GraSP",
    "LocalSearch",
    "Ramp",
    "Report",
    "fit",
]
