"""The constraint as the search sees it: a choice among units."""

from __future__ import annotations

import copy
from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives.base import pick
from torchsparse_opt.solvers.problem import Problem


class Budget:
    """The constraint on the coordinates `indices`, or on all of them.

    A *unit* is what enters or leaves the support in one piece: a group if the constraint counts
    whole groups, else a coordinate. Masks and scores are by unit.

    Attributes:
        unit: the unit of each coordinate, or None if they are the same thing.
        fixed: the units that never leave.
        limit: the most units, fixed ones included, if that is all the constraint asks.
        labels: if the constraint caps the entries in each group, each unit's group.
    """

    def __init__(self, problem: Problem, indices: Tensor | None = None) -> None:
        self.problem, self.indices = problem, indices
        self.fixed = pick(problem.free, indices)
        self.unit: Tensor | None = None
        self.limit: int | None = None
        self.labels: Tensor | None = None
        partition = problem.partition
        if partition is None:
            return
        if partition.labels is None:
            if partition.each is not None:
                self.limit = partition.each + int(self.fixed.sum())
            return
        intercepts = partition.labels.new_zeros(problem.objective.size - problem.n_coef)
        labels = pick(torch.cat([partition.labels, intercepts]), indices)
        labels = labels.masked_fill(self.fixed, -1)
        if partition.groups is None:
            self.labels = labels
        elif partition.each is None:
            names, self.unit = labels.unique(return_inverse=True)
            self.fixed = names < 0
            self.limit = partition.groups + int(self.fixed.sum())

    @cached_property
    def members(self) -> list[Tensor]:
        """The coordinates of the groups, as one (groups, size) table for each size of group."""
        assert self.unit is not None
        order = self.unit.argsort(stable=True)
        sizes = self.unit.bincount()[self.unit[order]]
        return [order[sizes == size].view(-1, size) for size in sizes.unique().tolist()]

    @cached_property
    def k(self) -> int:
        """The most units that a support can hold, besides the fixed ones."""
        if self.limit is not None:
            return min(self.limit, len(self.fixed)) - int(self.fixed.sum())
        return self.problem.capacity - int(self.problem.free[: self.problem.n_coef].sum())

    @cached_property
    def width(self) -> int:
        """The most coordinates in a unit."""
        return 1 if self.unit is None else self.members[-1].shape[1]

    @property
    def opaque(self) -> bool:
        """Whether nothing is known of the constraint but its `select`."""
        return self.limit is None and self.labels is None

    def on(self, indices: Tensor) -> Budget:
        """The same budget on fewer coordinates."""
        narrow = Budget(self.problem, indices)
        return narrow if self.limit is None else narrow.capped(self.k)

    def capped(self, k: int) -> Budget:
        """A copy that allows k units besides the fixed ones, in place of `limit`."""
        capped = copy.copy(self)
        capped.limit = k + int(self.fixed.sum())
        vars(capped).pop("k", None)
        return capped

    def entries(self, mask: Tensor) -> Tensor:
        """From a mask of units to one of coordinates."""
        return mask if self.unit is None else mask[self.unit]

    def units(self, entries: Tensor) -> Tensor:
        """The fixed units, and those that hold any of these coordinates."""
        return (entries if self.unit is None else self.total(entries.float()) > 0) | self.fixed

    def total(self, scores: Tensor) -> Tensor:
        """From scores of coordinates to their sums by unit."""
        if self.unit is None:
            return scores
        return scores.new_zeros(len(self.fixed)).index_add_(0, self.unit, scores)

    def select(self, scores: Tensor) -> Tensor:
        """The allowed units with the greatest total of the non-negative scores."""
        if self.limit is not None:
            return top_mask(scores.masked_fill(self.fixed, torch.inf), self.limit)
        if self.indices is None:
            return self.problem.select(scores)
        padded = scores.new_zeros(self.problem.objective.size).index_copy_(0, self.indices, scores)
        return self.problem.select(padded)[self.indices]

    def additions(self, mask: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
        """The gains and indices of the best units that can join `mask` together, best first."""
        if self.limit is not None:
            return gains.topk(min(self.limit, len(mask)) - int(mask.sum()))
        # Any one insider outweighs all the outsiders together.
        joining = self.select(torch.where(mask, 2 * gains.sum(), gains)) & ~mask
        return (gains * joining).topk(int(joining.sum()))

    def rivals(self, gains: Tensor, count: int) -> Tensor:
        """About `count` outsiders of high gain, of a kind that could replace the insiders."""
        if self.limit is not None:
            return top_mask(gains, count) & (gains > 0)
        chosen = self.select(gains) & (gains > 0)
        missing = count - int(chosen.sum())
        if missing < 0:
            return top_mask(gains * chosen, count)
        return chosen | (top_mask(gains * ~chosen, missing) & (gains > 0))
