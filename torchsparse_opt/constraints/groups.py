"""At most k whole groups."""

import math
import operator
from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.runtime.modes import wide_dtype

from .arguments import HOST, Device, Shape
from .base import Constraint, Partition, memoized
from .counted import Counted
from .grouping import Grouping, as_block, as_dim, as_labels, require_one


class Groups(Counted):
    """Non-zeros in at most `k` groups, which are formed by one of `labels`, `dim` and `block`.

    Args:
        k: How many groups may hold non-zeros.
        sparsity: Instead of `k`, the fraction of the groups removed.
        labels: The group of each entry, or of each feature (the last dimension): any hashable
            values, in any order. Where X is a data frame, also a dict or series from each column's
            name to its group, or a dict from each group to its columns; a column that is left
            out forms a group of its own.
        dim: Each slice along this dimension is a group. For a weight, 1 gives input features and
            0 gives neurons or channels.
        block: Tiles with these sides in the leading dimensions, such as (outputs, inputs), and
            whole in the others. One number means runs of that many inputs. Edge tiles may be
            smaller.
        within: The most non-zeros in each group.
        keep, lower, upper, radius: See `Constraint`. A kept entry does not use up its group.
    """

    _groups_may_be_partial = True

    def __init__(
        self,
        k: int | None = None,
        *,
        sparsity: float | None = None,
        labels: Any = None,
        dim: int | None = None,
        block: int | Sequence[int] | None = None,
        within: int | None = None,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        super().__init__(k, sparsity, keep=keep, lower=lower, upper=upper, radius=radius)
        require_one("Groups", labels=labels, dim=dim, block=block)
        labels = self._defer_names("labels", labels)
        self.labels = None if labels is None else as_labels(labels)
        self.dim = None if dim is None else as_dim(dim)
        self.block = None if block is None else as_block(block)
        self.within = None if within is None else as_count(within, "within")

    def select(self, scores: Tensor) -> Tensor:
        grouping = self._grouping(scores.shape, scores.device)
        worth = scores.detach().to(wide_dtype(scores.device))
        inside = None if self.within is None else grouping.top_within(scores, self.within)
        totals = grouping.totals(worth if inside is None else worth.where(inside, 0))
        mask = grouping.spread(top_mask(totals, self.count(scores.shape)))
        return mask if inside is None else mask & inside

    def check(self, shape: Shape) -> None:
        super().check(shape)
        self._grouping(tuple(shape), HOST)

    def count(self, shape: Shape) -> int:
        return self.k if self.k is not None else self._count_of(self._n_counted(tuple(shape)))

    def loosened(self, shape: Shape, factor: float) -> Self:
        return self.resized(math.ceil(self.count(shape) * factor))

    def partition(self, shape: Shape, device: Device) -> Partition:
        grouping = self._grouping(tuple(shape), device)
        return Partition(grouping.flat_labels(), grouping.n_groups, self.count(shape), self.within)

    def _grouping(self, shape: Shape, device: Device) -> Grouping:
        if self.block is not None:  # these labels are as large as the tensor: do not hold them
            return Grouping.by_block(self.block, shape, device)
        return self._lasting_grouping(shape, device)

    @memoized
    def _lasting_grouping(self, shape: Shape, device: Device) -> Grouping:
        return Grouping.of(self.labels, self.dim, shape, device)

    @memoized
    def _n_counted(self, shape: Shape) -> int:
        """The number of groups that are not wholly kept."""
        return int(self._grouping(shape, HOST).sizes(self.kept(shape, HOST)).count_nonzero())


def groups_whole_rows(constraint: Constraint, shape: Shape) -> bool:
    """Whether a constraint's groups are whole slices along axis 0: a weight's neurons."""
    if not isinstance(constraint, Groups):
        return False
    if constraint.dim is not None:
        return constraint.dim in (0, -len(shape))
    sides = (1, constraint.block) if isinstance(constraint.block, int) else constraint.block
    return sides is not None and all(map(operator.ge, sides[1:], shape[1:]))
