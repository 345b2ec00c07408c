"""Conversion of the user's X, of any supported type, to a `Design`."""

import mmap
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.frames import (
    check_column,
    check_complete,
    feature_names,
    frame_values,
    is_instance,
)
from torchsparse_opt.runtime.inputs import as_device, as_tensor, check_matrix, float_dtype
from torchsparse_opt.runtime.memory import free_bytes, total_bytes
from torchsparse_opt.runtime.modes import plain_mode, supported_dtype

from .base import Design
from .dense import Dense
from .operator import Operator
from .sparse import Sparse
from .streamed import Streamed, is_blas_readable

MAX_COPIED_ENTRIES = 2**22  # entries up to which an X that BLAS cannot read is converted as a whole


def as_design(X: Any, device: torch.device | str | None = None) -> Design:
    """X as a `Design`. A large dense X is not copied on its device, nor a sparse one densified."""
    design = _wrapped(from_frame(X))
    if device is None or (target := as_device(device)) == design.device:
        return design
    return X.on(target) if isinstance(X, Streamed) else _moved(design, target)


def used_columns(X: Any, used: Tensor, p: int) -> Design:
    """The columns of X that a model of p features uses. A frame's others may hold anything."""
    design = _wrapped(from_frame(X, set(used.tolist())))
    if design.shape[1] != p:
        raise ValueError(f"X has {design.shape[1]} columns, but the model was fitted on {p}")
    with plain_mode(design.device):
        return design.subset(used.to(design.device))


def from_frame(X: Any, used: Collection[int] | None = None) -> Any:
    """A frame as an array or sparse matrix, finite in the `used` columns; any other X as it is."""
    if (names := feature_names(X)) is None:
        return X
    if not (is_instance(X, "pandas", "DataFrame") and _has_sparse_columns(X)):
        array = frame_values(X, "X", used)
        check_complete(X, array, "X", used)
        return array
    matrix = X.sparse.to_coo()
    for place in np.unique(matrix.col[~np.isfinite(matrix.data)]).tolist():
        if used is None or place in used:
            check_column(X.iloc[:, place].to_numpy(), names[place], "X", place)
    return matrix


def _wrapped(X: Any) -> Design:
    if isinstance(X, Design):
        return X
    if is_instance(X, "scipy.sparse.linalg", "LinearOperator"):
        return Operator.from_scipy(X)
    if is_instance(X, "scipy.sparse", "sparray", "spmatrix"):
        check_matrix(X.shape)
        return Sparse.from_scipy(X)
    if _is_large(X) and not _is_resident(X):
        return Streamed(X)
    matrix = as_tensor(X, "X")
    check_matrix(matrix.shape)
    if matrix.layout != torch.strided and not matrix.dense_dim():
        return Sparse.from_torch(matrix)
    matrix, dtype = matrix.to_dense(), supported_dtype(float_dtype(matrix.dtype), matrix.device)
    if not is_blas_readable(matrix) and matrix.numel() > MAX_COPIED_ENTRIES:
        return Streamed(matrix)
    matrix = matrix.to(torch.promote_types(dtype, torch.float32))
    return Dense(matrix if is_blas_readable(matrix) else matrix.contiguous(), dtype)


def _moved(design: Design, device: torch.device) -> Design:
    """The design on `device`: in its compute dtype if that fits, else in its own, else streamed."""
    if isinstance(design, Sparse):
        return design.to(device)
    if not isinstance(design, Dense | Streamed):
        raise ValueError(f"X is an operator on {design.device}, and cannot be moved to {device}")
    streamed = Streamed(design.X, device)
    room = min(total_bytes(device) // 4, free_bytes(device) // 2)
    if design.entries * streamed.working.itemsize <= room:
        return Dense(streamed.loaded(streamed.working), supported_dtype(design.dtype, device))
    if design.entries * streamed.storage.itemsize <= room:
        return Streamed(streamed.loaded(streamed.storage))
    return streamed


def _has_sparse_columns(frame: Any) -> bool:
    return frame.size > 0 and all(getattr(kind, "fill_value", None) == 0 for kind in frame.dtypes)


def _is_large(X: Any) -> bool:
    """Whether X is a large array of numbers, in numpy or in a file format that imitates it."""
    kind = getattr(X, "dtype", None)
    numeric = isinstance(kind, np.dtype) and kind.kind in "biuf" and not np.ma.isMaskedArray(X)
    return numeric and len(X.shape) == 2 and X.shape[0] * X.shape[1] > MAX_COPIED_ENTRIES


def _is_resident(X: Any) -> bool:
    """Whether X is in this process's memory, not memory-mapped, and BLAS can read it directly."""
    owner = X
    while isinstance(owner, np.ndarray):
        owner = owner.base
    return (
        isinstance(X, np.ndarray | Tensor)
        and is_blas_readable(X)
        and not isinstance(owner, mmap.mmap)
    )
