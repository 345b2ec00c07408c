"""The k largest scores of a large model, without holding all the scores.

A sample brackets the k-th largest (Floyd and Rivest, 1975). One pass then marks what lies above the
bracket, and keeps only the few scores inside it.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.optim.budget import unflatten

from . import blocks
from .blocks import Block

_FEWEST = 1 << 16  # entries; a smaller sample gives too wide a bracket
_MOST_INSIDE = 1 / 4  # of the entries; beyond it, their indices outweigh all the scores


def streamed_top_masks(
    score: Callable[[Block], Tensor], tensors: Sequence[Tensor], k: int
) -> list[Tensor] | None:
    """`top_mask` of the non-negative scores laid end to end; None if sampling does not help."""
    size = sum(tensor.numel() for tensor in tensors)
    if size < _FEWEST or not 0 < k < size or len({tensor.device for tensor in tensors}) > 1:
        return None
    low, high = _bracket(score, tensors, size, k)
    mask = tensors[0].new_empty(size, dtype=torch.bool)
    places, inside, start, room = [], [], 0, _MOST_INSIDE * size
    for block in blocks.blocks(tensors):
        scores = score(block).reshape(-1)
        # A comparison that writes floats is vectorised on a CPU; one that writes bools is not.
        flags = torch.gt(scores, high, out=torch.empty_like(scores))
        above = mask[start : start + len(scores)].copy_(flags)
        near = torch.gt(scores, low, out=flags).bool().bitwise_xor_(above).nonzero().squeeze(1)
        if (room := room - len(near)) < 0:
            return None
        inside.append(scores[near])
        places.append(near.add_(start))
        start += len(scores)
    missing, candidates = k - int(mask.count_nonzero()), torch.cat(inside)
    if not 0 <= missing <= len(candidates):
        return None
    if blocks.on_host(mask):
        best = top_mask(candidates, missing)
    else:  # the same entries, with no sync
        best = candidates.argsort(descending=True, stable=True)[:missing]
    mask.index_fill_(0, torch.cat(places)[best], True)
    return unflatten(mask, [tensor.shape for tensor in tensors])


def _bracket(
    score: Callable[[Block], Tensor], tensors: Sequence[Tensor], size: int, k: int
) -> tuple[Tensor | float, Tensor | float]:
    """low < the k-th largest score ≤ high, unless that score is 0 or the sample is 4σ off."""
    stride = round(2 * size ** (1 / 3))
    sample = torch.cat([score(block) for block in blocks.sample_blocks(tensors, stride)])
    sample = sample.sort(descending=True).values
    rank = len(sample) * k / size
    margin = 4 * math.sqrt(rank * (1 - k / size)) + 4
    first, last = math.floor(rank - margin), math.ceil(rank + margin)
    low = sample[last] * (1 - 1e-6) if last < len(sample) else 0.0  # with its ties, unless zeros
    return low, sample[first] if first >= 0 else math.inf
