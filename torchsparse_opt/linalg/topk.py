"""Exact selection of the k largest scores, with ties to the lowest index."""

import math

import torch
from torch import Tensor

from .counting import count_nonzero
from .sampling import evenly_spread

_MAX_SORTED_ENTRIES = 512  # entries; below this the number of operations matters, not their FLOPs
_MAX_PAIRWISE_WIDTH = 16  # rows up to this width are ranked by comparing every pair
_MIN_SAMPLED_WIDTH = 1 << 16  # rows from this width on are bracketed from a sample


def top_mask(scores: Tensor, k: int) -> Tensor:
    """Mark the `k` largest scores along the last dimension.

    Every row of the mask has exactly min(k, width) entries set. Ties go to the lowest index, on
    any device and thread count. NaN ranks as +inf, so that selection never hides it.
    """
    width = scores.shape[-1] if scores.ndim else 1
    if k <= 0 or k >= width or scores.numel() == 0:
        return torch.full_like(scores, k > 0, dtype=torch.bool)
    if scores.requires_grad:
        scores = scores.detach()
    if scores.numel() == width >= _MIN_SAMPLED_WIDTH and scores.is_floating_point():
        mask = _by_bracket(scores.reshape(-1), k)
        if mask is not None:
            return mask.view(scores.shape)
    scores = _without_nan(scores)
    if scores.numel() <= (_MAX_SORTED_ENTRIES if scores.is_cpu else _MIN_SAMPLED_WIDTH):
        return _by_sorting(scores, k)
    return _by_pairs(scores, k) if width <= _MAX_PAIRWISE_WIDTH else _by_threshold(scores, k)


def masked_median(values: Tensor, mask: Tensor) -> Tensor:
    """The lower median of the values in the mask, of shape (1,), without waiting for the device."""
    ranked = values.masked_fill(~mask, math.inf).flatten().sort().values
    return ranked.gather(0, ((mask.sum() - 1) // 2).clamp_(min=0)[None])


def _kth_smallest(values: Tensor, k: int) -> Tensor:
    """The k-th smallest value. CUDA's `kthvalue` uses one block and may refuse determinism."""
    if 2 * k <= len(values):
        return values.topk(k, largest=False, sorted=False).values.amax()
    return values.topk(len(values) + 1 - k, sorted=False).values.amin()


def _without_nan(scores: Tensor) -> Tensor:
    if scores.dtype == torch.bool:
        return scores.to(torch.uint8)
    return scores.nan_to_num(math.inf, math.inf, -math.inf)


def _by_sorting(scores: Tensor, k: int) -> Tensor:
    order = scores.argsort(dim=-1, descending=True, stable=True)
    return torch.zeros_like(scores, dtype=torch.bool).scatter_(-1, order[..., :k], True)


def _by_pairs(scores: Tensor, k: int) -> Tensor:
    """The top-k mask by counting the entries that beat each entry, in all rows at once."""
    columns = scores.movedim(-1, 0).contiguous()
    beaten = torch.zeros_like(columns, dtype=torch.uint8)
    for gap in range(1, len(columns)):
        earlier_wins = (columns[:-gap] >= columns[gap:]).view(torch.uint8)
        beaten[gap:] += earlier_wins
        beaten[:-gap] += earlier_wins ^ 1
    return (beaten < k).movedim(0, -1).contiguous()


def _by_threshold(scores: Tensor, k: int) -> Tensor:
    """The top-k mask: all above the k-th value, and as many of its first ties as fit."""
    best = scores.topk(k, sorted=False).values
    threshold = best.amin(-1, keepdim=True)
    room = (best == threshold).sum(-1, keepdim=True)
    tied = scores == threshold
    ranks = tied.cumsum(-1, dtype=torch.int32 if scores.shape[-1] < 2**31 else torch.int64)
    return (scores > threshold) | (tied & (ranks <= room))


def _by_bracket(scores: Tensor, k: int) -> Tensor | None:
    """The top-k mask by selecting among the scores near the k-th; None if the sample misled."""
    low, high = _bracket(scores, k)
    mask = (scores <= high).logical_not_()  # unlike `>`, this is true of NaN
    room = k - int(count_nonzero(mask))
    if room < 0:
        return None
    near = (scores > low).logical_and_(~mask).nonzero().squeeze(1)
    if 2 * len(near) > len(scores):
        return None
    mask[near] = top_mask(scores[near], room)
    room -= len(near)
    if room > 0:  # the k-th value may be one that repeats very often, such as zero
        tied = (scores[: 8 * room] == low).nonzero().squeeze(1)
        if len(tied) < room:
            tied = (scores == low).nonzero().squeeze(1)
        if len(tied) < room:
            return None
        mask[tied[:room]] = True
    return mask


def _bracket(scores: Tensor, k: int) -> tuple[Tensor | float, Tensor | float]:
    """Two values between which the k-th largest lies, unless the sample is 4σ off."""
    size = len(scores)
    draws = int(size ** (2 / 3) / 2)
    places = evenly_spread(draws, size, scores.device)
    largest = torch.finfo(scores.dtype).max
    sample = scores[places].nan_to_num(largest, largest, -math.inf)
    rank = draws * (1 - k / size)
    margin = 4 * math.sqrt(rank * k / size) + 4
    below, above = int(rank - margin), int(rank + margin) + 1
    low = _kth_smallest(sample, below) if below >= 1 else -math.inf
    high = _kth_smallest(sample, above) if above <= draws else largest
    return low, high
