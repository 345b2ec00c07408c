"""The interface of a design matrix X, as the objectives use it."""

import sys
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.runtime.evaluations import check_time
from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES, check_fits, free_bytes, total_bytes
from torchsparse_opt.runtime.modes import wide_dtype

CHUNK_ENTRIES = 2**23  # entries of X gathered as dense columns at a time
MIN_PANEL_COLUMNS = 128  # the fewest columns in a panel of a symmetric Gram block
# Up to this many entries, a sparse X is budgeted, and so searched, like a dense one.
MAX_DENSE_COST_ENTRIES = 2**26


class Scaling(NamedTuple):
    """The map of columns xⱼ to (xⱼ − centerⱼ)·factorⱼ, followed by a column of ones if `ones`."""

    center: Tensor
    factor: Tensor
    ones: bool


class DenseForm(NamedTuple):
    """A design as one tensor in memory, X, and the scaling that is still to be applied to it."""

    X: Tensor
    scaling: Scaling | None


class Design(ABC):
    """An n×p matrix X, however it is stored.

    Vectors are rows: a batch of them is (batch, p) or (batch, n), and gathered columns are
    (m, n). Arguments and results are in the wide dtype. Row weights are (n,), or one element
    if all are equal. Sums run over the rows held here; `total` adds those of other processes.
    """

    shape: tuple[int, int]
    dtype: torch.dtype  # of results; passes over X may be no more precise than this
    device: torch.device
    stored = True  # False if each column costs a whole product
    max_gram_size = sys.maxsize  # of a support, beyond which a Gram block costs more than matvecs

    @abstractmethod
    def matvec(self, v: Tensor) -> Tensor:
        """X times each row of v: (batch, p) to (batch, n)."""

    @abstractmethod
    def rmatvec(self, r: Tensor) -> Tensor:
        """Xᵀ times each row of r: (batch, n) to (batch, p)."""

    @abstractmethod
    def columns(self, indices: Tensor) -> Tensor:
        """The listed columns, dense: (m, n). The caller must not write to them."""

    @abstractmethod
    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Σᵢ wᵢ(xᵢⱼ − cⱼ) and Σᵢ wᵢ(xᵢⱼ − cⱼ)² for each column j."""

    @abstractmethod
    def subset(self, indices: Tensor) -> "Design":
        """The design of the listed columns, whose products cost only what those need."""

    def as_dense(self) -> DenseForm | None:
        """The tensor that holds all the rows, if there is one on the device; else None."""
        return None

    @property
    def shard_rows(self) -> tuple[int, ...]:
        """The number of rows that each process holds."""
        return (self.shape[0],)

    @property
    def entries(self) -> int:
        """The cost of a matvec with this process's rows, in entries of a dense matrix."""
        return self.shape[0] * self.shape[1]

    @property
    def total_entries(self) -> int:
        """`entries`, summed over the processes."""
        return self.entries

    @property
    def cost(self) -> int:
        """The cost of a matvec as searches budget it, which is the same on every process."""
        dense = sum(self.shard_rows) * self.shape[1]
        if dense <= MAX_DENSE_COST_ENTRIES:  # and processes need not communicate
            return dense
        return min(dense, max(MAX_DENSE_COST_ENTRIES, self.total_entries))

    @cached_property
    def room(self) -> int:
        """The most entries that should be held as dense columns."""
        memory = total_bytes(self.device) // 8
        if self.device.type != "cpu":  # the host's free memory varies, and a search should repeat
            memory = min(memory, free_bytes(self.device) // 4)
        return memory // wide_dtype(self.device).itemsize

    def holds(self, count: int) -> bool:
        """Whether `count` dense columns fit within the memory budget."""
        entries = count * self.shape[0]
        return entries <= ALWAYS_FITS_ENTRIES or entries <= self.room

    def total(self, partial: Tensor) -> Tensor:
        """The sum of `partial` over all the processes that share the rows (an all-reduce)."""
        return partial

    def gram(self, weights: Tensor, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        """The block [rows, cols] of Xᵀ diag(weights) X. None stands for all the columns."""
        self._check_block(rows, cols)
        left = self._block(rows)
        right = left if cols is rows else self._block(cols)
        if right is left and len(left) >= 2 * MIN_PANEL_COLUMNS and left.is_cpu:
            return _symmetric_gram(left, weights)
        if weights.numel() == 1:
            return (left @ right.T).mul_(weights)
        if len(left) <= len(right):
            return (left * weights) @ right.T
        return left @ (right * weights).T

    def sketch(self, weights: Tensor) -> Tensor | None:
        """An estimate of the whole Gram matrix at the cost of a few matvecs, or None."""
        return None

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's mean and standard deviation, for weights that sum to 1.

        The deviation of a constant column is exactly 0. Raises if X holds NaN or infinity.
        """
        mean, square = self.sums(weights)
        variance = square - mean.square()
        # The one-pass formula fails for large means, and where squares overflow or underflow.
        tiny = torch.finfo(torch.promote_types(self.dtype, torch.float32)).tiny ** 0.5
        suspects = (~(variance > 1e-3 * square + tiny)).nonzero()[:, 0]
        deviation = variance.sqrt_()
        for chunk in self._chunks(self._nonzero_columns(suspects, weights)):
            mean[chunk], deviation[chunk] = self._two_pass_moments(chunk, weights)
        return mean, deviation

    def fourth_moments(self, weights: Tensor, center: Tensor, factor: Tensor) -> Tensor:
        """Σᵢ wᵢ((xᵢⱼ − centerⱼ)·factorⱼ)⁴ for each column j."""
        moments, weights = self._zeros(self.shape[1]), weights.expand(self.shape[0])
        for chunk in self._chunks(self._listed(None)):
            columns = (self.columns(chunk) - center[chunk, None]).mul_(factor[chunk, None])
            moments[chunk] = columns.square_().square_() @ weights
        return moments

    def tails(self, indices: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The listed columns' entries beyond ±`bounds`: positions in `indices`, rows, values."""
        found = []
        for chunk in self._chunks(torch.arange(len(indices), device=self.device)):
            columns = self.columns(indices[chunk])
            places, rows = (columns.abs() > bounds[chunk, None]).nonzero().T
            found.append((chunk[places], rows, columns[places, rows]))
        places, rows, values = map(torch.cat, zip(*found, strict=True))
        return places, rows, values

    def _nonzero_columns(self, indices: Tensor, weights: Tensor) -> Tensor:
        """`indices` without the columns known to be zero in every row of positive weight."""
        return indices

    def _two_pass_moments(self, indices: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        columns = self.columns(indices)
        if not columns.isfinite().all():
            row, column = (~columns.isfinite()).T.nonzero()[0].tolist()
            raise ValueError(
                f"X[{row}, {int(indices[column])}] is {float(columns[column, row])}, "
                "but X must be finite: remove or impute such values"
            )
        mean = (columns * weights).sum(1)
        mean += (columns - mean[:, None]).mul_(weights).sum(1)
        spread = (columns - mean[:, None]).mul_(weights.sqrt())
        unit = spread.abs().amax(1).clamp(min=torch.finfo(mean.dtype).tiny)
        deviation = spread.div_(unit[:, None]).square_().sum(1).sqrt() * unit
        return mean, zero_if_rounding(deviation, mean)

    def _chunks(self, indices: Tensor) -> tuple[Tensor, ...]:
        """`indices` split into chunks whose dense columns take little memory."""
        return indices.split(max(1, CHUNK_ENTRIES // max(1, self.shape[0]))) if len(indices) else ()

    def _check_block(self, rows: Tensor | None, cols: Tensor | None) -> None:
        check_time()
        check_fits(self._count(rows), self._count(cols), self.device, "a block of the Hessian")

    def _count(self, indices: Tensor | None) -> int:
        return self.shape[1] if indices is None else len(indices)

    def _listed(self, indices: Tensor | None) -> Tensor:
        return torch.arange(self.shape[1], device=self.device) if indices is None else indices

    def _block(self, indices: Tensor | None) -> Tensor:
        return self.columns(self._listed(indices))

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=wide_dtype(self.device), device=self.device)


def _symmetric_gram(columns: Tensor, weights: Tensor) -> Tensor:
    """The weighted Gram matrix from its lower triangle, saving a third or more of the FLOPs."""
    m, equal = len(columns), weights.numel() == 1
    block, height = columns.new_empty(m, m), -(-m // min(8, m // MIN_PANEL_COLUMNS))
    for start in range(0, m, height):
        check_time()
        strip, stop = columns[start : start + height], start + height
        product = (strip if equal else strip * weights) @ columns[:stop].T
        block[start:stop, :stop], block[:start, start:stop] = product, product[:, :start].T
    return block.mul_(weights) if equal else block


def zero_if_rounding(deviation: Tensor, mean: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """The deviations, with 0 for those that are only the rounding error of their means."""
    return deviation * (deviation > 4 * torch.finfo(dtype or mean.dtype).eps * mean.abs())
