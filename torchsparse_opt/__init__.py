"""Optimisation under a sparsity budget, in PyTorch."""

from importlib import import_module
from typing import Any

_MODULES = ("optim", "prune", "sklearn", "datasets", "diagnostics")
_HOMES = {"fit": "optim", "path": "selection", "asdar": "selection", "Path": "selection"}


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if not name.startswith("_"):
        homes = ("linalg", "constraints", "objectives", "solvers")
        for home in [_HOMES[name]] if name in _HOMES else homes:
            module = import_module(f"{__name__}.{home}")
            if name in getattr(module, "__all__", ()):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
