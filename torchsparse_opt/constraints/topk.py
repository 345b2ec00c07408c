"""At most k entries."""

import math
from typing import Any

from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask

from .arguments import HOST, Device, Shape
from .base import Partition, memoized
from .counted import Counted


class TopK(Counted):
    """At most `k` non-zero entries.

    Args:
        k: How many entries may be non-zero. A number above the size means no limit.
        sparsity: Instead of `k`, the fraction removed, of the entries that are not in `keep`.
        keep, lower, upper, radius: See `Constraint`.
    """

    _ordinal = True

    def __init__(
        self,
        k: int | None = None,
        *,
        sparsity: float | None = None,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        super().__init__(k, sparsity, keep=keep, lower=lower, upper=upper, radius=radius)

    def select(self, scores: Tensor) -> Tensor:
        k = self.count(scores.shape)
        if scores.ndim == 1:
            return top_mask(scores, k)
        return top_mask(scores.reshape(-1), k).view(scores.shape)

    def allows(self, mask: Tensor) -> bool:
        self._check_once(mask.shape)
        kept = self.kept(mask.shape, mask.device)
        counted = mask if kept is None else mask & ~kept
        return int(counted.count_nonzero()) <= self.count(mask.shape)

    def count(self, shape: Shape) -> int:
        return self._count_of(math.prod(shape) - self._n_kept(tuple(shape)))

    def capacity(self, shape: Shape) -> int:
        return min(self.count(shape) + self._n_kept(tuple(shape)), math.prod(shape))

    def partition(self, shape: Shape, device: Device) -> Partition:
        return Partition(None, 1, None, self.count(shape))

    @memoized
    def _n_kept(self, shape: Shape) -> int:
        kept = self.kept(shape, HOST)
        return 0 if kept is None else int(kept.count_nonzero())
