"""Checks that turn a constraint's arguments into a few plain forms.

Arrays are copied to the host, so that a constraint never changes with the caller's data and can
serve tensors on any device.
"""

import math
from collections.abc import Sequence, Set
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_tensor

Shape = Sequence[int]
Device = torch.device | str
HOST = torch.device("cpu")


def as_array(value: Any, name: str) -> Tensor:
    """A copy on the host of any array or set of real numbers or bools."""
    array = as_tensor(sorted(value) if isinstance(value, Set) else value, name)
    return array.to(HOST, copy=True)


def as_indices(value: Any, name: str) -> Tensor:
    """A vector of integers."""
    array = as_array(value, name)
    if array.numel() and (array.is_floating_point() or array.dtype == torch.bool):
        raise TypeError(f"{name} must hold integer indices, got {array.dtype}")
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be a flat list of indices, got shape {tuple(array.shape)}; "
            "entry (i, j) of a matrix has index i * columns + j"
        )
    return array.long().reshape(-1)


def as_keep(value: Any) -> Tensor | None:
    """The `keep` argument as flat indices or a bool mask; None if it is absent or empty."""
    if value is None:
        return None
    array = as_array(value, "keep")
    if array.dtype == torch.bool and array.ndim:
        return array
    if not array.numel():
        return None
    indices = as_indices(array, "keep")
    if len(indices) > 2 and ((indices == 0) | (indices == 1)).all():
        raise ValueError(
            "keep holds only 0 and 1, so it may be a mask or indices: pass a mask as bools, "
            "and indices without repeats"
        )
    return indices.unique()


def as_bound(value: Any, name: str, absent: float) -> float | Tensor | None:
    """A bound as one number or one for each entry; None if it excludes nothing."""
    if value is None:
        return None
    bound = as_array(value, name).double()
    if bound.isnan().any() or (bound == -absent).any():
        raise ValueError(f"{name} holds NaN or {-absent}; write {absent} where there is no bound")
    if (bound == absent).all():
        return None
    return bound if bound.ndim else bound.item()


def broadcastable(array: Tensor, shape: Shape, name: str) -> Tensor:
    """A per-entry or per-feature `array`, checked and made broadcastable to `shape`."""
    pairs = zip(reversed(array.shape), reversed(shape), strict=False)
    stretches = (1,) if array.ndim > 1 else ()  # a vector of length one is more likely a mistake
    if array.ndim <= len(shape) and all(own in (size, *stretches) for own, size in pairs):
        return array
    if array.ndim == 1 and len(array) == math.prod(shape):
        return array.view(tuple(shape))
    raise ValueError(
        f"{name} has shape {tuple(array.shape)}, which does not fit a tensor of shape "
        f"{tuple(shape)}; give one value for each entry, or for each index of the last dimension"
    )
