"""A design that is one tensor in memory."""

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.memory import check_fits
from torchsparse_opt.runtime.modes import wide_dtype

from .base import DenseForm, Design
from .products import product

TILE_ENTRIES = 2**17  # entries that stay in a CPU's cache
MIN_HUGE_PAGE_WIDTH = 2048


class Dense(Design):
    """A float32 or float64 matrix, row-major or column-major, used without a copy."""

    def __init__(self, X: Tensor, dtype: torch.dtype | None = None) -> None:
        self.X = X
        self.shape = (X.shape[0], X.shape[1])
        self.dtype = dtype or X.dtype
        self.device = X.device
        self._wide = wide_dtype(X.device)

    def as_dense(self) -> DenseForm:
        return DenseForm(self.X, None)

    def matvec(self, v: Tensor) -> Tensor:
        return product(v.to(self.X.dtype), self.X.T).to(self._wide)

    def rmatvec(self, r: Tensor) -> Tensor:
        return product(r.to(self.X.dtype), self.X).to(self._wide)

    def columns(self, indices: Tensor) -> Tensor:
        n, m = self.shape[0], len(indices)
        if self.X.stride(0) == 1 or n * m <= TILE_ENTRIES or self.device.type != "cpu":
            return self.X.T.index_select(0, indices).to(self._wide)
        # Reading along the rows and transposing tile by tile is kinder to the cache.
        out = allocate(m, n, self._wide, self.device)
        height = self._tile(m)
        for rows, tile in zip(self.X.split(height), out.split(height, 1), strict=True):
            tile.copy_(rows.gather(1, indices.expand(len(rows), m)).T)
        return out

    def subset(self, indices: Tensor) -> Design:
        return Dense(self.columns(indices).T, self.dtype)

    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if center is None and weights.numel() == 1 and self._sums_at_once():
            return self._plain_sums(weights)
        weights = weights.to(self.X.dtype)
        center = None if center is None else center.to(self.X.dtype)
        tall_tiles = self.X.stride(0) == 1 or self.X.numel() <= 2 * TILE_ENTRIES
        add_up = self._sums_by_columns if tall_tiles else self._sums_by_rows
        first, second = add_up(weights, center)
        return first.to(self._wide), second.to(self._wide)

    def _sums_at_once(self) -> bool:
        X = self.X
        return (
            X.is_cpu and X.dtype == torch.float64 and X.is_contiguous() and X.numel() > TILE_ENTRIES
        )

    def _plain_sums(self, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Σx and Σx² of each column in one pass, which only batch norm's backward kernel offers.

        With X as both input and output gradient, the bias and weight gradients are Σx and Σx².
        """
        X, zeros = self.X, self.X.new_zeros(self.shape[1])
        _, second, first = torch.ops.aten.native_batch_norm_backward(
            X, X, zeros + 1, None, None, zeros, zeros + 1, True, 0.0, [False, True, True]
        )
        return first * weight, second * weight

    def _sums_by_columns(self, weights: Tensor, center: Tensor | None) -> tuple[Tensor, Tensor]:
        n, p = self.shape
        weights = weights.expand(n).contiguous()
        first, second = self.X.new_empty(2, p)
        width = 2 * self._tile(n)
        for start in range(0, p, width):
            span = slice(start, start + width)
            tile = self.X[:, span] if center is None else self.X[:, span] - center[span]
            first[span], second[span] = weights @ tile, weights @ tile.square()
        return first, second

    def _sums_by_rows(self, weights: Tensor, center: Tensor | None) -> tuple[Tensor, Tensor]:
        """Column sums from whole tiles, reduced once: torch's reductions over rows are slow."""
        n, p = self.shape
        height, equal = min(n, max(4, self._tile(p))), weights.numel() == 1
        first, second = self.X.new_zeros(p), self.X.new_zeros(height, p)
        shares = weights.expand(n).contiguous().split(height)
        for tile, share in zip(self.X.split(height), shares, strict=True):
            tile = tile if center is None else tile - center
            first.addmv_(tile.T, share)
            squares = second if tile.shape == second.shape else second[: len(tile)]
            squares.addcmul_(tile if equal else tile * share[:, None], tile)
        return first, second.sum(0) * (weights if equal else 1.0)

    def _block(self, indices: Tensor | None) -> Tensor:
        return self.X.T.to(self._wide) if indices is None else self.columns(indices)

    def _tile(self, length: int) -> int:
        """The number of rows or columns of this length to process at a time."""
        return max(
            1, (TILE_ENTRIES if self.device.type == "cpu" else 64 * TILE_ENTRIES) // max(1, length)
        )


def allocate(rows: int, columns: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """An empty matrix. numpy asks for huge pages, which are quicker to fill with long rows."""
    check_fits(rows, columns, device, "the dense columns of a support")
    if device.type == "cpu" and dtype == torch.float64 and columns >= MIN_HUGE_PAGE_WIDTH:
        return torch.from_numpy(np.empty((rows, columns)))
    return torch.empty(rows, columns, dtype=dtype, device=device)
