"""The branching variables of the tree: single entries, or whole groups."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse_opt.solvers.problem import Problem

IN, OPEN, OUT = 1, 0, -1  # a node's choice for each unit


@dataclass(frozen=True)
class Units:
    """The coordinates that a search may use, of which the first `fixed` are in every support.

    The others are *counted*. They form `count` units, and at most `limit` of those may be used.
    `labels` gives the unit of each counted coordinate, and is None if each is a unit of its own.
    """

    indices: Tensor
    fixed: int
    labels: Tensor | None
    count: int
    limit: int

    @classmethod
    def of(cls, problem: Problem, useful: Tensor) -> Units:
        """The units of a problem, without the coordinates off the mask `useful`."""
        partition = problem.partition
        assert partition is not None
        limit = partition.each if partition.labels is None else partition.groups
        assert limit is not None
        counted = (useful & ~problem.free & (limit > 0)).nonzero()[:, 0]
        labels = None if partition.labels is None else partition.labels[counted]
        return cls._numbered((useful & problem.free).nonzero()[:, 0], counted, labels, limit)

    @classmethod
    def _numbered(cls, fixed: Tensor, counted: Tensor, labels: Tensor | None, limit: int) -> Units:
        count = len(counted)
        if labels is not None:
            names, labels = labels.unique(return_inverse=True)
            count = len(names)
        return cls(torch.cat([fixed, counted]), len(fixed), labels, count, min(limit, count))

    def only(self, mask: Tensor) -> Units:
        """The subset of the units that this mask selects, in the same order."""
        stay, fixed = self.spread(mask), self.fixed
        labels = None if self.labels is None else self.labels[stay]
        return self._numbered(self.indices[:fixed], self.indices[fixed:][stay], labels, self.limit)

    def reduce(self, values: Tensor, how: str = "sum") -> Tensor:
        """Reduce values for each counted coordinate to each unit's "sum", "mean" or "amax"."""
        if self.labels is None:
            return values
        result = values.new_zeros(*values.shape[:-1], self.count)
        labels = self.labels.expand_as(values)
        return result.scatter_reduce_(-1, labels, values, how, include_self=False)

    def spread(self, values: Tensor) -> Tensor:
        """Expand values for each unit to values for each counted coordinate."""
        return values if self.labels is None else values[..., self.labels]

    def padded(self, values: Tensor, fill: float) -> Tensor:
        """Expand values for each unit to all coordinates, with `fill` for the fixed ones."""
        return torch.cat(
            [values.new_full((*values.shape[:-1], self.fixed), fill), self.spread(values)], -1
        )

    def room(self, choices: Tensor) -> Tensor:
        """How many more units each node may take in: (nodes, 1)."""
        return self.limit - (choices == IN).sum(1, keepdim=True)

    def ranked(self, choices: Tensor, priority: Tensor) -> tuple[Tensor, Tensor]:
        """Each node's `limit` open units of the highest priority, and which of them fit."""
        scores = priority.nan_to_num(0).masked_fill_(choices != OPEN, -torch.inf)
        scores, order = scores.topk(self.limit)
        places = torch.arange(self.limit, device=choices.device)
        return order, (places < self.room(choices)) & (scores > -torch.inf)

    def completed(self, choices: Tensor, priority: Tensor) -> Tensor:
        """The mask of each node's units, filled up to the limit by priority."""
        order, fits = self.ranked(choices, priority)
        inside = choices == IN
        return inside | torch.zeros_like(inside).scatter_(1, order, fits)


def is_leaf(choices: Tensor) -> Tensor:
    return (choices != OPEN).all(1)
