"""One budget of groups for several tensors."""

import math
import operator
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

    Args:
        by_weights: Take `sparsity` over blocks of unequal size as a share of the weights.

    Attributes:
        costs: With `by_weights`, each tensor's weights per block. The count is then of weights.
    """

    costs: tuple[int, ...] | None = None

    def __init__(self, groups: Groups, shapes: Sequence[Shape], by_weights: bool) -> None:
        options = {name: getattr(groups, name) for name in ("keep", "lower", "upper", "radius")}
        super().__init__(groups.k, groups.sparsity, **options)
        self.groups = groups
        self.shapes = tuple(tuple(shape) for shape in shapes)
        if by_weights and groups.sparsity is not None and groups.block is not None:
            sizes = tuple(_block_size(groups.block, shape) for shape in self.shapes)
            if len(set(sizes)) > 1:
                self.costs = sizes

    def select(self, scores: Tensor) -> Tensor:
        parts = self._parts(scores)
        chosen = self.choose([self.totals(part) for part in parts])
        masks = [self.spread(some, part) for some, part in zip(chosen, parts, strict=True)]
        return torch.cat([mask.reshape(-1) for mask in masks])

    def totals(self, scores: Tensor) -> Tensor:
        """The total score of each group of one tensor."""
        grouping, worth = self._grouping(scores.shape, scores.device), summable(scores)
        if self.groups.within is not None:
            worth *= grouping.top_within(scores, self.groups.within)
        return grouping.totals(worth)

    def choose(self, totals: Sequence[Tensor]) -> Sequence[Tensor]:
        """For each tensor, which of its groups are among the best of all."""
        worth, sizes = torch.cat(list(totals)), [len(some) for some in totals]
        if self.costs is None:
            return top_mask(worth, self.count(())).split(sizes)
        pairs = zip(totals, self.costs, strict=True)
        costs = torch.cat([torch.full_like(some, cost, dtype=torch.long) for some, cost in pairs])
        order = (worth / costs).argsort(descending=True, stable=True)
        fitting = costs[order].cumsum(0) <= self.count(())
        return torch.empty_like(fitting).scatter_(0, order, fitting).split(sizes)

    def unit_costs(self) -> Sequence[int]:
        """For each tensor, how much of the count one of its groups uses."""
        return self.costs or [1] * len(self.shapes)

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
        if self.k is not None:
            return self.k
        count = self._count_of(self.n_counted())
        return count and max(count, *self.unit_costs())

    def partition(self, shape: Shape, device: Device) -> Partition | None:
        if self.costs is not None:
            return None
        labels, n_groups = [], 0
        for own in self.shapes:
            grouping = self._grouping(own, device)
            labels.append(grouping.flat_labels() + n_groups)
            n_groups += grouping.n_groups
        return Partition(torch.cat(labels), n_groups, self.count(shape), self.groups.within)

    @memoized
    def n_counted(self) -> int:
        """The total cost of all the groups, except those that lie wholly in `keep`."""
        kept, counts = self.kept((sum(map(math.prod, self.shapes)),), HOST), self.n_groups()
        if kept is not None:
            sizes = (self._grouping(part.shape, HOST).sizes(part) for part in self._parts(kept))
            counts = [int(size.count_nonzero()) for size in sizes]
        return sum(map(operator.mul, counts, self.unit_costs()))

    def _grouping(self, shape: Shape, device: Device) -> Grouping:
        if self.groups.block is not None:
            return Grouping.by_block(self.groups.block, shape, device)
        return Grouping.of(None, self.groups.dim, shape, device)

    def _parts(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([math.prod(shape) for shape in self.shapes])
        return [part.view(shape) for part, shape in zip(parts, self.shapes, strict=True)]


def _block_size(block: int | tuple[int, ...], shape: Shape) -> int:
    """The number of entries in a full block of a tensor of this shape."""
    sides = (1, block)[len(shape) < 2 :] if isinstance(block, int) else block
    return math.prod(map(min, sides, shape)) * math.prod(shape[len(sides) :])
