"""Distinguishing weights that were loaded in mid-run from ones that were only perturbed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.linalg.counting import count_nonzero
from torchsparse_opt.optim.shards import summed

from .masks.state import MaskStates

# Values that fill all the zeros are noise if their RMS is below this fraction of the kept weights'.
MAX_NOISE_RATIO = 0.1
# The fraction of a support, or of its complement, that may differ by chance or by a clamp.
MAX_MISMATCH = 0.1


def were_reloaded(
    states: MaskStates, nonzeros: Sequence[Tensor], frozen: bool, by_user: bool
) -> bool:
    """Whether tensors that something else has written should get supports of their own.

    Args:
        frozen: Whether the supports are fixed. New zeros on them are then taken as accidental.
        by_user: Whether `freeze()` or `finish()` fixed them. Dense weights are then masked by the
            old supports, as in weight rewinding.
    """
    triples = zip(states.values, states.supports, nonzeros, strict=True)
    sums = summed([_sums(*triple) for triple in triples], states.params).sum(0).tolist()
    kept, dropped, held, strays, inside, outside = sums
    if not strays:
        return not frozen and held < (1 - MAX_MISMATCH) * kept
    if strays < (1 - MAX_MISMATCH) * dropped or held < (1 - MAX_MISMATCH) * kept:
        return True
    return not by_user and outside * kept > MAX_NOISE_RATIO**2 * inside * dropped


def _sums(value: Tensor, support: Tensor, nonzeros: Tensor) -> Tensor:
    """The counts of entries and of non-zeros, and the sums of squares, on and off the support."""
    counts = map(count_nonzero, (support, ~support, nonzeros & support, nonzeros & ~support))
    squares = (value.masked_fill(mask, 0).float().square().sum() for mask in (~support, support))
    return torch.stack([x.float() for x in (*counts, *squares)])
