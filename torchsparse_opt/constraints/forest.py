"""The heaviest rooted subtree with k nodes, by dynamic programming over the preorder.

Walk the nodes in preorder. At each, either take it and step to the next node, or drop its whole
subtree and jump past it. With lost[j][i] the least weight dropped from position i on, given j more
nodes to take,

    lost[j][i] = min(lost[j − 1][i + 1], subtree weight[i] + lost[j][end[i]]).

Runs of jumps are followed by pointer doubling, so a value of j costs O(log n) operations on
vectors whatever the tree's shape. Minimising what is dropped, instead of maximising what is kept,
stops large weights that are kept from absorbing the small ones that decide the answer.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES, total_bytes

from .arguments import Device


def preorder(parents: Sequence[int]) -> list[int]:
    """The nodes that a root leads to, each before its descendants, siblings by index."""
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]  # the last holds the roots
    for node in reversed(range(len(parents))):
        children[parents[node]].append(node)
    order, pending = [], children[-1]
    while pending:
        order.append(pending.pop())
        pending += children[order[-1]]
    return order


class Forest:
    """A forest laid out in preorder, without its free nodes, whose children move up.

    Vectors are indexed by position, and have one more entry, n, which stands for "past the end".
    """

    def __init__(self, parents: Sequence[int], free: Sequence[bool], device: Device) -> None:
        nodes: list[int] = []
        above: list[int] = []
        position = [-1] * (len(parents) + 1)  # of each node, or of its nearest counted ancestor
        for node in preorder(parents):
            position[node] = position[parents[node]]
            if not free[node]:
                above.append(position[node])
                position[node] = len(nodes)
                nodes.append(node)
        self.n = n = len(nodes)
        end = [*range(1, n + 1), n]
        for i in reversed(range(n)):
            if above[i] >= 0:
                end[above[i]] = max(end[above[i]], end[i])
        self.nodes = torch.tensor(nodes, dtype=torch.long, device=device)
        self.parent = self.nodes.new_tensor([*above, -1])
        self.ancestors = _doublings(self.parent % (n + 1))
        self.jumps = _doublings(self.nodes.new_tensor(end))

    def closure_size(self, used: Tensor) -> int:
        """The number of nodes in the least rooted subtree that covers the `used` ones."""
        return int(self._subtree_sums(used[self.nodes].long()).count_nonzero())

    def heaviest(self, weights: Tensor, k: int) -> Tensor:
        """The nodes of the heaviest subtree; of equal ones, that with the least sum of indices."""
        if k >= self.n or k == 0:
            return self.nodes[:k]
        if k * self.n > ALWAYS_FITS_ENTRIES and 2 * k * self.n > total_bytes(weights.device):
            raise MemoryError(
                f"choosing k={k} of a Tree's {self.n} nodes would need {k * self.n / 1e9:,.1f} GB: "
                "lower k, or use Groups"
            )
        weights = weights[self.nodes]
        taken = self._solve(weights, k)
        positive = weights[weights > 0]
        repeats = len(positive.unique()) < len(positive) or not weights[taken].all()
        if repeats or weights.equal(weights.round()):
            # Ties are likely. Integers add exactly, and have low digits to spare for the index.
            rounded = self._solve(self._as_integers(weights, k), k)
            lost, rounded_lost = (weights.index_fill(0, some, 0).sum() for some in (taken, rounded))
            taken = torch.where(rounded_lost <= lost * (1 + 1e-13), rounded, taken)
        return self.nodes[taken]

    def _solve(self, weights: Tensor, k: int) -> Tensor:
        """Run the dynamic program, and return the preorder positions of the chosen nodes."""
        tolls = [self._subtree_sums(weights)]  # the weight dropped by 1, 2, 4, ... jumps
        for jump in self.jumps[:-1]:
            tolls.append(tolls[-1] + tolls[-1][jump])
        lost = _padded(weights).flip(0).cumsum(0).flip(0)
        takes = weights.new_empty((k, self.n + 1), dtype=torch.bool)
        for j in range(k):
            lost = if_taken = _padded(lost[1:])
            for jump, toll in zip(self.jumps, tolls, strict=True):
                lost = torch.minimum(lost, lost.index_select(0, jump).add_(toll))
            torch.eq(lost, if_taken, out=takes[j])
        return self._trace(takes)

    def _trace(self, takes: Tensor) -> Tensor:
        """Follow the decisions from the first position, with all the nodes still to take."""
        positions = torch.arange(self.n + 1, device=takes.device)
        taken, start = [], positions[0]
        for j in reversed(range(len(takes))):
            # Jumps from `start` reach the later nodes whose parents lie before it.
            reached = (positions >= start) & (self.parent < start)
            taken.append((reached & takes[j]).view(torch.uint8).argmax())
            start = (taken[-1] + 1).clamp_(max=self.n)
        # If rounding ends the walk early, the first root takes the spare place.
        return torch.stack(taken) % self.n

    def _subtree_sums(self, weights: Tensor) -> Tensor:
        sums = _padded(weights)
        for ancestor in self.ancestors:
            sums = sums.index_add(0, ancestor, sums)
            sums[-1] = 0
        return sums

    def _as_integers(self, weights: Tensor, k: int) -> Tensor:
        """Weights rounded to as many digits as fit, then a bonus that falls with the index."""
        bonus = self.nodes.max() + 1 - self.nodes
        spare = (k * int(bonus.max())).bit_length()
        shift = min(60 - spare - math.frexp(float(weights.sum()))[1], 1000)
        return (weights * 2.0**shift).round().long() * 2**spare + bonus


def _padded(values: Tensor) -> Tensor:
    return torch.nn.functional.pad(values, (0, 1))


def _doublings(step: Tensor) -> list[Tensor]:
    """Pointer-doubling tables for 1, 2, 4, ... steps, until every position reaches the end."""
    steps = [step]
    while ((step := step[step]) < len(step) - 1).any():
        steps.append(step)
    return steps
