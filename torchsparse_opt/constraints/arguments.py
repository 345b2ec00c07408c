"""Checks that turn a constraint's arguments into a few plain forms.

Arrays are copied to the host, so that a constraint never changes with the caller's data and can
serve tensors on any device.
"""

import math
import operator
from collections.abc import Sequence, Set
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = Sequence[int]


def as_integer(value: Any, name: str, least: int | None = 0) -> int:
    """A Python, numpy or torch integer; bools and floats are refused."""
    plain = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(plain, bool) or not isinstance(plain, int):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if least is not None and plain < least:
        raise ValueError(f"{name} must be at least {least}, got {plain}")
    return operator.index(plain)


def as_number(value: Any, name: str, most: float = math.inf) -> float:
    """A real number from 0 to `most`."""
    plain = value.item() if getattr(value, "ndim", None) == 0 else value
    if isinstance(plain, bool) or not isinstance(plain, Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    if not 0 <= float(plain) <= most:
        span = "at least 0" if most == math.inf else f"between 0 and {most:g}"
        raise ValueError(f"{name} must be {span}, got {plain}")
    return float(plain)


def as_array(value: Any, name: str) -> Tensor:
    """A copy on the host of any array of real numbers or bools."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
        return value.detach().to("cpu", copy=True)
    try:
        array = np.array(sorted(value) if isinstance(value, Set) else value, order="C")
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    wide = {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}.get(array.dtype.kind)
    if wide is None:
        raise TypeError(f"{name} must hold real numbers, got {value!r:.80}")
    return torch.from_numpy(array.astype(wide))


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
    """Flat indices, or a bool mask; None if there are none."""
    if value is None:
        return None
    array = as_array(value, "keep")
    if array.dtype == torch.bool and array.ndim:
        return array
    return as_indices(array, "keep").unique() if array.numel() else None


def as_bound(value: Any, name: str, absent: float) -> float | Tensor | None:
    """One number, or one for each entry; None if the bound excludes nothing."""
    if value is None:
        return None
    bound = as_array(value, name).double()
    if bound.isnan().any() or (bound == -absent).any():
        raise ValueError(f"{name} holds NaN or {-absent}; write {absent} where there is no bound")
    if (bound == absent).all():
        return None
    return bound if bound.ndim else bound.item()


def fitted(array: Tensor, shape: Shape, name: str) -> Tensor:
    """`array`, which has a value for each entry or for each feature, broadcastable to `shape`."""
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
