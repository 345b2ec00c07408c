"""What a module's tensors are: its layers, their input axes, and finding them by pattern."""

from .layers import ADAPTER, CONVOLUTIONS, Kind, Layer, Layout, find_layers, owners, require_module
from .patterns import chosen, matching

__all__ = [
    "ADAPTER",
    "CONVOLUTIONS",
    "Kind",
    "Layer",
    "Layout",
    "chosen",
    "find_layers",
    "matching",
    "owners",
    "require_module",
]
