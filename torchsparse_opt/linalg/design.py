"""What the objectives need from a design matrix."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .modes import wide

CHUNK = 2**23  # entries that may be gathered at a time


class Design(ABC):
    """An n×p matrix X, however it is stored.

    Vectors are rows: a batch of them is (batch, p) or (batch, n), and gathered columns are
    (m, n). Arguments and results are in the wide dtype. Row weights are (n,), or one element
    if all are equal. Sums run over the rows held here; `total` adds those of other processes.
    """

    shape: tuple[int, int]
    dtype: torch.dtype  # of results; passes over X may be no more precise than this
    device: torch.device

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

    @property
    def cost(self) -> int:
        """The entries that a pass reads. The same on every process, since it steers searches."""
        return self.shape[0] * self.shape[1]

    def total(self, partial: Tensor) -> Tensor:
        """A sum over the rows held here, summed over all the processes that share the rows."""
        return partial

    def gram(self, weights: Tensor, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        """The block [rows, cols] of Xᵀ diag(weights) X. None stands for all the columns."""
        left = self._block(rows)
        right = left if cols is rows else self._block(cols)
        if weights.numel() == 1:
            return (left @ right.T).mul_(weights)
        return (left * weights) @ right.T

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Each column's mean and deviation, for weights that sum to 1. Refuses NaN and infinity.

        The deviation of a constant column is exactly 0.
        """
        mean, square = map(self.total, self.sums(weights))
        variance = square - mean.square()
        # The one-pass formula fails for large means, and where squares overflow or underflow.
        tiny = torch.finfo(torch.float32).tiny ** 0.5
        suspects = (~(variance > 1e-3 * square + tiny)).nonzero()[:, 0]
        deviation = variance.sqrt()
        if len(suspects):
            for chunk in suspects.split(max(1, CHUNK * self.shape[1] // max(1, self.cost))):
                mean[chunk], deviation[chunk] = self._careful_moments(chunk, weights)
        return mean, deviation

    def _careful_moments(self, indices: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        columns = self.columns(indices)
        if not columns.isfinite().all():
            row, column = (~columns.isfinite()).T.nonzero()[0].tolist()
            raise ValueError(
                f"X[{row}, {int(indices[column])}] is {float(columns[column, row])}, "
                "but X must be finite: remove or impute such values"
            )
        mean = self.total((columns * weights).sum(1))
        mean += self.total(((columns - mean[:, None]) * weights).sum(1))
        spread = columns - mean[:, None]
        unit = self.total((spread.abs() * weights).sum(1))
        unit = unit.clamp(min=torch.finfo(unit.dtype).tiny)
        spread = spread * weights.sqrt() / unit[:, None]
        deviation = self.total(spread.square().sum(1)).sqrt() * unit
        return mean, deviation * (deviation > 4 * torch.finfo(mean.dtype).eps * mean.abs())

    def _block(self, indices: Tensor | None) -> Tensor:
        if indices is None:
            indices = torch.arange(self.shape[1], device=self.device)
        return self.columns(indices)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=wide(self.device), device=self.device)
