"""Partitions of a tensor into disjoint groups, and operations on all the groups at once."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.runtime.inputs import as_count

from .arguments import Device, Shape, broadcastable


@dataclass(frozen=True)
class Grouping:
    """The groups of a tensor of one shape, numbered in the order of their first entries."""

    shape: Shape
    labels: Tensor  #: broadcastable to `shape`
    n_groups: int
    dim: int | None = None  #: set if the groups are the slices along a dimension

    @classmethod
    def of(cls, labels: Tensor | None, dim: int | None, shape: Shape, device: Device) -> "Grouping":
        """The grouping by `labels` if given, else by slices along `dim`."""
        if labels is None:
            assert dim is not None
            return cls.by_dim(dim, shape, device)
        return cls(shape, broadcastable(labels, shape, "labels").to(device), int(labels.max()) + 1)

    @classmethod
    def by_dim(cls, dim: int, shape: Shape, device: Device) -> "Grouping":
        if not -len(shape) <= dim < len(shape):
            raise ValueError(
                f"dim={dim} does not exist in a tensor of shape {tuple(shape)}; "
                "dim=-1 is the last dimension of any tensor"
            )
        dim %= len(shape)
        return cls(shape, _positions(shape, dim, device), shape[dim], dim)

    @classmethod
    def by_block(cls, block: int | tuple[int, ...], shape: Shape, device: Device) -> "Grouping":
        if isinstance(block, int):
            block = (1, block) if len(shape) > 1 else (block,)
        if len(block) > len(shape):
            raise ValueError(
                f"block={block} has too many sizes for a tensor of shape {tuple(shape)}"
            )
        labels, n_groups = torch.zeros((), dtype=torch.long, device=device), 1
        for dim, side in enumerate(block):
            tiles = math.ceil(shape[dim] / side)
            labels = labels * tiles + _positions(shape, dim, device) // side
            n_groups *= tiles
        return cls(shape, labels, n_groups)

    def flat_labels(self) -> Tensor:
        """The group of every entry."""
        return self.labels.expand(self.shape).reshape(-1)

    def totals(self, values: Tensor) -> Tensor:
        """The sum of `values` in each group."""
        sums = values.sum_to_size(self.labels.shape).reshape(-1)
        if self.dim is not None:
            return sums
        totals, labels = sums.new_zeros(self.n_groups), self.labels.reshape(-1)
        if sums.is_cuda:  # its `index_add_` has no fixed order, and the ranks of DDP must agree
            return totals.index_put_((labels,), sums, accumulate=True)
        return totals.index_add_(0, labels, sums)

    def sizes(self, kept: Tensor | None) -> Tensor:
        """How many entries of each group are not kept."""
        if kept is not None:
            return self.totals((~kept).long())
        repeats = math.prod(self.shape) // max(1, self.labels.numel())
        return self.totals(torch.full_like(self.labels, repeats))

    def spread(self, chosen: Tensor) -> Tensor:
        """Expand one value for each group to all of its entries."""
        return chosen[self.labels].expand(self.shape).contiguous()

    def top_within(self, scores: Tensor, k: int | Tensor) -> Tensor:
        """Mark the k largest scores of each group. `k` is one count, or one for each group."""
        if self.dim is not None and isinstance(k, int) and scores.numel():
            slices = scores.movedim(self.dim, 0)
            mask = top_mask(slices.reshape(self.n_groups, -1), k)
            return mask.view(slices.shape).movedim(0, self.dim).contiguous()
        flat = scores.reshape(-1).nan_to_num(math.inf, math.inf)
        by_score = flat.argsort(descending=True, stable=True)
        labels, by_group = self.flat_labels()[by_score].sort(stable=True)
        rank = torch.arange(len(flat), device=flat.device) - torch.searchsorted(labels, labels)
        wanted = rank < (min(k, len(flat)) if isinstance(k, int) else k[labels])
        return torch.empty_like(wanted).scatter_(0, by_score[by_group], wanted).view(scores.shape)


def as_labels(labels: Any) -> Tensor:
    """Labels of any hashable kind, as 0, 1, ... in order of first appearance."""
    if isinstance(labels, str | bytes | Mapping | Set) or not np.iterable(labels):
        raise TypeError(
            f"labels must be a sequence that names each entry's group, got {labels!r:.80}"
        )
    items, shape = flattened_labels(labels)
    if not items:
        raise ValueError("labels is empty; name the group of each entry")
    numbers: dict[Any, int] = {}
    try:
        codes = [numbers.setdefault(item, len(numbers)) for item in items]
    except TypeError as error:
        raise TypeError(f"labels must be hashable, and nested evenly if at all: {error}") from None
    for label, code in numbers.items():
        if (label == label) is not True:  # NaN, or a missing value of pandas
            raise ValueError(f"labels holds {label} at entry {codes.index(code)}; name its group")
    return torch.from_numpy(np.array(codes, dtype=np.int64)).view(shape)


def as_dim(dim: Any) -> int:
    """A dimension, which may count from the end."""
    return as_count(dim, "dim", least=-64)


def as_block(block: Any) -> int | tuple[int, ...]:
    """The length of a run, or the sides of a tile."""
    if np.iterable(block) and not isinstance(block, str) and len(block):  # type: ignore[arg-type]
        return tuple(as_count(side, "block", least=1) for side in block)
    return as_count(block, "block", least=1)


def require_one(owner: str, **ways: Any) -> None:
    """Raise unless exactly one way of forming groups is given."""
    given = [name for name, value in ways.items() if value is not None]
    if len(given) != 1:
        raise TypeError(
            f"{owner} needs exactly one of {', '.join(f'{name}=' for name in ways)} to form its "
            f"groups, got {' and '.join(given) or 'none'}"
        )


def flattened_labels(labels: Any) -> tuple[list[Any], list[int]]:
    """The flat labels and their shape. Only nested lists are dimensions; a tuple is a label."""
    items = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    shape = [len(items)]
    while True:
        items = [item.tolist() if hasattr(item, "tolist") else item for item in items]
        if not items or not all(
            isinstance(row, list) and len(row) == len(items[0]) for row in items
        ):
            return items, shape
        shape.append(len(items[0]))
        items = [item for row in items for item in row]


def _positions(shape: Shape, dim: int, device: Device) -> Tensor:
    """Each entry's index along `dim`, broadcastable to `shape`."""
    return torch.arange(shape[dim], device=device).view(shape[dim], *[1] * (len(shape) - dim - 1))
