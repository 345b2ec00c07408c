"""A rooted subtree of at most k nodes."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.runtime.modes import through_host

from .arguments import HOST, Device, Shape, as_indices
from .base import Constraint, memoized
from .forest import Forest, preorder
from .listing import Listing, forest_supports
from .scores import summable


class Tree(Constraint):
    """Non-zeros within a rooted subtree of at most `k` nodes: a node needs all its ancestors.

    The projection is exact. For n nodes it takes O(k·n·log n) time and k·n bytes.

    Args:
        k: How many nodes may be used, ancestors whose value is zero included.
        parents: The parent of each entry, or of each feature (the last dimension), in any order.
            A root's parent is −1, and there may be several roots.
        keep, lower, upper, radius: See `Constraint`. A kept node needs no ancestors, and costs
            its descendants nothing.
    """

    def __init__(
        self,
        k: int,
        parents: Any,
        *,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        self.k = as_count(k, "k")
        self.parents = _as_parents(parents)
        super().__init__(keep=keep, lower=lower, upper=upper, radius=radius)

    @through_host
    def select(self, scores: Tensor) -> Tensor:
        return self._heaviest(scores, self._forest(scores.shape, scores.device, False))

    @through_host
    def support(self, scores: Tensor) -> Tensor:
        self._check_once(scores.shape)
        kept = self.kept(scores.shape, scores.device)
        if kept is None:
            return self.select(scores)
        forest = self._forest(scores.shape, scores.device, True)
        return self._heaviest(scores.masked_fill(kept, 0), forest) | kept

    def allows(self, mask: Tensor) -> bool:
        self._check_once(mask.shape)
        kept = self.kept(mask.shape, mask.device)
        used = self._by_node(mask if kept is None else mask & ~kept).any(0)
        return self._forest(mask.shape, mask.device, kept is not None).closure_size(used) <= self.k

    def check(self, shape: Shape) -> None:
        super().check(shape)
        if tuple(shape[-1:]) != self.parents.shape and len(self.parents) != math.prod(shape):
            raise ValueError(
                f"parents has {len(self.parents)} nodes, which does not fit a tensor of shape "
                f"{tuple(shape)}; give one for each entry, or for each index of the last dimension"
            )

    def count(self, shape: Shape) -> int:
        return self.k

    def resized(self, k: int) -> Self:
        return self._replaced(k=as_count(k, "k"))

    def maximal_supports(self, shape: Shape, most: int) -> Listing | None:
        forest = self._forest(tuple(shape), HOST, self.keep is not None)
        found = forest_supports(forest.nodes.tolist(), forest.jumps[0].tolist(), self.k, most)
        rows = range(0, math.prod(shape), len(self.parents))
        return found and [tuple(row + node for row in rows for node in nodes) for nodes in found]

    def _heaviest(self, scores: Tensor, forest: Forest) -> Tensor:
        worth = self._by_node(summable(scores))
        nodes = forest.heaviest(worth.sum(0), self.k)
        return (
            torch.zeros_like(worth, dtype=torch.bool)
            .index_fill_(1, nodes, True)
            .reshape(scores.shape)
        )

    def _by_node(self, values: Tensor) -> Tensor:
        """A matrix with a column for each node."""
        return values.reshape(-1, len(self.parents))

    @memoized
    def _forest(self, shape: Shape, device: Device, with_keep: bool) -> Forest:
        kept = self.kept(shape, HOST) if with_keep else None
        free = [False] * len(self.parents) if kept is None else self._by_node(kept).all(0).tolist()
        return Forest(self.parents.tolist(), free, device)


def _as_parents(value: Any) -> Tensor:
    parents = as_indices(value, "parents")
    if not len(parents):
        raise ValueError("parents is empty; give each node's parent, and -1 for a root")
    outside = ((parents < -1) | (parents >= len(parents))).nonzero()
    if len(outside):
        node = int(outside[0])
        raise ValueError(
            f"parents[{node}] is {int(parents[node])}; a parent is a node from 0 to "
            f"{len(parents) - 1}, or -1 for a root"
        )
    unreached = set(range(len(parents))).difference(preorder(parents.tolist()))
    if unreached:
        raise ValueError(
            f"parents has a cycle: node {min(unreached)} leads to no root; a root's parent is -1"
        )
    return parents
