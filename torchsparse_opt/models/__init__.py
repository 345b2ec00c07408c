"""What a module's tensors are: its layers, their input axes, and finding them by pattern."""

from .layers import (
    ADAPTER_ADVICE,
    CONVOLUTIONS,
    TRANSFORMER_LAYERS,
    TRANSPOSED_CONVOLUTIONS,
    Kind,
    Layer,
    Layout,
    adapted,
    find_layers,
    is_transposed,
    owners,
    require_module,
)
from .ownership import owning_models, smallest_holder, unwrapped
from .patterns import as_patterns, chosen, is_exact, matching, singled_out
from .roles import batch_normed_layers, has_statistics, output_layers

__all__ = [
    "ADAPTER_ADVICE",
    "CONVOLUTIONS",
    "TRANSFORMER_LAYERS",
    "TRANSPOSED_CONVOLUTIONS",
    "Kind",
    "Layer",
    "Layout",
    "adapted",
    "as_patterns",
    "batch_normed_layers",
    "chosen",
    "find_layers",
    "has_statistics",
    "is_exact",
    "is_transposed",
    "matching",
    "output_layers",
    "owners",
    "owning_models",
    "require_module",
    "singled_out",
    "smallest_holder",
    "unwrapped",
]
