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
    entry with which position it would disappear.
    """

    def __init__(self) -> None:
        self.count = 1
        self.axes: dict[Axis, Tensor] = {}
        self.fixed: list[tuple[Tensor, str]] = []  #: labels that must stay, with the reason
        self.varying: list[Tensor] = []  #: whose value is not that of the writers' bias alone
        self.summed: list[Tensor] = []  #: in which the outputs of several layers are added
        self.attending: list[Tensor] = []  #: of query heads
        self._merged: Pairs = []
        self._linked: Pairs = []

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
        return compressed(torch.broadcast_tensors(a, b)[0])

    def merge_along(self, labels: Tensor, dims: Iterable[int]) -> Tensor:
        """Make one unit of the entries that differ only in these dimensions."""
        first = labels
        for dim in dims:
            first = first.narrow(dim, 0, 1)
        if first.shape != labels.shape:
            self._merged.append(_pairs(first, labels))
        return first

    def link(self, query: Tensor, shared: Tensor) -> None:
        """Note that query heads need these key or value heads, which others may need too."""
        self._linked.append(_pairs(query, shared))
        self.attending.append(query)

    def fix(self, labels: Tensor, reason: str) -> None:
        self.fixed.append((labels.flatten(), reason))

    def resolve(self) -> tuple[Tensor, Tensor]:
        """For each label, the least label of its unit, and the least of that unit's parent."""
        units = _components(torch.arange(self.count, device=HOST), self._merged)
        return units, _components(units.clone(), self._linked)


def compressed(labels: Tensor) -> Tensor:
    """The labels with size 1 in each dimension along which they do not vary."""
    for dim in range(labels.ndim):
        if labels.shape[dim] > 1:
            first = labels.narrow(dim, 0, 1)
            if not labels.stride(dim) or (labels == first).all():
                labels = first
    return labels.clone(memory_format=torch.contiguous_format)


def _pairs(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    a, b = torch.broadcast_tensors(a, b)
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
