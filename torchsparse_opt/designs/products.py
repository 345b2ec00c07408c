"""Products of a few rows with a large dense matrix, at full precision and on all threads."""

import math

import torch
from torch import Tensor

from torchsparse_opt.linalg.precision import unrounded_matmul
from torchsparse_opt.runtime.modes import matmul_is_rounded, wide_dtype

MIN_PARALLEL_ENTRIES = 2**18  # entries from which a second thread is worth its overhead
MIN_LINES_PER_THREAD = 32  # rows or columns per thread, so that partial sums stay small
COPY_BLOCK_ENTRIES = 2**24  # entries copied at a time to avoid TF32 rounding


def product(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix, never in TF32, which would round away the spread of a column of large mean.

    Only products of two matrices are ever rounded so.
    """
    narrow = matrix.dtype != wide_dtype(matrix.device)
    if narrow and matmul_is_rounded(matrix.device):
        return _unrounded(rows, matrix)
    if len(rows) == 1 and matrix.is_cpu and matrix.numel() >= MIN_PARALLEL_ENTRIES:
        threads, by_columns = torch.get_num_threads(), matrix.stride(0) == 1
        if 1 < threads <= matrix.shape[by_columns] // MIN_LINES_PER_THREAD:
            return (_by_columns if by_columns else _by_rows)(rows, matrix, threads)
    return matrix.T.mv(rows[0])[None] if narrow and len(rows) == 1 else rows @ matrix


def _unrounded(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix without TF32 rounding, in blocks so that the copies stay small."""
    if len(rows) == 1:
        return matrix.T.mv(rows[0])[None]
    total, height = rows.new_zeros(len(rows), matrix.shape[1]), math.isqrt(COPY_BLOCK_ENTRIES)
    for some, strip in zip(rows.split(height, 1), matrix.split(height), strict=True):
        width = COPY_BLOCK_ENTRIES // max(1, len(strip))
        for out, part in zip(total.split(width, 1), strip.split(width, 1), strict=True):
            out += unrounded_matmul(some, part)
    return total


def _by_rows(row: Tensor, matrix: Tensor, parts: int) -> Tensor:
    """row @ matrix as a batched product: on AMD CPUs, MKL runs a single one on one thread."""
    whole = len(matrix) - len(matrix) % parts
    sums = row[:, :whole].reshape(parts, 1, -1).bmm(matrix[:whole].unflatten(0, (parts, -1)))
    return sums.sum(0).addmm_(row[:, whole:], matrix[whole:])


def _by_columns(row: Tensor, matrix: Tensor, parts: int) -> Tensor:
    whole = matrix.shape[1] - matrix.shape[1] % parts
    runs = row.expand(parts, 1, -1).bmm(matrix.T[:whole].unflatten(0, (parts, -1)).mT)
    return torch.cat([runs.view(1, -1), row @ matrix[:, whole:]], 1)
