"""Labels for the positions of a model's tensors, and which of them must be removed together."""

from collections.abc import Iterable

import torch
from torch import Tensor

from .groups import HOST, Axis

FIXED = 0  # the label of whatever cannot be removed

Pairs = list[tuple[Tensor, Tensor]]


class Labels:
    """A union-find structure over the positions of axes, which is resolved once, at the end.

    An activation's labels are an integer tensor that broadcasts to its shape, and say for each
    entry with which position it would disappear. A label is negated where the entry is *constant*:
    the same for all data.
    """

    def __init__(self) -> None:
        self.count = 1
        self.axes: dict[Axis, Tensor] = {}
        self.fixed: list[tuple[Tensor, str]] = []  #: labels that must stay, with the reason
        self.whole: set[Axis] = set()  #: axes along which a tensor was not used unit by unit
        self.summed: list[Tensor] = []  #: labels at which the outputs of several layers are added
        self.attending: list[Tensor] = []  #: labels of query heads
        self._merged: Pairs = []
        self._linked: Pairs = []
        self._stored: Pairs = []

    def of(self, axis: Axis, length: int) -> Tensor:
        if axis not in self.axes:
            start, self.count = self.count, self.count + length
            self.axes[axis] = torch.arange(start, self.count, dtype=torch.int32, device=HOST)
        return self.axes[axis]

    def merge(self, a: Tensor, b: Tensor) -> Tensor:
        """Make the entries that broadcast together one unit, and return the labels of both."""
        if a is b:
            return a
        self._merged.append(_pairs(a, b))
        return compressed(a.where(b < 0, a.abs()))

    def merge_stored(self, labels: Tensor, stored: Tensor) -> Tensor:
        """`merge` with a stored value, or, if that cannot be cut, only tie `labels` together.

        So a rotary embedding ties the positions of a head, and does not keep the head from going.
        """
        self._stored.append((labels.abs(), stored.abs()))
        return labels.where(stored < 0, labels.abs())

    def merge_along(self, labels: Tensor, dims: Iterable[int]) -> Tensor:
        """Make one unit of the entries that differ only in these dimensions."""
        first = first_along(labels, dims)
        if first.shape == labels.shape:
            return first
        self._merged.append(_pairs(first, labels))
        return first.where(everywhere(labels < 0, first), first.abs())

    def link(self, query: Tensor, shared: Tensor) -> None:
        """Note that query heads need these key or value heads, which others may need too."""
        self._linked.append(_pairs(query, shared))
        self.attending.append(query)

    def are_heads(self, labels: Tensor) -> bool:
        """Whether these are the labels of the latest query heads."""
        return bool(self.attending and torch.isin(labels, self.attending[-1]).all())

    def fix(self, labels: Tensor, reason: str) -> None:
        self.fixed.append((labels.abs().flatten(), reason))

    def resolve(self) -> tuple[Tensor, Tensor]:
        """For each label, the least label of its unit, and the least of that unit's parent."""
        units = _components(torch.arange(self.count, device=HOST), self._merged)
        stays = torch.zeros_like(units, dtype=torch.bool)
        stays[FIXED] = True
        stays[units[torch.cat([units[:0], *(labels for labels, _ in self.fixed)])]] = True
        pairs = [
            _pairs(labels, labels.flatten()[0] if stays[units[stored]].any() else stored)
            for labels, stored in self._stored
        ]
        units = _components(units, pairs)
        return units, _components(units.clone(), self._linked)


def compressed(labels: Tensor) -> Tensor:
    """The labels with size 1 in each dimension along which they do not vary."""
    for dim in range(labels.ndim):
        if labels.shape[dim] > 1:
            first = labels.narrow(dim, 0, 1)
            if not labels.stride(dim) or (labels == first).all():
                labels = first
    return labels.clone(memory_format=torch.contiguous_format)


def first_along(x: Tensor, dims: Iterable[int]) -> Tensor:
    for dim in dims:
        x = x.narrow(dim, 0, 1)
    return x


def everywhere(mask: Tensor, labels: Tensor) -> Tensor:
    """For each of an activation's labels, whether `mask` is true at all entries that have it."""
    dims = tuple(dim for dim, size in enumerate(labels.shape) if size == 1)
    return (mask.all(dims, keepdim=True) if dims else mask).to(HOST)


def overlap(a: Tensor, b: Tensor) -> bool:
    """Whether the ranges of two sets of labels overlap, as those of one layer's outputs do."""
    a, b = a.abs(), b.abs()
    return bool((a.min() <= b.max()) & (b.min() <= a.max()))


def _pairs(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    a, b = torch.broadcast_tensors(a.abs(), b.abs())
    differ = a != b
    return a[differ], b[differ]


def _components(root: Tensor, pairs: Pairs) -> Tensor:
    """Connected components, by hooking and pointer jumping (Shiloach and Vishkin 1982)."""
    if not pairs:
        return root
    a, b = (torch.cat(side).long() for side in zip(*pairs, strict=True))
    while True:
        a, b = _pairs(root[a], root[b])
        if not len(a):
            return root
        root.scatter_reduce_(0, torch.maximum(a, b), torch.minimum(a, b), "amin")
        while not root.equal(jumped := root[root]):
            root = jumped
