"""One budget of groups for several tensors."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.constraints import Groups, Partition
from torchsparse_opt.constraints.arguments import HOST, Device, Shape
from torchsparse_opt.constraints.base import memoized
from torchsparse_opt.constraints.counted import Counted
from torchsparse_opt.constraints.grouping import Grouping
from torchsparse_opt.constraints.scores import summable
from torchsparse_opt.linalg.topk import top_mask


class PooledGroups(Counted):
    """`Groups` by `dim` or `block`, formed in each tensor and counted over all of them.

    It acts on the tensors flattened and concatenated. `totals` and `spread` see one tensor at a
    time, so that a sharded model need not be gathered.
    """

    def __init__(self, groups: Groups, shapes: Sequence[Shape]) -> None:
        options = {name: getattr(groups, name) for name in ("keep", "lower", "upper", "radius")}
        super().__init__(groups.k, groups.sparsity, **options)
        self.groups = groups
        self.shapes = tuple(tuple(shape) for shape in shapes)

    def select(self, scores: Tensor) -> Tensor:
        parts = self._parts(scores)
        chosen = self.choose([self.totals(part) for part in parts])
        masks = [self.spread(some, part) for some, part in zip(chosen, parts, strict=True)]
        return torch.cat([mask.reshape(-1) for mask in masks])

    def totals(self, scores: Tensor) -> Tensor:
        """What each group of one tensor is worth."""
        grouping, worth = self._grouping(scores.shape, scores.device), summable(scores)
        if self.groups.within is not None:
            worth *= grouping.top_within(scores, self.groups.within)
        return grouping.totals(worth)

    def choose(self, totals: Sequence[Tensor]) -> Sequence[Tensor]:
        """For each tensor, which of its groups are among the best of all."""
        chosen = top_mask(torch.cat(list(totals)), self.count(()))
        return chosen.split([len(some) for some in totals])

    def n_groups(self) -> list[int]:
        """How many groups each tensor has."""
        return [self._grouping(shape, HOST).n_groups for shape in self.shapes]

    def spread(self, chosen: Tensor, scores: Tensor) -> Tensor:
        """The mask of one tensor, given its chosen groups."""
        grouping = self._grouping(scores.shape, scores.device)
        mask = grouping.spread(chosen)
        if self.groups.within is not None:
            mask &= grouping.top_within(scores, self.groups.within)
        return mask

    def check(self, shape: Shape) -> None:
        super().check(shape)
        for own in self.shapes:
            self._grouping(own, HOST)

    def count(self, shape: Shape) -> int:
        return self.k if self.k is not None else self._count_of(self.n_counted())

    def partition(self, shape: Shape, device: Device) -> Partition:
        labels, n_groups = [], 0
        for own in self.shapes:
            grouping = self._grouping(own, device)
            labels.append(grouping.flat_labels() + n_groups)
            n_groups += grouping.n_groups
        return Partition(torch.cat(labels), n_groups, self.count(shape), self.groups.within)

    @memoized
    def n_counted(self) -> int:
        """The number of groups that are not wholly kept."""
        kept = self.kept((sum(map(math.prod, self.shapes)),), HOST)
        if kept is None:
            return sum(self.n_groups())
        sizes = (self._grouping(part.shape, HOST).sizes(part) for part in self._parts(kept))
        return sum(int(size.count_nonzero()) for size in sizes)

    def _grouping(self, shape: Shape, device: Device) -> Grouping:
        if self.groups.block is not None:
            return Grouping.by_block(self.groups.block, shape, device)
        return Grouping.of(None, self.groups.dim, shape, device)

    def _parts(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([math.prod(shape) for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]
