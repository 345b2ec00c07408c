"""From whatever the user calls X to a design."""

from typing import Any

import torch

from .dense import Dense
from .design import Design
from .inputs import as_tensor, float_dtype


def as_design(X: Any) -> Design:
    """Wrap X, without copying it if it is a row-major or column-major float matrix."""
    if isinstance(X, Design):
        return X
    matrix = as_tensor(X, "X").to_dense()
    if matrix.ndim != 2:
        hint = ": reshape it to (n, 1) if it is one feature" if matrix.ndim == 1 else ""
        raise ValueError(f"X must be (rows, features), got shape {tuple(matrix.shape)}{hint}")
    dtype = float_dtype(matrix.dtype)
    matrix = matrix.to(torch.promote_types(dtype, torch.float32))
    if 1 not in matrix.stride() or 0 in matrix.stride():
        matrix = matrix.contiguous()
    return Dense(matrix, dtype)
