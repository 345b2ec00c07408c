"""At most k entries in each group."""

from typing import Any

from torch import Tensor

from .arguments import HOST, Device, Shape
from .base import Partition, memoized
from .counted import Counted
from .grouping import Grouping, as_dim, as_labels, require_one


class PerGroup(Counted):
    """At most `k` non-zeros in each group; the groups are formed by `labels` or by `dim`.

    Args:
        k: How many entries of each group may be non-zero.
        sparsity: Instead of `k`, the fraction removed from each group, so that larger groups
            keep more.
        labels: The group of each entry, or of each feature (the last dimension): any hashable
            values, in any order. They may go by name, as in `Groups`, but must cover all columns.
        dim: Each slice along this dimension is a group: 0 gives the rows of a matrix.
        keep, lower, upper, radius: See `Constraint`.
    """

    _ordinal = True

    def __init__(
        self,
        k: int | None = None,
        *,
        sparsity: float | None = None,
        labels: Any = None,
        dim: int | None = None,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        super().__init__(k, sparsity, keep=keep, lower=lower, upper=upper, radius=radius)
        require_one("PerGroup", labels=labels, dim=dim)
        labels = self._defer_names("labels", labels)
        self.labels = None if labels is None else as_labels(labels)
        self.dim = None if dim is None else as_dim(dim)

    def select(self, scores: Tensor) -> Tensor:
        shape, device = scores.shape, scores.device
        return self._grouping(shape, device).top_within(scores, self._counts(shape, device))

    def check(self, shape: Shape) -> None:
        super().check(shape)
        self._grouping(tuple(shape), HOST)

    def count(self, shape: Shape) -> int | None:
        counts = self._counts(tuple(shape), HOST)
        return counts if isinstance(counts, int) else None

    def capacity(self, shape: Shape) -> int:
        shape = tuple(shape)
        kept = self.kept(shape, HOST)
        sizes = self._grouping(shape, HOST).sizes(kept)
        counted = sizes.clamp(max=self._counts(shape, HOST)).sum()
        return int(counted) + (0 if kept is None else int(kept.sum()))

    def partition(self, shape: Shape, device: Device) -> Partition | None:
        grouping, each = self._grouping(tuple(shape), device), self.count(shape)
        if each is None:
            return None
        return Partition(grouping.flat_labels(), grouping.n_groups, None, each)

    @memoized
    def _grouping(self, shape: Shape, device: Device) -> Grouping:
        return Grouping.of(self.labels, self.dim, shape, device)

    @memoized
    def _counts(self, shape: Shape, device: Device) -> int | Tensor:
        """One count for all groups if they share it, else one for each."""
        if self.k is not None:
            return self.k
        sizes = self._grouping(shape, HOST).sizes(self.kept(shape, HOST))
        distinct, which = sizes.unique(return_inverse=True)
        counts = [self._count_of(size) for size in distinct.tolist()]
        if len(set(counts)) <= 1:
            return max(counts, default=0)
        return sizes.new_tensor(counts)[which].to(device)
