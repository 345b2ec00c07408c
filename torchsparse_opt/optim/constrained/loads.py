"""Telling weights that were loaded in mid-run from ones that were only perturbed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.linalg.counting import count_nonzero
from torchsparse_opt.optim.shards import summed

from .masks.state import MaskStates

NOISE = 0.1  # of the kept weights' root mean square: what fills all the zeros with less is noise
FEW = 0.1  # the share of a support, or of the rest, that may differ by chance or by a clamp


def are_other_weights(
    states: MaskStates, nonzeros: Sequence[Tensor], frozen: bool, by_user: bool
) -> bool:
    """Whether tensors that something else has written should get supports of their own.

    Args:
        frozen: The supports are fixed, so zeros that appear on them are not taken to be meant.
        by_user: By `freeze()` or `finish()`. Dense weights then go on them, as in rewinding.
    """
    triples = zip(states.values, states.supports, nonzeros, strict=True)
    sums = summed([_sums(*triple) for triple in triples], states.params).sum(0).tolist()
    kept, dropped, held, strays, inside, outside = sums
    if not strays:
        return not frozen and held < (1 - FEW) * kept
    if strays < (1 - FEW) * dropped or held < (1 - FEW) * kept:
        return True
    return not by_user and outside * kept > NOISE**2 * inside * dropped


def _sums(value: Tensor, support: Tensor, nonzeros: Tensor) -> Tensor:
    """On and off the support: the entries, the non-zeros, and their sums of squares."""
    counts = map(count_nonzero, (support, ~support, nonzeros & support, nonzeros & ~support))
    squares = (value.masked_fill(mask, 0).float().square().sum() for mask in (~support, support))
    return torch.stack([x.float() for x in (*counts, *squares)])
