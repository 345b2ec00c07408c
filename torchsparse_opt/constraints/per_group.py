"""At most k entries in each group."""

import math
from collections.abc import Set
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_count

from .arguments import HOST, Device, Shape
from .base import Constraint, Partition, memoized
from .counted import Counted
from .grouping import Grouping, as_dim, as_labels, flattened_labels, require_one
from .listing import Listing, of_groups
from .topk import TopK


class PerGroup(Counted):
    """At most `k` non-zeros in each group; the groups are formed by `labels` or by `dim`.

    Args:
        k: How many entries of each group may be non-zero: one count for all, or one for each
            group. Those go by position along `dim`; with `labels` they follow the order in which
            the labels first appear, or are a dict from label to count.
        sparsity: Instead of `k`, the fraction removed from each group, so that larger groups
            keep more.
        labels: The group of each entry, or of each feature (the last dimension): any hashable
            values, in any order. They may go by name, as in `Groups`, but must cover all columns.
        dim: Each slice along this dimension is a group: 0 gives the rows of a matrix.
        keep, lower, upper, radius: See `Constraint`.
    """

    k: Any  # an integer, a tensor of counts, or None
    _ordinal = True

    def __init__(
        self,
        k: Any = None,
        *,
        sparsity: float | None = None,
        labels: Any = None,
        dim: int | None = None,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        several = np.iterable(k) and not isinstance(k, str | bytes) and getattr(k, "ndim", 1) > 0
        options = {"keep": keep, "lower": lower, "upper": upper, "radius": radius}
        super().__init__(0 if several else k, sparsity, **options)
        require_one("PerGroup", labels=labels, dim=dim)
        labels = self._defer_names("labels", labels)
        if several:
            if "labels" in self._by_name:
                raise ValueError(
                    "a count for each group needs labels by position, not by column name: pass "
                    "them as a list in the order of the columns"
                )
            vars(self)["k"] = _as_counts(k, labels)
        self.labels = None if labels is None else as_labels(labels)
        self.dim = None if dim is None else as_dim(dim)

    def select(self, scores: Tensor) -> Tensor:
        shape, device = scores.shape, scores.device
        return self._grouping(shape, device).top_within(scores, self._counts(shape, device))

    def check(self, shape: Shape) -> None:
        super().check(shape)
        self._grouping(tuple(shape), HOST)
        self._counts(tuple(shape), HOST)

    def counts(self, shape: Shape) -> Tensor:
        """Each group's count, on the host."""
        counts, grouping = self._counts(tuple(shape), HOST), self._grouping(tuple(shape), HOST)
        if isinstance(counts, int):
            return torch.full((grouping.n_groups,), min(counts, math.prod(shape)), device=HOST)
        return counts.clone()

    def by_rows(self, shape: Shape) -> bool:
        """Whether the groups are the slices along the first dimension."""
        return self._grouping(tuple(shape), HOST).dim == 0

    def of_one_row(self, shape: Shape) -> Constraint:
        """The constraint on the lone row, of this shape, of a matrix whose rows are its groups."""
        if self.dim != 0 or (isinstance(self.k, Tensor) and len(self.k) != 1):
            return self
        self.check((1, *shape))
        arrays = {"keep": self.keep, "lower": self.lower, "upper": self.upper}
        options: dict[str, Any] = {
            name: x[0] if isinstance(x, Tensor) and x.ndim > len(shape) else x
            for name, x in arrays.items()
        }
        return TopK(self.count((1, *shape)), radius=self.radius, **options)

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

    def maximal_supports(self, shape: Shape, most: int) -> Listing | None:
        labels = self._grouping(tuple(shape), HOST).flat_labels()
        return of_groups(labels, self.kept(shape, HOST), self.counts(shape), None, most)

    @memoized
    def _grouping(self, shape: Shape, device: Device) -> Grouping:
        return Grouping.of(self.labels, self.dim, shape, device)

    @memoized
    def _counts(self, shape: Shape, device: Device) -> int | Tensor:
        """One count for all groups if they share it, else one for each."""
        if isinstance(self.k, int):
            return self.k
        grouping = self._grouping(shape, HOST)
        if self.k is None:
            distinct, which = grouping.sizes(self.kept(shape, HOST)).unique(return_inverse=True)
            counts = which.new_tensor([self._count_of(size) for size in distinct.tolist()])[which]
        elif len(counts := self.k) != grouping.n_groups:
            raise ValueError(
                f"k has {len(counts)} counts, but a tensor of shape {tuple(shape)} has "
                f"{grouping.n_groups} groups: give one count for each, or one integer for all"
            )
        distinct = counts.unique().tolist()
        return counts.to(device) if len(distinct) > 1 else max(distinct, default=0)


def _as_counts(k: Any, labels: Any) -> Tensor:
    """A count for each group, in the order in which the groups are numbered."""
    if isinstance(k, Set):
        raise TypeError("k must list the groups' counts in order, but a set has no order")
    if hasattr(k, "keys"):  # a dict, or a series
        if labels is None:
            names = list(range(len(k)))
        else:
            as_labels(labels)
            names = list(dict.fromkeys(flattened_labels(labels)[0]))
        if set(names) != set(k.keys()):
            raise ValueError(
                f"k must have a count for each of the groups {names!r:.80}, "
                f"but has them for {list(k.keys())!r:.80}"
            )
        k = [k[name] for name in names]
    counts = k.tolist() if hasattr(k, "tolist") else k
    return torch.tensor([as_count(n, "each count in k") for n in counts], device=HOST).long()
