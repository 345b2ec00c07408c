"""Choosing k: paths over sizes, information criteria and cross-validation."""

from .adaptive import asdar
from .choose import path
from .plots import plot_convergence
from .result import Path
from .stability import stability

__all__ = ["Path", "asdar", "path", "plot_convergence", "stability"]
