"""Compact encodings of which entries of a flat tensor are stored: bitmask, N:M and gaps."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

GAP_BITS = (2, 4, 8)  # no more, so that a byte stands for at most 255 entries
NM_RUN_LENGTHS = (4, 8, 16, 32)


class Layout(NamedTuple):
    """An index encoding: its name, and its parameters (the bits per gap, or N and M)."""

    name: str
    numbers: tuple[int, ...] = ()


def smallest(support: Tensor, itemsize: int) -> tuple[Layout, int]:
    """The smallest layout for a flat mask of values of `itemsize` bytes, and its size in bytes."""
    size, count = len(support), int(support.count_nonzero())
    sizes = {Layout("dense"): size * itemsize}
    if count < size:
        for m in (m for m in NM_RUN_LENGTHS if not size % m):
            n = max(1, int(support.view(-1, m).sum(1, dtype=torch.uint8).max()))
            stored = n * size // m
            sizes[Layout("n:m", (n, m))] = stored * itemsize + _bytes(stored, _bits_below(m))
        sizes[Layout("bitmask")] = count * itemsize + _bytes(size, 1)
        gaps = _gaps(support)
        for bits in GAP_BITS:
            symbols = int((gaps // (2**bits - 1)).sum()) + len(gaps)
            sizes[Layout("gaps", (bits,))] = count * itemsize + _bytes(symbols, bits)
    return min(sizes.items(), key=lambda item: item[1])


def encode(support: Tensor, layout: Layout) -> Tensor:
    """Encode a flat mask as bytes. Under N:M, runs with fewer than N entries also store others."""
    if layout.name == "bitmask":
        return pack_bits(support, 1)
    if layout.name == "n:m":
        n, m = layout.numbers
        places = (~support).view(-1, m).to(torch.uint8).argsort(dim=1, stable=True)[:, :n]
        return pack_bits(places.flatten(), _bits_below(m))
    (bits,), gaps = layout.numbers, _gaps(support)
    skip = 2**bits - 1
    ends = (gaps // skip + 1).cumsum(0)
    symbols = gaps.new_full((8 * _bytes(int(ends[-1]), bits) // bits,), skip, dtype=torch.uint8)
    return pack_bits(symbols.index_put_((ends - 1,), (gaps % skip).to(symbols)), bits)


def decode(index: Tensor, layout: Layout, size: int) -> Tensor:
    """The positions of the stored values. The index has to account for all `size` entries."""
    if layout.name == "bitmask":
        return unpack_bits(index, 1, size).nonzero()[:, 0]
    if layout.name == "n:m" and layout.numbers[1] in NM_RUN_LENGTHS and layout.numbers[0] > 0:
        n, m = layout.numbers
        places = unpack_bits(index, _bits_below(m), n * size // m).view(size // m, n)
        return (places + torch.arange(0, size, m, device=index.device)[:, None]).flatten()
    if layout.name != "gaps" or layout.numbers[0] not in GAP_BITS:
        raise ValueError(f"there is no layout {layout.name!r} with the numbers {layout.numbers}")
    (bits,) = layout.numbers
    symbols = unpack_bits(index, bits, 8 * len(index) // bits)
    stores = symbols != 2**bits - 1
    positions = (symbols + stores).cumsum(0)[stores] - 1
    if int(positions[-1]) != size:
        raise ValueError(f"its index covers {int(positions[-1])} entries, and its shape has {size}")
    return positions[:-1]


def pack_bits(symbols: Tensor, bits: int) -> Tensor:
    """Pack integers of `bits` bits each into bytes, least significant bit first."""
    shifts = torch.arange(8, dtype=torch.uint8, device=symbols.device)
    stream = (symbols.to(torch.uint8)[:, None] >> shifts[:bits]).bitwise_and_(1).flatten()
    return (F.pad(stream, (0, -len(stream) % 8)).view(-1, 8) << shifts).sum(1, dtype=torch.uint8)


def unpack_bits(data: Tensor, bits: int, count: int) -> Tensor:
    if data.dtype != torch.uint8 or data.shape != (_bytes(count, bits),):
        raise ValueError(f"{data.nbytes} bytes do not hold {count} numbers of {bits} bits")
    shifts = torch.arange(8, dtype=torch.uint8, device=data.device)
    stream = (data[:, None] >> shifts).bitwise_and_(1).flatten()[: count * bits]
    return (stream.view(count, bits) << shifts[:bits]).sum(1, dtype=torch.uint8)


def _gaps(support: Tensor) -> Tensor:
    """The number of zeros before each stored entry, and after the last."""
    return F.pad(support.to(torch.uint8), (1, 1), value=1).nonzero()[:, 0].diff() - 1


def _bytes(count: int, bits: int) -> int:
    return -(-count * bits // 8)


def _bits_below(m: int) -> int:
    return (m - 1).bit_length()
