"""At most k entries in each group."""

import math
from collections.abc import Set
from itertools import combinations
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.runtime.modes import wide_dtype

from .arguments import HOST, Device, Shape
from .base import Constraint, Partition, memoized
from .counted import Counted
from .grouping import Grouping, as_dim, as_labels, flattened_labels, require_one
from .listing import Listing, group_supports
from .shared import best_columns
from .topk import TopK


class PerGroup(Counted):
    """At most `k` non-zeros in each group; the groups are formed by `labels` or by `dim`.

    Args:
        k: How many entries of each group may be non-zero: one count for all, or one for each group.
            Several counts go by position along `dim`; with `labels` they follow the order in which
            the labels first appear, or are a dict from label to count.
        sparsity: Instead of `k`, the fraction removed from each group, so that larger groups
            keep more.
        labels: The group of each entry, or of each feature (the last dimension): any hashable
            values, in any order. They may go by name, as in `Groups`, but must cover all columns.
        dim: Each slice along this dimension is a group: 0 gives the rows of a matrix.
        shared: For a matrix with `dim=0`, the most columns that all the rows together may use; with
            `dim=1`, the most rows. A kept entry does not use up its column. The projection is exact
            on small matrices, and a heuristic on large ones.
        keep, lower, upper, radius: See `Constraint`.
    """

    k: Any  # an integer, a tensor of counts, or None

    def __init__(
        self,
        k: Any = None,
        *,
        sparsity: float | None = None,
        labels: Any = None,
        dim: int | None = None,
        shared: int | None = None,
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
        self.shared = None if shared is None else as_count(shared, "shared")
        if shared is not None and dim is None:
            raise TypeError(
                "shared= counts the columns that the rows of a matrix use, so it needs dim=0 in "
                "place of labels=. To limit the groups in use, write Groups(m, labels=, within=k)"
            )

    @property
    def _ordinal(self) -> bool:  # type: ignore[override]
        return self.shared is None

    def select(self, scores: Tensor) -> Tensor:
        shape, device = scores.shape, scores.device
        grouping, counts = self._grouping(shape, device), self._counts(shape, device)
        if self.shared is None:
            return grouping.top_within(scores, counts)
        assert grouping.dim is not None
        worth = scores.detach().to(wide_dtype(device)).movedim(grouping.dim, 0)
        largest = torch.finfo(worth.dtype).max / max(1, 2 * worth.numel())  # sums stay finite
        worth = worth.nan_to_num(math.inf).clamp_(max=largest)
        usable = best_columns(worth, self._usable_counts(shape, device), self.shared)
        usable = usable.unsqueeze(grouping.dim)
        return grouping.top_within(scores.where(usable, -1), counts) & usable

    def check(self, shape: Shape) -> None:
        super().check(shape)
        if self.shared is not None and len(shape) != 2:
            raise ValueError(
                f"shared= needs a matrix, such as the weight of a Linear, got shape {tuple(shape)}"
            )
        self._grouping(tuple(shape), HOST)
        self._counts(tuple(shape), HOST)

    def counts(self, shape: Shape) -> Tensor:
        """Each group's count, on the host."""
        counts, grouping = self._counts(tuple(shape), HOST), self._grouping(tuple(shape), HOST)
        if isinstance(counts, int):
            return torch.full((grouping.n_groups,), min(counts, math.prod(shape)), device=HOST)
        return counts.clone()

    def by_rows(self, shape: Shape) -> bool:
        """Whether the slices along the first dimension have a budget each, and no common one."""
        return self.shared is None and self._grouping(tuple(shape), HOST).dim == 0

    def loosened(self, shape: Shape, factor: float) -> Self | None:
        if self.shared is None:
            return None
        counts = (self.counts(shape) * factor).ceil().long()
        return self._replaced(k=counts, sparsity=None, shared=math.ceil(self.shared * factor))

    def count(self, shape: Shape) -> int | None:
        counts = self._counts(tuple(shape), HOST)
        return counts if isinstance(counts, int) else None

    def capacity(self, shape: Shape) -> int:
        shape = tuple(shape)
        kept = self.kept(shape, HOST)
        if self.shared is not None:
            exact = kept is None  # else it matters which columns are chosen
            return int(self._usable_counts(shape, HOST).sum()) if exact else super().capacity(shape)
        sizes = self._grouping(shape, HOST).sizes(kept)
        counted = sizes.clamp(max=self._counts(shape, HOST)).sum()
        return int(counted) + (0 if kept is None else int(kept.sum()))

    def partition(self, shape: Shape, device: Device) -> Partition | None:
        grouping, each = self._grouping(tuple(shape), device), self.count(shape)
        if each is None or self.shared is not None:
            return None
        return Partition(grouping.flat_labels(), grouping.n_groups, None, each)

    def maximal_supports(self, shape: Shape, most: int) -> Listing | None:
        labels = self._grouping(tuple(shape), HOST).flat_labels()
        kept, counts = self.kept(shape, HOST), self.counts(shape)
        if self.shared is None:
            return group_supports(labels, kept, counts, None, most)
        across = Grouping.by_dim(1 - (self.dim or 0) % 2, shape, HOST)
        m = min(self.shared, across.n_groups)
        listing: dict[tuple[int, ...], None] = {}  # in order, and without repeats
        if math.comb(across.n_groups, m) > most:
            return None
        for columns in combinations(range(across.n_groups), m):
            barred = ~torch.isin(across.flat_labels(), labels.new_tensor(columns))
            barred = barred if kept is None else barred | kept.flatten()
            if (found := group_supports(labels, barred, counts, None, most)) is None:
                return None
            listing |= dict.fromkeys(found)
            if len(listing) > most:
                return None
        return list(listing)

    @memoized
    def _usable_counts(self, shape: Shape, device: Device) -> Tensor:
        """Each group's count, capped at the number of shared columns."""
        assert self.shared is not None and self.dim is not None
        return self.counts(shape).clamp(max=min(self.shared, shape[1 - self.dim % 2])).to(device)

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


def for_one_output(constraint: Constraint, shape: Shape) -> Constraint:
    """The constraint for a model with one output, where a budget for each row is a plain count."""
    if type(constraint) is not PerGroup or constraint.dim != 0:
        return constraint
    if isinstance(constraint.k, Tensor) and len(constraint.k) != 1:
        return constraint
    constraint.check((1, *shape))
    arrays = {"keep": constraint.keep, "lower": constraint.lower, "upper": constraint.upper}
    options: dict[str, Any] = {
        name: x[0] if isinstance(x, Tensor) and x.ndim > len(shape) else x
        for name, x in arrays.items()
    }
    k = constraint.count((1, *shape)) or 0
    k = k if constraint.shared is None else min(k, constraint.shared)
    return TopK(k, radius=constraint.radius, **options)


def row_budgets(constraint: Constraint, shape: Shape) -> Tensor | None:
    """Each row's budget, if the constraint on a matrix ties its rows together in no way."""
    if type(constraint) is not PerGroup or len(shape) != 2 or constraint.radius is not None:
        return None
    return constraint.counts(shape).clamp(max=shape[1]) if constraint.by_rows(shape) else None
