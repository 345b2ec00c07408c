"""A design whose rows are spread over processes."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.runtime.ranks import Ranks

from .base import Design, zero_if_rounding


class Sharded(Design):
    """The rows that this process holds. `rows` has the number that each process holds.

    Only `total`, `moments` and the first `total_entries` communicate, so each process is free to
    store, gather and cache its own rows in the way that suits them.
    """

    def __init__(
        self, local: Design, ranks: Ranks, rows: tuple[int, ...], max_gram_size: int
    ) -> None:
        self.local, self.ranks, self._rows, self.max_gram_size = local, ranks, rows, max_gram_size
        self.shape, self.dtype, self.device = local.shape, local.dtype, local.device

    @classmethod
    def joined(cls, local: Design, ranks: Ranks) -> Sharded:
        rows, max_gram_sizes = zip(
            *ranks.gather((local.shape[0], local.max_gram_size)), strict=True
        )
        return cls(local, ranks, rows, min(max_gram_sizes))

    def holding(self, local: Design) -> Sharded:
        """A design with the same sharding of rows, whose local part is `local`."""
        return Sharded(local, self.ranks, self._rows, self.max_gram_size)

    @property
    def shard_rows(self) -> tuple[int, ...]:
        return self._rows

    @property
    def entries(self) -> int:
        return self.local.entries

    @cached_property
    def total_entries(self) -> int:
        return int(self.total(torch.tensor(self.entries, device=self.device)))

    def total(self, partial: Tensor) -> Tensor:
        return self.ranks.total(partial)

    def matvec(self, v: Tensor) -> Tensor:
        return self.local.matvec(v)

    def rmatvec(self, r: Tensor) -> Tensor:
        return self.local.rmatvec(r)

    def columns(self, indices: Tensor) -> Tensor:
        return self.local.columns(indices)

    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self.local.sums(weights, center)

    def fourth_moments(self, weights: Tensor, center: Tensor, factor: Tensor) -> Tensor:
        return self.local.fourth_moments(weights, center, factor)

    def gram(self, weights: Tensor, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        return self.local.gram(weights, rows, cols)

    def tails(self, indices: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self.local.tails(indices, bounds)

    def subset(self, indices: Tensor) -> Design:
        return self.holding(self.local.subset(indices))

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """Pools the moments of the shards (Chan, Golub and LeVeque, 1983)."""
        mass = weights.expand(self.shape[0]).sum()
        own, within = self._zeros(2, self.shape[1])
        with self.ranks.agreed():
            if self.shape[0]:  # rows of zero weight must be finite too
                own, within = self.local.moments(self._normalised(weights, mass))
        mean = self.total(mass * own)
        correction, unit = self.total(mass * torch.stack([own - mean, within + (own - mean).abs()]))
        mean += correction
        unit = unit.clamp(min=torch.finfo(unit.dtype).tiny)
        spread = mass.sqrt() * within.hypot(own - mean) / unit
        return mean, zero_if_rounding(self.total(spread.square()).sqrt() * unit, mean)

    def _normalised(self, weights: Tensor, mass: Tensor) -> Tensor:
        return torch.where(mass > 0, weights / mass, 1 / self.shape[0])
