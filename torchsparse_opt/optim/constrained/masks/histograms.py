"""Top-k selection from histograms of the scores, without holding all the scores in memory.

The bits of non-negative floats order as integers do, so their leading bits index bins of equal
relative width. One pass counts them. A second marks the bins that are kept whole, and stores only
the scores of the bin at the threshold. Counts are exact, so all ranks and devices agree on them.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.optim.shards import is_sharded, local, summed, top_masks
from torchsparse_opt.runtime.torch_internals import foreach_add_

from . import blocks
from .blocks import Block, bits

BIN_SHIFT = 19  # leaves the exponent and four more bits, so a bin is about 4% wide
BINS = 1 << 31 - BIN_SHIFT
MAX_COPIES = 128  # of a histogram, while an accelerator counts

#: The scores of a block of this rank's parts of the tensors: non-negative, and not NaN.
Score = Callable[[Block], Tensor]


@cache
def bin_centres() -> Tensor:
    """The score in the middle of each bin; infinite for the bins of inf and NaN."""
    middles = (torch.arange(BINS, dtype=torch.int32, device="cpu") << BIN_SHIFT) + (
        1 << BIN_SHIFT - 1
    )
    return middles.view(torch.float32).double().nan_to_num_(torch.inf)


def histograms(score: Score, tensors: Sequence[Tensor]) -> Tensor:
    """How many scores of each whole tensor lie in each bin: (tensors, BINS), on the host."""
    offsets = [index * BINS for index in range(len(tensors))]

    def count(block: Block) -> Sequence[Tensor]:
        keys, size = _keys(score(block)), len(block.indices) * BINS
        if block.joined:
            block.apply(foreach_add_, keys, offsets).sub_(offsets[block.indices[0]])
        return _bincount(keys, size).split(BINS)

    return summed(blocks.totals(list(map(local, tensors)), count), tensors).cpu()


def top_k_per_tensor(
    score: Score, tensors: Sequence[Tensor], counted: Tensor, counts: Sequence[int]
) -> list[Tensor]:
    """This rank's part of `top_mask` of each tensor's scores, given their `histograms`."""
    values, wanted = list(map(local, tensors)), counted.new_tensor(counts)[:, None]
    above = counted.sum(1, keepdim=True) - counted.cumsum(1)
    # Bins above `cuts` are kept whole; of the bin `cuts` itself, `rests` entries are kept.
    cuts = (above > wanted).sum(1, keepdim=True)
    rests = (wanted - above.gather(1, cuts))[:, 0].tolist()
    terms = (-cuts[:, 0]).tolist()
    masks = [value.new_empty(value.shape, dtype=torch.bool) for value in values]
    edges: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    starts: dict[int, int] = defaultdict(int)
    for block in blocks.blocks(values):
        scores = score(block)
        distances = block.apply(foreach_add_, _keys(scores), terms)
        block.write(masks, (distances > 0).view(scores.shape))
        parts = block.parts(scores.reshape(-1)), block.parts(distances)
        for index, own, distance in zip(block.indices, *parts, strict=True):
            if rests[index]:
                places = (distance == 0).nonzero()[:, 0]
                edges[index].append((own[places], places.add_(starts[index])))
            starts[index] += len(own)
        del scores, distances, parts, own, distance  # before the next block's are made
    for index, found in edges.items():
        scores, places = map(torch.cat, zip(*found, strict=True))
        _add_best(masks[index], tensors[index], scores, places, rests[index])
    return masks


def _keys(scores: Tensor) -> Tensor:
    return (bits(scores.float()).reshape(-1) >> BIN_SHIFT).bitwise_and_(BINS - 1)


def _bincount(keys: Tensor, size: int) -> Tensor:
    """`keys.bincount`, without its wait for the device. It overwrites the keys.

    Most scores fall into a few bins, and a GPU's threads take turns at each. So neighbouring keys
    are counted in different copies of the histogram.
    """
    if blocks.on_host(keys):
        return keys.bincount(minlength=size)
    copies = max(1, min(MAX_COPIES, len(keys) // size))
    starts = torch.arange(0, copies * size, size, dtype=keys.dtype, device=keys.device)
    keys[len(keys) % copies :].view(-1, copies).add_(starts)
    ones = keys.new_ones(()).expand(len(keys))
    return keys.new_zeros(copies * size).index_add_(0, keys, ones).view(copies, size).sum(0)


def _add_best(mask: Tensor, like: Tensor, scores: Tensor, places: Tensor, count: int) -> None:
    """Add to this rank's `mask` the best `count` of all the ranks' scores at `places`."""
    if not is_sharded(like):
        mask.view(-1).index_copy_(0, places, top_mask(scores, count))
        return
    raised = (bits(scores) + 1).view(scores.dtype)  # so that a zero outranks the other places
    spread = scores.new_zeros(mask.numel()).index_copy_(0, places, raised).view(mask.shape)
    mask |= top_masks([spread], [like], count)[0]
