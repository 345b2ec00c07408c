"""Elementwise work on many tensors, cut or joined into blocks of a size that suits the device.

On a CPU a large temporary costs several times the arithmetic, and one that fits in the cache costs
almost nothing. An accelerator wants few kernels, so its blocks hold many tensors. On both, the
temporaries have a bound that does not depend on the model.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter

import torch
from torch import Tensor

from torchsparse_opt.optim.budget import unflatten
from torchsparse_opt.runtime.torch_internals import (
    foreach_add_,
    foreach_copy_,
    foreach_div_,
    foreach_mul_,
    foreach_norm,
)

_HOST_BLOCK = 1 << 19  # entries; in smaller blocks the calls cost more than the cache saves
# Min and max entries; in between, a third of all entries. A tensor above the min is not joined:
# on an H100 joining halves a selection's time at 2.4 million entries, and adds to it at 4.2.
_DEVICE_BLOCKS = 3 << 20, 1 << 25
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def on_host(tensor: Tensor) -> bool:
    return tensor.is_cpu


def bits(tensor: Tensor) -> Tensor:
    """View a float tensor as integers, so that masking gives +0 even for NaN and negatives."""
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
        foreach_copy_(self.pieces(tensors), parts)

    @contextmanager
    def editing(self, tensors: Sequence[Tensor]) -> Iterator[Tensor]:
        """Yield the block's entries to edit in place, and write them back if they are a copy."""
        yield (entries := self.read(tensors))
        if self.joined:
            self.write(tensors, entries)

    def apply(
        self, foreach: Callable[..., object], entries: Tensor, numbers: Sequence[float]
    ) -> Tensor:
        """Change the entries by an in-place `_foreach` operation, with a number for each tensor."""
        foreach(self.parts(entries), [numbers[index] for index in self.indices])
        return entries

    def times(self, entries: Tensor, numbers: Sequence[float]) -> Tensor:
        """Multiply the `entries` from `read` by a number per tensor. The result is not a view."""
        if self.joined:
            return self.apply(foreach_mul_, entries, numbers)
        return entries * numbers[self.indices[0]]

    def affine(self, entries: Tensor, factors: Sequence[float], terms: Sequence[float]) -> Tensor:
        """Multiply the `entries` from `read` by a factor per tensor, and add a term per tensor."""
        if self.joined:
            return self.apply(foreach_add_, self.times(entries, factors), terms)
        (index,) = self.indices
        return torch.add(entries.new_full((), terms[index]), entries, alpha=factors[index])

    def write_quotient(
        self, tensors: Sequence[Tensor], entries: Tensor, numbers: Sequence[float]
    ) -> None:
        """Write the entries to the tensors, divided by a number per tensor."""
        if self.joined:
            self.write(tensors, entries)
            foreach_div_(self.pieces(tensors), [numbers[index] for index in self.indices])
        else:
            torch.div(entries, numbers[self.indices[0]], out=self.read(tensors))

    def sums(self, entries: Tensor) -> Sequence[Tensor]:
        """Each tensor's sum, if its entries are non-negative; otherwise it only detects NaN or inf.

        Joined blocks compute the L1 norm, which has a `_foreach` kernel.
        """
        if self.joined:
            return foreach_norm(self.parts(entries.float()), 1)
        return [entries.sum(dtype=torch.float32)]

    def sums_of_squares(self, entries: Tensor) -> Sequence[Tensor]:
        """For each tensor, the sum of its squared entries."""
        flat = entries.float().reshape(-1)
        return self.sums(flat.square()) if self.joined else [flat.dot(flat)]

    def masked_norms(self, entries: Tensor, mask: Tensor) -> Sequence[Tensor]:
        """For each tensor, the L1 norm of its entries in the mask."""
        return self.sums(mask.view(torch.uint8).to(entries.dtype).mul_(entries).abs_())

    def peaks(self, entries: Tensor) -> Sequence[Tensor]:
        """For each tensor, the largest magnitude among its entries."""
        parts = [x if x.numel() else x.new_zeros(1) for x in self.parts(entries)]
        if self.joined:
            return [peak.float() for peak in foreach_norm(parts, torch.inf)]
        least, most = parts[0].aminmax()  # on a CPU, many times faster than the norm
        return [most.maximum(-least).float()]

    def factors(self, masks: Sequence[Tensor]) -> Tensor:
        """The block's mask entries as uint8, by which a CPU multiplies several times faster."""
        return self.read(masks).view(torch.uint8)

    def restrict(self, tensors: Sequence[Tensor], masks: Sequence[Tensor]) -> None:
        """Zero the tensors off the masks."""
        pieces = list(map(bits, self.pieces(tensors)))
        if self.joined:  # `_foreach_mul_` is one kernel only if both lists have one dtype
            factors = list(map(torch.empty_like, pieces))
            foreach_copy_(factors, self.pieces(masks))
            foreach_mul_(pieces, factors)
        else:
            pieces[0].mul_(self.factors(masks))

    def parts(self, entries: Tensor) -> tuple[Tensor, ...]:
        """Split the `entries` from `read` into one piece per tensor."""
        return (
            entries.split([shape.numel() for shape in self.shapes]) if self.joined else (entries,)
        )


def blocks(tensors: Sequence[Tensor], *, light: bool = False) -> Iterator[Block]:
    """Blocks that cover the tensors in order; larger ones if `light` (only one temporary)."""
    for run in _runs(tensors):
        if on_host(tensors[run[0]]):
            room, joinable = _HOST_BLOCK, _HOST_BLOCK // 8
        else:
            joinable, most = _DEVICE_BLOCKS
            third = sum(tensors[index].numel() for index in run) // 3
            room = 2 * most if light else min(max(third, joinable), most)
        group: list[int] = []
        total = 0
        for index in run:
            size = tensors[index].numel()
            alone = size > joinable  # joining would cost more than the calls that it saves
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


def totals(
    tensors: Sequence[Tensor],
    sums: Callable[[Block], Sequence[Tensor]],
    combine: Callable[[Tensor, Tensor], Tensor] = torch.add,
) -> list[Tensor]:
    """For each tensor, `sums` reduced over its blocks by `combine`; empty if `sums` gives none."""
    found: dict[int, Tensor] = {}
    for block in blocks(tensors):
        for index, total in zip(block.indices, sums(block), strict=False):
            found[index] = combine(found[index], total) if index in found else total
    return list(found.values())


def checksums(tensors: Sequence[Tensor]) -> list[Tensor]:
    """For each tensor, a number that is finite if its entries are."""
    return totals(tensors, lambda block: block.sums(block.read(tensors)))


def occupancies(masks: Sequence[Tensor]) -> list[Tensor]:
    """For each mask, a number that is positive unless the mask is empty."""

    def sums(block: Block) -> Sequence[Tensor]:
        flags = block.factors(masks)
        return block.sums(flags if block.joined or not flags.numel() else flags.max())

    return totals(masks, sums)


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
