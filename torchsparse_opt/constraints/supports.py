"""A choice among listed supports."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.runtime.modes import through_host

from .arguments import Device, Shape, as_indices
from .base import Constraint, memoized
from .listing import Listing
from .scores import summable

_TIE_TOL = 1e-12  # totals this close may differ by rounding alone


class Supports(Constraint):
    """Non-zeros within one of the listed sets. Of equally good sets, the first is taken.

    Args:
        index_sets: Sets of flat row-major indices. They may overlap and differ in size.
        keep, lower, upper, radius: See `Constraint`.
    """

    def __init__(
        self,
        index_sets: Iterable[Any],
        *,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        if not isinstance(index_sets, Iterable):
            raise TypeError(f"index_sets must be a list of sets of indices, got {index_sets!r}")
        self.index_sets = tuple(_as_set(indices, i) for i, indices in enumerate(index_sets))
        if not self.index_sets:
            raise ValueError("index_sets is empty; list at least one set of indices")
        super().__init__(keep=keep, lower=lower, upper=upper, radius=radius)

    @through_host
    def select(self, scores: Tensor) -> Tensor:
        entries, owners = self._members(scores.device)
        worth = summable(scores).reshape(-1)[entries]
        leading = self._leading(
            worth, owners, owners.new_ones(len(self.index_sets), dtype=torch.bool)
        )
        uses = entries.new_zeros(scores.numel())
        # Large entries that all the leaders share may have absorbed the small ones that differ.
        while (n_leading := int(leading.sum())) > 1:
            shared = uses.index_add(0, entries, leading[owners].long()) == n_leading
            leading = self._leading(worth.masked_fill(shared[entries], 0), owners, leading)
            if leading.sum() == n_leading:
                break
        chosen = owners == leading.byte().argmax()
        return uses.index_add(0, entries, chosen.long()).bool().view(scores.shape)

    def check(self, shape: Shape) -> None:
        super().check(shape)
        for i, indices in enumerate(self.index_sets):
            if indices and indices[-1] >= math.prod(shape):
                raise ValueError(
                    f"index_sets[{i}] holds {indices[-1]}, but there are only "
                    f"{math.prod(shape)} entries"
                )

    def maximal_supports(self, shape: Shape, most: int) -> Listing | None:
        return list(self.index_sets) if len(self.index_sets) <= most else None

    def _leading(self, worth: Tensor, owners: Tensor, among: Tensor) -> Tensor:
        """The mask of the sets in `among` whose totals are the greatest, up to rounding."""
        totals = worth.new_zeros(len(among)).index_add_(0, owners, worth).masked_fill_(~among, -1)
        return totals >= totals.max() * (1 - _TIE_TOL)

    @memoized
    def _members(self, device: Device) -> tuple[Tensor, Tensor]:
        """The concatenated indices of all the sets, and the set that each comes from."""
        entries = [index for indices in self.index_sets for index in indices]
        sizes = torch.tensor([len(indices) for indices in self.index_sets], device=device)
        return sizes.new_tensor(entries), torch.repeat_interleave(sizes)


def _as_set(indices: Any, position: int) -> tuple[int, ...]:
    name = f"index_sets[{position}]"
    if not isinstance(indices, Iterable) or getattr(indices, "ndim", None) == 0:
        raise TypeError(f"{name} must be a set of indices, as in [[0, 1], [2]]; got {indices!r}")
    members = sorted(set(as_indices(indices, name).tolist()))
    if members and members[0] < 0:
        raise ValueError(f"{name} holds {members[0]}; indices count from 0")
    return tuple(members)
