"""The supports that the constraint allows within a working set."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.solvers.classic.steps.units import unit_limit
from torchsparse_opt.solvers.problem import Problem


class Space:
    """The units of the working set `indices`, whose `fixed` first coordinates are always in use.

    A *unit* enters or leaves in one piece: a group if the constraint counts whole groups, else a
    coordinate. Supports are rows of unit numbers, padded with `null`. Scores by unit have a last
    entry for `null`.

    Attributes:
        limit: the most units in a support, if that is all that the constraint asks.
        members: each group's positions, padded; None if units are coordinates.
        labels: each unit's group, if the constraint caps the entries in each group.
    """

    def __init__(self, problem: Problem, indices: Tensor) -> None:
        self.problem, self.indices, self.limit = problem, indices, unit_limit(problem)
        self.fixed = fixed = problem.n_free
        self.members: Tensor | None = None
        self.labels: Tensor | None = None
        partition, ranks = problem.partition, indices[fixed:].argsort().argsort()
        if partition is not None and partition.labels is not None:
            labels = partition.labels[indices[fixed:]]
            if partition.groups is None or partition.each is not None:
                self.labels = F.pad(labels, (0, 1), value=-1)
            elif len(labels):
                self.members = _members(labels, fixed)
                ranks = torch.arange(len(self.members) - 1, device=ranks.device)
        self.null = len(ranks)
        # Scores that tie but for rounding, as those of duplicated columns, go to the lowest index.
        dtype = problem.start.x.dtype
        self.preference = 1 - torch.finfo(dtype).eps ** 0.75 * F.pad(ranks, (0, 1)).to(dtype)
        self._leading = torch.arange(fixed, device=indices.device)

    @property
    def swappable(self) -> bool:
        """Whether one table holds all the allowed swaps."""
        return self.members is None and (self.limit is not None or self.labels is not None)

    @property
    def nested(self) -> bool:
        """Whether the constraint caps both the groups and the entries in each."""
        partition = self.problem.partition
        return self.labels is not None and partition is not None and partition.groups is not None

    def allowed_swaps(self, units: Tensor) -> Tensor:
        """Under `labels`, the units that may replace each active one: (batch, k, units)."""
        assert self.labels is not None
        same = self.labels[units, None] == self.labels
        if not self.nested:
            return same
        members = same.sum(1)  # of each unit's group, in the support
        alone = (members.gather(1, units) == 1) & (units < self.null)
        return same | (alone[..., None] & (members == 0)[:, None])

    def allowed_additions(self, units: Tensor, gains: Tensor) -> Tensor:
        """Without a `limit`, the inactive units that each support has room for: (batch, units)."""
        partition = self.problem.partition
        if self.labels is None or partition is None:
            return self.selected_beside(units, gains)
        labels = self.labels % (partition.n_groups + 1)  # the last is that of `null`
        counts = units.new_zeros(len(units), partition.n_groups + 1)
        members = counts.scatter_add_(1, labels[units], torch.ones_like(units))[:, labels]
        allowed = members < (partition.each or 0)
        if partition.groups is not None:
            allowed &= (members > 0) | (
                (counts[:, :-1] > 0).sum(1, keepdim=True) < partition.groups
            )
        return allowed

    def positions(self, units: Tensor) -> Tensor:
        """From supports (..., k) to their positions in the working set, in order: (..., s)."""
        if self.members is None:
            movable = units + self.fixed
        else:
            movable = self.members[units].flatten(-2)
            padding_last = (movable == len(self.indices)).argsort(stable=True)
            movable = movable.gather(-1, padding_last[..., : sum(self._sizes[: units.shape[-1]])])
        return torch.cat([self._leading.expand(*units.shape[:-1], -1), movable], -1)

    def grouped(self, units: Tensor, values: Tensor) -> Tensor:
        """From `values` (batch, s, ...) at `positions(units)` to (batch, k, members, ...)."""
        if self.members is None:
            return values[:, self.fixed :, None]
        present = self.members[units] < len(self.indices)
        places = present.flatten(1).cumsum(1).view_as(present) + (self.fixed - 1)
        found = values[torch.arange(len(units), device=units.device)[:, None, None], places]
        return found * present.view(*present.shape, *[1] * (values.ndim - 2))

    def total(self, scores: Tensor) -> Tensor:
        """From scores by position (batch, m) to their sums by unit."""
        return scores[:, self.fixed :] if self.members is None else scores[:, self.members].sum(2)

    def used(self, x: Tensor) -> Tensor:
        """The supports (batch, k) of coefficients by position (batch, m)."""
        return self.listed(self.total(x.abs()) > 0)

    def units_of(self, coordinates: Tensor) -> Tensor:
        """Without `members`, the supports of these rows of coordinates, less the free ones."""
        units = self.indices.new_full((len(self.problem.free) + 1,), self.null)
        units[self.indices[self.fixed :]] = torch.arange(self.null, device=units.device)
        return units[coordinates].sort().values

    def listed(self, masks: Tensor) -> Tensor:
        """From masks of units to supports, as wide as the largest."""
        units = torch.arange(self.null + 1, device=masks.device).where(masks, self.null)
        return units.sort().values[:, : int(masks.sum(1).max())]

    def select(self, scores: Tensor) -> Tensor:
        """For each row of non-negative scores, the mask of the best allowed units.

        Only for a constraint without a `limit`, whose own `select` takes one support at a time.
        """
        movable = self.indices[self.fixed :]
        whole = scores.new_zeros(len(scores), len(self.problem.free))
        whole.index_copy_(1, movable, scores[:, :-1])
        return F.pad(torch.stack([self.problem.select(row)[movable] for row in whole]), (0, 1))

    def selected_beside(self, units: Tensor, gains: Tensor) -> Tensor:
        """`select`, with the active `units` scored above all the inactive ones together."""
        insiders = 2 * gains.sum(1, keepdim=True) * self.preference[units]
        return self.select(gains.scatter(1, units, insiders))

    @cached_property
    def _sizes(self) -> list[int]:
        assert self.members is not None
        return (self.members < len(self.indices)).sum(1).sort(descending=True).values.tolist()


def _members(labels: Tensor, first: int) -> Tensor:
    """The positions, counted from `first`, that have each label; and a row for `null`."""
    _, unit, sizes = labels.unique(return_inverse=True, return_counts=True)
    unit, order = unit.sort(stable=True)
    place = torch.arange(len(unit), device=unit.device) - (sizes.cumsum(0) - sizes)[unit]
    table = unit.new_full((len(sizes) + 1, int(sizes.max())), first + len(unit))
    return table.index_put_((unit, place), first + order)
