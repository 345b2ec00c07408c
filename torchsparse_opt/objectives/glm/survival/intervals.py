"""Sums over intervals, without the subtraction that would lose small terms beside large ones."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.runtime.modes import through_host


class Intervals:
    """The 0/1 matrix (size, n) whose column i covers the positions in [start[i], stop[i]).

    An interval that runs to the end is one running sum. Any other is cut at the highest power of
    two inside it, into the end of one aligned block and the beginning of the next (a disjoint
    sparse table). Beginnings are ends in a mirrored copy of the positions, so each block size takes
    one running sum, and a product costs O(n + size·log size).

    With `log`, values and results are logarithms.
    """

    def __init__(self, start: Tensor, stop: Tensor, size: int) -> None:
        self.n, self.size = len(start), size
        open_ended = ((start < stop) & (stop == size)).nonzero()[:, 0]
        inner = ((start < stop) & (stop < size)).nonzero()[:, 0]
        self.mirrored = len(inner) > 0
        half = 2 ** math.ceil(math.log2(size)) if self.mirrored else max(1, size)
        self.width = 2 * half if self.mirrored else half
        # For each block size, the columns with a piece of that size and where those pieces begin.
        self.pieces = [(half, open_ended, start[open_ended])]
        first, last = start[inner], stop[inner] - 1
        levels = _highest_bit((first ^ last).clamp(min=1))
        for level in levels.unique().tolist():
            ends, beginnings = levels == level, (levels == level) & (first < last)
            places = torch.cat([first[ends], self.width - 1 - last[beginnings]])
            self.pieces.append((2**level, torch.cat([inner[ends], inner[beginnings]]), places))

    def covering(self, values: Tensor, log: bool) -> Tensor:
        """At each position, the sum of `values` (..., n) over the intervals that cover it."""
        sums = None
        for block, columns, places in self.pieces:
            part = scatter_sum(take(values, columns), places, self.width, log)
            part = _running_sums(part, block, log)
            sums = part if sums is None else _add(sums, part, log)
        assert sums is not None
        if self.mirrored:
            sums = _add(sums, sums.flip(-1), log)
        return sums[..., : self.size]

    def within(self, values: Tensor, log: bool) -> Tensor:
        """For each interval, the sum of `values` (..., size) over its positions."""
        half = self.width // 2 if self.mirrored else self.width
        values = F.pad(values, (0, half - self.size), value=-math.inf if log else 0.0)
        backwards = torch.cat([values, values.flip(-1)], -1) if self.mirrored else values.flip(-1)
        parts = [
            take(_running_sums(backwards, block, log), self.width - 1 - places)
            for block, _, places in self.pieces
        ]
        columns = torch.cat([columns for _, columns, _ in self.pieces])
        return scatter_sum(torch.cat(parts, -1), columns, self.n, log)


def take(values: Tensor, places: Tensor) -> Tensor:
    """values[..., places]."""
    return values.gather(-1, places.expand(*values.shape[:-1], -1))


def scatter_sum(values: Tensor, places: Tensor, size: int, log: bool) -> Tensor:
    """The sum of the `values` that go to each of `size` positions, along the last dimension."""
    zeros, places = values.new_zeros(*values.shape[:-1], size), places.expand_as(values)
    if not log:
        return zeros.scatter_add_(-1, places, values)
    top = zeros.scatter_reduce(-1, places, values, "amax", include_self=False).nan_to_num_(0, 0, 0)
    return zeros.scatter_add_(-1, places, (values - top.gather(-1, places)).exp()).log_().add_(top)


def _running_sums(values: Tensor, block: int, log: bool) -> Tensor:
    blocks = values.unflatten(-1, (-1, block))
    return (blocks.logcumsumexp(-1) if log else blocks.cumsum(-1)).flatten(-2)


def _add(a: Tensor, b: Tensor, log: bool) -> Tensor:
    return a.logaddexp(b) if log else a + b


@through_host
def _highest_bit(numbers: Tensor) -> Tensor:
    return numbers.double().frexp().exponent - 1
