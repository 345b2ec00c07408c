"""Elementwise work on many tensors, cut or joined into blocks of a size that suits the device.

On a CPU a large temporary costs several times the arithmetic, and one that fits in the cache costs
almost nothing. An accelerator wants few kernels, so its blocks hold many tensors. On both, the
temporaries do not grow with the model.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import torch
from torch import Tensor

from torchsparse_opt.optim.budget import unflatten

_HOST_BLOCK, _DEVICE_BLOCK = 1 << 17, 1 << 24  # entries
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu


def bits(tensor: Tensor) -> Tensor:
    """A view as integers, of which NaN and negative numbers times zero also give exactly +0."""
    return tensor.view(_INTEGERS[tensor.element_size()])


@dataclass(frozen=True)
class Block:
    """Several consecutive tensors of one dtype and device, or some rows of one tensor.

    Its methods take a list of all the tensors, or any other list of the same shapes.
    """

    indices: Sequence[int]
    shapes: Sequence[torch.Size]
    cut: Callable[[Tensor], Tensor] | None = None  #: gives the block's part of a tensor

    @property
    def joined(self) -> bool:
        return len(self.indices) > 1

    def pieces(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        own = [tensors[index] for index in self.indices]
        return own if self.cut is None else list(map(self.cut, own))

    def read(self, tensors: Sequence[Tensor]) -> Tensor:
        """The block's entries as one tensor, which may be a view."""
        pieces = self.pieces(tensors)
        return torch.cat([piece.reshape(-1) for piece in pieces]) if self.joined else pieces[0]

    def write(self, tensors: Sequence[Tensor], entries: Tensor) -> None:
        parts = unflatten(entries, self.shapes) if self.joined else [entries]
        torch._foreach_copy_(self.pieces(tensors), parts)

    @contextmanager
    def editing(self, tensors: Sequence[Tensor]) -> Iterator[Tensor]:
        """The entries, to be changed in place."""
        yield (entries := self.read(tensors))
        if self.joined:
            self.write(tensors, entries)

    def apply(
        self, foreach: Callable[..., object], entries: Tensor, numbers: Sequence[float]
    ) -> Tensor:
        """Change the entries by an in-place `_foreach` operation, with a number for each tensor."""
        foreach(self._parts(entries), [numbers[index] for index in self.indices])
        return entries

    def times(self, entries: Tensor, numbers: Sequence[float]) -> Tensor:
        """What `read` gave, times a number for each tensor. The result is no view."""
        if self.joined:
            return self.apply(torch._foreach_mul_, entries, numbers)
        return entries * numbers[self.indices[0]]

    def sums(self, entries: Tensor) -> Sequence[Tensor]:
        """For each tensor, the sum of non-negative entries. For others it only shows NaN or inf."""
        if self.joined:
            return torch._foreach_norm(self._parts(entries.float()), 1)
        if entries.dtype == torch.bool:
            return [entries.count_nonzero().float()]
        return [entries.sum(dtype=torch.float32)]

    def restrict(self, tensors: Sequence[Tensor], masks: Sequence[Tensor]) -> None:
        """Zero the tensors off the masks."""
        pieces, factors = list(map(bits, self.pieces(tensors))), self.pieces(masks)
        if self.joined:  # `_foreach_mul_` is one kernel only if both lists have one dtype
            flags, factors = factors, list(map(torch.empty_like, pieces))
            torch._foreach_copy_(factors, flags)
        torch._foreach_mul_(pieces, factors)

    def _parts(self, entries: Tensor) -> tuple[Tensor, ...]:
        return (
            entries.split([shape.numel() for shape in self.shapes]) if self.joined else (entries,)
        )


def blocks(tensors: Sequence[Tensor], *, light: bool = False) -> Iterator[Block]:
    """Blocks that cover the tensors in order. `light` work, of one temporary, gets larger ones."""
    for run in _runs(tensors):
        host = on_host(tensors[run[0]])
        limit = _HOST_BLOCK if host else _DEVICE_BLOCK
        room = 4 * limit if light and not host else limit
        group: list[int] = []
        total = 0
        for index in run:
            size = tensors[index].numel()
            alone = 4 * size > limit  # joining would cost more than the calls that it saves
            if group and (alone or total + size > room):
                yield Block(group, [tensors[i].shape for i in group])
                group, total = [], 0
            if alone:
                yield from _by_rows(index, tensors[index], room)
            else:
                group.append(index)
                total += size
        if group:
            yield Block(group, [tensors[i].shape for i in group])


def sample_blocks(tensors: Sequence[Tensor], stride: int) -> Iterator[Block]:
    """Blocks of one entry in `stride` or so, which visit every column. They cannot be written."""
    while any(math.gcd(stride, tensor.numel()) > 1 for tensor in tensors if tensor.numel()):
        stride += 1
    for run in _runs(tensors):
        shapes = [torch.Size([math.ceil(tensors[index].numel() / stride)]) for index in run]
        yield Block(run, shapes, lambda tensor: tensor.reshape(-1)[::stride])


def totals(
    tensors: Sequence[Tensor], entries: Callable[[Block], Tensor] | None = None
) -> list[Tensor]:
    """`Block.sums` of each tensor, or of what `entries` computes on each of its blocks."""
    found: list[list[Tensor]] = [[] for _ in tensors]
    for block in blocks(tensors):
        sums = block.sums(block.read(tensors) if entries is None else entries(block))
        for index, total in zip(block.indices, sums, strict=True):
            found[index].append(total)
    return [some[0] if len(some) == 1 else torch.stack(some).sum() for some in found]


def restrict(tensors: Sequence[Tensor], masks: Sequence[Tensor]) -> None:
    """Zero each tensor off its mask."""
    for block in blocks(tensors, light=True):
        block.restrict(tensors, masks)


def _runs(tensors: Sequence[Tensor]) -> Iterator[list[int]]:
    kinds = [(tensor.device, tensor.dtype) for tensor in tensors]
    return (list(run) for _, run in groupby(range(len(kinds)), kinds.__getitem__))


def _by_rows(index: int, tensor: Tensor, limit: int) -> Iterator[Block]:
    rows = max(1, limit * len(tensor) // tensor.numel())
    for start in range(0, len(tensor), rows):
        shape = torch.Size([min(rows, len(tensor) - start), *tensor.shape[1:]])
        yield Block([index], [shape], itemgetter(slice(start, start + rows)))
