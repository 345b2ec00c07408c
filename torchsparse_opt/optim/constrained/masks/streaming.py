"""The k largest scores of a large model, without holding all the scores.

A sample brackets the k-th largest (Floyd and Rivest, 1975). One pass then marks what lies above the
bracket, and keeps only the few scores inside it.
"""

import math
from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.optim.budget import unflatten

from . import blocks
from .blocks import Block

_FEWEST = 1 << 16  # entries; a smaller sample gives too wide a bracket
_MARGIN = 1.5  # room for more scores inside the bracket than the sample suggests
_MOST_INSIDE = 1 / 4  # of the entries; beyond it, their indices outweigh all the scores


def streamed_top_masks(
    score: Callable[[Block], Tensor], tensors: Sequence[Tensor], k: int
) -> list[Tensor] | None:
    """`top_mask` of the non-negative scores laid end to end; None if sampling does not help."""
    size = sum(tensor.numel() for tensor in tensors)
    if size < _FEWEST or not 0 < k < size or len({tensor.device for tensor in tensors}) > 1:
        return None
    low, high, share = _bracket(score, tensors, size, k)
    mask = tensors[0].new_empty(size, dtype=torch.bool)
    kind = _HostBuffer if blocks.on_host(mask) else _DeviceBuffer
    inside, start = kind(low.new_full((round(_MARGIN * share * size),), -1), size), 0
    for block in blocks.blocks(tensors):
        if not len(scores := score(block).reshape(-1)):
            continue
        # A comparison that writes floats is vectorised on a CPU; one that writes bools is not.
        flags = torch.gt(scores, high, out=torch.empty_like(scores))
        above = mask[start : start + len(scores)].copy_(flags)
        inside.append(scores, torch.gt(scores, low, out=flags).bool().bitwise_xor_(above), start)
        start += len(scores)
        del scores, flags  # before the next block's are made
    taken, found = torch.stack([mask.count_nonzero(), inside.count]).tolist()
    if not 0 <= k - taken <= found <= len(inside.scores):
        return None
    mask.index_fill_(0, inside.best(k - taken), True)
    return unflatten(mask, [tensor.shape for tensor in tensors])


class _HostBuffer:
    """The scores inside the bracket, and their places. `count` goes on when they no longer fit.

    A list of small tensors instead would fragment the heap between the blocks.
    """

    def __init__(self, scores: Tensor, size: int) -> None:
        self.scores, self.places = scores, torch.empty_like(scores, dtype=torch.long)
        self.count, self.size = self.places.new_zeros(()), size

    def append(self, scores: Tensor, flags: Tensor, start: int) -> None:
        places, first = _rare_places(flags), int(self.count)
        last = first + len(places)
        if len(self.scores) < last <= _MOST_INSIDE * self.size:  # many scores are equal
            self.scores = torch.cat([self.scores, self.scores.new_empty(last)])
            self.places = torch.cat([self.places, self.places.new_empty(last)])
        if last <= len(self.scores):
            torch.index_select(scores, 0, places, out=self.scores[first:last])
            torch.add(places, start, out=self.places[first:last])
        self.count += len(places)

    def best(self, k: int) -> Tensor:
        """The places of the k largest scores."""
        count = int(self.count)
        return self.places[:count][top_mask(self.scores[:count], k)]


class _DeviceBuffer(_HostBuffer):
    """The same with no sync, and so at a fixed size. Free slots hold a negative score."""

    def append(self, scores: Tensor, flags: Tensor, start: int) -> None:
        ranks = flags.cumsum(0, dtype=torch.int32)
        wanted = torch.arange(1, len(self.scores) + 1, device=scores.device).sub_(self.count)
        places = torch.searchsorted(ranks, wanted.int())
        ours = (wanted > 0) & (places < len(scores))
        self.scores = scores[places.clamp_(max=len(scores) - 1)].where(ours, self.scores)
        self.places = places.add_(start).where(ours, self.places)
        self.count += ranks[-1]

    def best(self, k: int) -> Tensor:
        return self.places[self.scores.argsort(descending=True, stable=True)[:k]]


def _rare_places(flags: Tensor) -> Tensor:
    """`nonzero` of mostly false flags, which a CPU scans in half the time as words of eight."""
    words = F.pad(flags, (0, -len(flags) % 8)).view(torch.int64)
    used = words.nonzero().squeeze(1)
    within = words.index_select(0, used).view(torch.bool).nonzero().squeeze(1)
    return used.index_select(0, within >> 3).mul_(8).add_(within & 7)


def _bracket(
    score: Callable[[Block], Tensor], tensors: Sequence[Tensor], size: int, k: int
) -> tuple[Tensor, Tensor, float]:
    """Two scores, and the share of all the scores that is expected between them.

    low < the k-th largest score ≤ high, unless that score is 0 or the sample is 4σ off.
    """
    stride = round(size ** (1 / 3) / 2)
    sample = torch.cat([score(block) for block in blocks.sample_blocks(tensors, stride)])
    rank = len(sample) * (1 - k / size)
    margin = 4 * math.sqrt(rank * k / size) + 4
    first, last = math.floor(rank - margin), math.ceil(rank + margin)
    low = sample.kthvalue(first).values if first >= 1 else sample.new_zeros(())
    high = sample.kthvalue(last).values if last <= len(sample) else sample.new_full((), math.inf)
    return low * (1 - 1e-6), high, 2 * margin / len(sample)  # so that ties with `low` are inside
