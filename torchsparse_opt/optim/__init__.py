"""Optimizers that train under a sparsity budget."""

from torchsparse_opt.optim.closure import ARHT, HTP, NHTP, OMP, OMPR, SDAR, Auto, GraSP, LocalSearch
from torchsparse_opt.optim.closure_fit import fit
from torchsparse_opt.optim.constrained import Constrained
from torchsparse_opt.optim.iht import IHT
from torchsparse_opt.optim.report import Report
from torchsparse_opt.optim.schedule import Ramp

__all__ = [
    "ARHT",
    "HTP",
    "IHT",
    "NHTP",
    "OMP",
    "OMPR",
    "SDAR",
    "Auto",
    "Constrained",
    "GraSP",
    "LocalSearch",
    "Ramp",
    "Report",
    "fit",
]
