"""An out-of-core design, which stays on disk or on the host and is read block by block."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_count, as_device, as_tensor, check_matrix, float_dtype
from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES
from torchsparse_opt.runtime.modes import supported_dtype, wide_dtype

from .base import Design
from .dense import Dense, allocate
from .subset import ColumnSubset

CPU_BLOCK_ENTRIES = 2**18  # entries of a converted block that stay in a CPU's cache
BLOCK_ENTRIES = 2**23  # entries of a block that is sent to another device, or read from a file
RESIDENT_SHARE = 0.05  # the default `resident`, as a fraction of the bytes of X
EVERY = slice(None)
# Older releases of torch cannot index these unsigned types.
_SIGNED = {torch.uint16: torch.int16, torch.uint32: torch.int32, torch.uint64: torch.int64}


class Streamed(Design):
    """An X that is too large to copy, or to hold on the device. Pass it wherever X goes.

    Each product reads X in blocks, which are converted and sent to `device` one at a time. Only the
    columns that the search is working on stay there.

    Args:
        X: a tensor, array or memory map; or anything with a `shape` whose slices are arrays,
            such as an HDF5 data set. It is never changed, and must not change while in use.
        device: where to compute and to put the results. By default, where X is.
        resident: the bytes of columns to keep on the device; working on them takes about three
            times as much. By default a twentieth of X or 128 MB, whichever is more, but at most
            an eighth of the device's memory. Larger supports read all of X for each product.
    """

    def __init__(
        self, X: Any, device: torch.device | str | None = None, *, resident: int | None = None
    ) -> None:
        if not hasattr(X, "shape") or hasattr(X, "iloc"):
            X = as_tensor(X, "X")
        if hasattr(X, "tocsc") or getattr(X, "layout", torch.strided) != torch.strided:
            raise TypeError("Streamed needs a dense X: pass a sparse one as it is")
        check_matrix(X.shape)
        self.X = X.detach() if isinstance(X, Tensor) else X
        self.shape = (int(X.shape[0]), int(X.shape[1]))
        corner = self._read(slice(0, 2), slice(0, 2))
        self.device = corner.device if device is None else as_device(device)
        self.dtype = float_dtype(corner.dtype)
        self._resident = None if resident is None else as_count(resident, "resident")
        self.storage = corner.dtype  # of X, while products are taken in `working`
        self.working = torch.promote_types(self.dtype, torch.float32)
        if self.working.itemsize > wide_dtype(self.device).itemsize:
            self.dtype = self.working = wide_dtype(self.device)
        strides = X.stride() if isinstance(X, Tensor) else getattr(X, "strides", (1, 1))
        self._by_columns = abs(strides[0]) < abs(strides[1])
        converted = isinstance(X, Tensor | np.ndarray) and (
            corner.dtype != self.working or 1 not in corner.stride() or min(strides) <= 0
        )
        self._size = CPU_BLOCK_ENTRIES if converted and self.device.type == "cpu" else BLOCK_ENTRIES

    def on(self, device: torch.device) -> Streamed:
        """The same X and settings, with products taken on another device."""
        return Streamed(self.X, device, resident=self._resident)

    def __repr__(self) -> str:
        return f"Streamed({self.shape[0]}×{self.shape[1]}, device={str(self.device)!r})"

    @cached_property
    def room(self) -> int:
        itemsize = wide_dtype(self.device).itemsize
        if self._resident is not None:
            return self._resident // itemsize
        share = int(RESIDENT_SHARE * self.entries * self.storage.itemsize / itemsize)
        return min(max(ALWAYS_FITS_ENTRIES, share), super().room)

    def holds(self, count: int) -> bool:
        return count * self.shape[0] <= self.room

    def matvec(self, v: Tensor) -> Tensor:
        product = self._zeros(len(v), self.shape[0])
        for rows, cols, block in self._blocks():
            product[:, rows] += block.matvec(v[:, cols])
        return product

    def rmatvec(self, r: Tensor) -> Tensor:
        product = self._zeros(len(r), self.shape[1])
        for rows, cols, block in self._blocks():
            product[:, cols] += block.rmatvec(r[:, rows])
        return product

    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        sums = self._zeros(2, self.shape[1])
        for rows, cols, block in self._blocks():
            some = weights if weights.numel() == 1 else weights[rows]
            sums[:, cols] += torch.stack(block.sums(some, None if center is None else center[cols]))
        return sums[0], sums[1]

    def fourth_moments(self, weights: Tensor, center: Tensor, factor: Tensor) -> Tensor:
        moments, weights = self._zeros(self.shape[1]), weights.expand(self.shape[0])
        for rows, cols, block in self._blocks():
            moments[cols] += block.fourth_moments(weights[rows], center[cols], factor[cols])
        return moments

    def columns(self, indices: Tensor) -> Tensor:
        return self.slab(slice(0, self.shape[0]), indices)

    def slab(self, rows: slice, indices: Tensor) -> Tensor:
        """A slice of the rows of the listed columns: (m, rows). Only these reach the device."""
        first, last, _ = rows.indices(self.shape[0])
        gathered = allocate(len(indices), last - first, wide_dtype(self.device), self.device)
        # A slice of an array is a view, so only the gathered entries count against the block.
        free = isinstance(self.X, Tensor) or (isinstance(self.X, np.ndarray) and _viewable(self.X))
        height = max(1, self._size // max(1, len(indices) if free else self.shape[1]))
        for start in range(first, last, height) if len(indices) else ():
            block = self._read(slice(start, min(start + height, last)), EVERY)
            indices = indices.to(block.device)
            bits = block.view(_SIGNED.get(block.dtype, block.dtype))
            picked = bits.T[indices] if self._by_columns else bits[:, indices].T
            gathered[:, start - first :][:, : len(block)] = self._sent(picked.view(block.dtype))
        return gathered

    def subset(self, indices: Tensor) -> Design:
        if not self.holds(len(indices)):
            return ColumnSubset(self, indices)
        return Dense(self.columns(indices).T, self.dtype)

    def loaded(self, dtype: torch.dtype) -> Tensor:
        """A copy of X on the device, in the same memory layout, made without a host copy."""
        shape = self.shape[::-1] if self._by_columns else self.shape
        copy = torch.empty(shape, dtype=dtype, device=self.device)
        copy = copy.T if self._by_columns else copy
        for rows, cols in self._runs():
            copy[rows, cols] = self._sent(self._read(rows, cols))
        return copy

    def _blocks(self) -> Iterator[tuple[slice, slice, Dense]]:
        for rows, cols in self._runs():
            block = self._sent(self._read(rows, cols)).to(self.working)
            yield rows, cols, Dense(block if is_blas_readable(block) else block.contiguous())

    def _sent(self, block: Tensor) -> Tensor:
        return block.to(self.device, supported_dtype(block.dtype, self.device))

    def _runs(self) -> Iterator[tuple[slice, slice]]:
        """The slices of each block: whole rows, or whole columns if X is column-major."""
        count, length = self.shape[::-1] if self._by_columns else self.shape
        step = max(1, self._size // max(1, length))
        for start in range(0, count, step):
            run = slice(start, start + step)
            yield (EVERY, run) if self._by_columns else (run, EVERY)

    def _read(self, rows: slice, cols: slice) -> Tensor:
        return as_tensor(self.X[rows, cols], "X")


def is_blas_readable(matrix: Tensor | np.ndarray) -> bool:
    """Whether BLAS can read the matrix without a copy: floats, row-major or column-major."""
    if isinstance(matrix, Tensor):
        floats, strides = matrix.dtype in (torch.float32, torch.float64), matrix.stride()
        return floats and 1 in strides and 0 not in strides
    floats = matrix.dtype in (np.float32, np.float64)
    return floats and _viewable(matrix) and is_blas_readable(as_tensor(matrix, "X"))


def _viewable(array: np.ndarray) -> bool:
    aligned = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    return aligned and array.dtype.isnative and array.dtype.kind in "biuf" and array.itemsize <= 8
