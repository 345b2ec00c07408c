"""Products of a few rows with a large dense matrix, at full precision and on all threads."""

import torch
from torch import Tensor

from torchsparse_opt.runtime.modes import rounds_products, wide

SHARED = 2**18  # entries from which a second thread gains more than its bookkeeping costs
LINES = 32  # rows or columns for each thread, at the least: partial sums must stay small


def product(rows: Tensor, matrix: Tensor) -> Tensor:
    """rows @ matrix, never in TF32, which would round away the spread of a column of large mean.

    Only products of two matrices are ever rounded so.
    """
    narrow = matrix.dtype != wide(matrix.device)
    if narrow and len(rows) and rounds_products(matrix.device):
        return torch.stack([matrix.T.mv(row) for row in rows])
    if len(rows) == 1 and matrix.is_cpu and matrix.numel() >= SHARED:
        threads, by_columns = torch.get_num_threads(), matrix.stride(0) == 1
        if 1 < threads <= matrix.shape[by_columns] // LINES:
            return (_by_columns if by_columns else _by_rows)(rows, matrix, threads)
    return matrix.T.mv(rows[0])[None] if narrow and len(rows) == 1 else rows @ matrix


def _by_rows(row: Tensor, matrix: Tensor, parts: int) -> Tensor:
    """As a batch of products, since on AMD processors MKL gives a single one a single thread."""
    whole = len(matrix) - len(matrix) % parts
    sums = row[:, :whole].reshape(parts, 1, -1).bmm(matrix[:whole].unflatten(0, (parts, -1)))
    return sums.sum(0).addmm_(row[:, whole:], matrix[whole:])


def _by_columns(row: Tensor, matrix: Tensor, parts: int) -> Tensor:
    whole = matrix.shape[1] - matrix.shape[1] % parts
    runs = row.expand(parts, 1, -1).bmm(matrix.T[:whole].unflatten(0, (parts, -1)).mT)
    return torch.cat([runs.view(1, -1), row @ matrix[:, whole:]], 1)
