"""Rebuilding a compacted model from its architecture and its `state_dict`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import require_module

from .modules import SelectedInputs, SparseLinear
from .operations import LAYERS, NORMS
from .surgery import PER_UNIT, put, replace, unmasked_copy


def load_compact(model: nn.Module, state_dict: Mapping[str, Tensor]) -> nn.Module:
    """A copy of `model`, reshaped to fit the `state_dict` of a compacted one and loaded with it.

    Args:
        model: The architecture before compaction, with any weights. Not changed.
        state_dict: `compact(...).state_dict()`.
    """
    require_module(model)
    if not isinstance(state_dict, Mapping):
        raise TypeError(
            "state_dict must be a compacted model's state_dict(), or torch.load(file) of one; "
            f"got {type(state_dict).__name__}"
        )
    with torch.inference_mode(False), torch.no_grad():
        small = unmasked_copy(model)
        for name, module in list(small.named_modules()):
            if type(module) in LAYERS + NORMS:
                small = replace(small, name, _fitted(module, state_dict, f"{name}.".lstrip(".")))
        small.load_state_dict(state_dict)
    return small


def _fitted(module: Any, state: Mapping[str, Tensor], prefix: str) -> nn.Module:
    """A module of the form and shapes that `state` has under this prefix."""

    def saved(key: str, like: Tensor) -> Tensor:
        value = state[prefix + key]
        dtype = like.dtype if value.is_floating_point() else value.dtype
        return value.detach().to(like.device, dtype, copy=True)

    weight = module.weight
    if f"{prefix}values" in state:
        bias = saved("bias", weight) if f"{prefix}bias" in state else None
        values, columns, offsets = (saved(key, weight) for key in ("values", "columns", "offsets"))
        return SparseLinear(values, columns, offsets, bias, int(state[f"{prefix}size"]))
    if f"{prefix}index" in state:
        layer = _fitted(module, state, f"{prefix}layer.")
        return SelectedInputs(layer, saved("index", weight), int(state[f"{prefix}size"]))
    for key in PER_UNIT:
        own = getattr(module, key, None)
        if prefix + key in state and (own is None or own.shape != state[prefix + key].shape):
            put(module, key, saved(key, weight if own is None else own))
    return module
