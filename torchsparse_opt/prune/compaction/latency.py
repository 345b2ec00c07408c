"""Estimates of a layer's latency in each layout. Unlike timings, they are reproducible.

Only their ratios are used. A layout must win by `MIN_SPEEDUP`, since machines differ.
"""

from typing import NamedTuple

from torch import Tensor

from .modules import TILE_ROWS

MIN_SPEEDUP = 1.15


class Rates(NamedTuple):
    """The time of basic operations on a kind of device, in nanoseconds."""

    call: float  #: to launch an operator
    load: float  #: to read a byte of a dense weight
    multiply: float  #: for one multiply-add of a dense product
    move: float  #: to gather or transpose one entry of an activation


CPU = Rates(call=10_000, load=0.025, multiply=0.02, move=1.2)  # measured on one x86 core
GPU = Rates(call=10_000, load=4e-4, multiply=2.5e-6, move=1e-3)  # an H100's, in half precision

# Nanoseconds of `embedding_bag` on that core: per tile, per non-zero and tile, per multiply-add.
_TILE_NS, _NONZERO_NS, _SPARSE_MULTIPLY_NS = 50_000, 1.6, 0.035


def dense(weight: Tensor, rows: int) -> float:
    """The time of a Linear on this many rows, or of a convolution at this many positions."""
    rates = _rates(weight)
    return rates.call + weight.nbytes * rates.load + rows * weight.numel() * rates.multiply


def gathered(weight: Tensor, inputs: int, rows: int) -> float:
    """The time of a dense layer plus that of gathering `inputs` entries for each row."""
    rates = _rates(weight)
    return rates.call + rows * inputs * rates.move + dense(weight, rows)


def compressed_rows(weight: Tensor, nonzeros: int, rows: int) -> float:
    """The time of a `SparseLinear` on a CPU."""
    tiles = -(-rows // TILE_ROWS)
    each_row = nonzeros * _SPARSE_MULTIPLY_NS + sum(weight.shape) * CPU.move
    return tiles * (_TILE_NS + nonzeros * _NONZERO_NS) + rows * each_row


def alignment(weight: Tensor, width: int, live: float) -> int:
    """The multiple to which a dimension of this weight must stay aligned, for its fast kernel.

    A narrow convolution whose `live` share is small is quicker even without that kernel.
    """
    if weight.is_cuda and weight.itemsize == 2:
        multiple = 8  # tensor cores
    else:
        needs_blocks = width >= 32 or (width >= 16 and live > 2 / 3)
        multiple = 4 if weight.ndim > 2 and needs_blocks else 1  # blocks of channels
    return 1 if width % multiple else multiple


def _rates(weight: Tensor) -> Rates:
    return CPU if weight.is_cpu else GPU
