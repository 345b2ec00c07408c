"""Units that can be removed from a model, and the slices of its tensors that belong to each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product, takewhile
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.models import Kind, Layer

KINDS = ("heads", "neurons", "channels", "residual")
HOST = torch.device("cpu")  # holds all indices: they describe the model, and are not part of it
KERNEL_TILE = 16  # matrix kernels are fastest at multiples of this, in int8 too, on CPUs and GPUs
MIN_TILES = 8  # a layer with fewer tiles uses smaller ones, so that rounding changes little


class Axis(NamedTuple):
    """A dimension of the parameter or buffer with this `state_dict` key.

    For a norm that has neither, the key is that of the attribute which counts its channels.
    """

    key: str
    dim: int


def output_axis(layer: Layer) -> Axis:
    """The weight's output axis. A grouped convolution is cut by whole groups, on dimension 0."""
    transposed = layer.transposed and layer.groups == 1
    return Axis(layer.key, (layer.kind is Kind.EXPERTS) + transposed)


def input_axis(layer: Layer) -> Axis:
    return Axis(layer.key, (layer.kind is Kind.EXPERTS) + 1 - layer.transposed)


def bias_axis(layer: Layer) -> Axis:
    return Axis(f"{layer.name}.bias".lstrip("."), 0)


class Size(NamedTuple):
    """A number of units, and of the parents among which they are evenly divided."""

    units: int
    parents: int


@dataclass(frozen=True, eq=False)
class UnitGroup:
    """Neurons, channels or heads that `writers` produce and that nothing but `readers` takes in.

    Removing a unit gives the same function as zeroing its columns in the readers.

    Under grouped-query attention the units are the query heads. Those that share keys and values
    have one *parent*, which goes when they all do. Any other unit is its own parent's only child.

    Attributes:
        kind: One of `KINDS`.
        parent: (units,) The parent of each unit.
        axes: The owner of each position along an axis: a unit, or the number of units plus a
            parent, or -1 where the position does not belong to this group.
        writers, readers: Layers, in the order in which they run.
        alignment: For some axes, a number of which their length has to stay a multiple.
        multiple: A number of which the units' total width must be a multiple, if the user gave one.
    """

    kind: str
    parent: Tensor
    axes: Mapping[Axis, Tensor]
    writers: tuple[Layer, ...]
    readers: tuple[Layer, ...]
    alignment: Mapping[Axis, int] = field(default_factory=dict)
    multiple: int | None = None

    @cached_property
    def size(self) -> Size:
        return Size(len(self.parent), int(self.parent.max()) + 1)

    @cached_property
    def sizes(self) -> list[Size]:
        """The sizes to which the group can shrink, including its current one."""
        units, parents = self.size
        counts = product(range(1, parents + 1), range(1, units // parents + 1))
        sizes = [Size(fewer * each, fewer) for fewer, each in counts]
        for axis, multiple in self.alignment.items():
            span = self.spans(axis)
            lost = (span.units * (units - u) + span.parents * (parents - p) for u, p in sizes)
            sizes = [size for size, count in zip(sizes, lost, strict=True) if not count % multiple]
        return self._multiples(sizes, self.multiple or 1)

    @cached_property
    def aligned_sizes(self) -> list[Size]:
        """The `sizes` that are as well aligned for fast kernels as the current one."""
        width = self.span * self.size.units
        tile = math.gcd(KERNEL_TILE, width, 1 << max(0, (width // MIN_TILES).bit_length() - 1))
        return self.sizes if self.multiple else self._multiples(self.sizes, tile)

    @cached_property
    def span(self) -> int:
        """The width of one unit. A fused or flattened layer has a multiple of it."""
        axes = *map(output_axis, self.writers), *map(input_axis, self.readers)
        return min(span for axis in axes if (span := self.spans(axis).units))

    def _multiples(self, sizes: list[Size], multiple: int) -> list[Size]:
        def suits(count: int, before: int) -> bool:
            return count == before or not count * self.span % multiple

        return [size for size in sizes if all(map(suits, size, self.size))]

    @property
    def scope(self) -> str:
        """The name of the innermost module that holds all of the group's tensors."""
        paths = zip(*(axis.key.split(".")[:-1] for axis in self.axes), strict=False)
        return ".".join(names[0] for names in takewhile(lambda x: len(set(x)) == 1, paths))

    @property
    def name(self) -> str:
        """The name of the first writer, which distinguishes the group from most others."""
        return self.writers[0].name

    def size_of(self, keep: Tensor) -> Size:
        return Size(int(keep.sum()), len(self.parent[keep].unique()))

    def kept(self, axis: Axis, keep: Tensor) -> Tensor:
        """The mask of the positions along an axis that stay, given the mask of the kept units."""
        parents = keep.new_zeros(self.size.parents).index_fill_(0, self.parent[keep], True)
        return torch.cat([keep, parents, keep.new_ones(1)])[self.axes[axis]]

    def spans(self, axis: Axis) -> Size:
        """How many positions of an axis each unit has, and each parent."""
        owner = self.axes[axis]
        return Size(int((owner == 0).sum()), int((owner == len(self.parent)).sum()))

    def removed(self, axis: Axis, size: Size) -> int:
        """How many positions an axis loses when the group shrinks to this size."""
        triples = zip(self.spans(axis), self.size, size, strict=True)
        return sum(span * (old - new) for span, old, new in triples)

    def best(self, scores: Tensor, size: Size) -> Tensor:
        """The mask of this size whose units have the highest sum of scores."""
        children = self.parent.argsort(stable=True).view(self.size.parents, -1)
        values, order = scores[children].sort(dim=1, descending=True, stable=True)
        each = size.units // size.parents
        parents = values[:, :each].sum(1).argsort(descending=True, stable=True)[: size.parents]
        chosen = children.gather(1, order[:, :each])[parents].flatten()
        return torch.zeros_like(self.parent, dtype=torch.bool).index_fill_(0, chosen, True)


Selection = Mapping[UnitGroup, Tensor]
"""For each group, the mask of the units that stay."""


def kept_positions(selection: Selection) -> dict[Axis, Tensor]:
    """The mask of the positions that stay, for each axis that loses some."""
    masks: dict[Axis, Tensor] = {}
    for group, keep in selection.items():
        for axis in group.axes:
            if not (mask := group.kept(axis, keep)).all():
                masks[axis] = masks[axis] & mask if axis in masks else mask
    return masks
