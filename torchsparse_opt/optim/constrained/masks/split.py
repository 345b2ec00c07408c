"""Splitting a shared budget among tensors whose scores are on different scales (LAMP).

A norm layer makes the loss invariant to the scale of the weights before it, so raw scores can give
one layer everything. LAMP (Lee et al., 2021) divides each score by the sum of those in its tensor
that are no smaller. That keeps their order within a tensor, so it only decides each tensor's count.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .histograms import bin_centres
from .saliency import MAX_SCORE

# A tensor's count matches that of exact LAMP to within one part in this many.
LAMP_RESOLUTION = 20


def guarded_counts(histograms: Tensor, room: int, floors: Sequence[int]) -> list[int]:
    """Each tensor's count by scores that are costs in the loss; at least half its LAMP count.

    Such costs hold only for small changes. Alone, they can cut a layer down to a bottleneck.
    """
    halves = (count // 2 for count in fair_counts(histograms, room, floors))
    return fair_counts(histograms, room, list(map(max, floors, halves)), comparable=True)


def fair_counts(
    histograms: Tensor,
    room: int,
    floors: Sequence[int],
    costs: Sequence[int] | None = None,
    comparable: bool = False,
) -> list[int]:
    """How many units each tensor keeps, by LAMP on its score histogram, of a total cost of `room`.

    Args:
        floors: Each tensor's minimum count, as far as it has positive scores.
        costs: The cost of one unit of each tensor; by default 1.
        comparable: Whether the scores are on one scale already, and are ranked without LAMP.
    """
    bins = histograms.any(0).nonzero()[:, 0].flip(0)  # the best first
    counts, scores = histograms[:, bins], bin_centres()[bins].masked_fill_(bins == 0, 0)
    cost, forced = counts.new_tensor(costs or [1] * len(counts)), scores > MAX_SCORE / 2
    first = torch.minimum(counts.new_tensor(floors), counts[:, bins > 0].sum(1))
    sizes = scores.masked_fill(forced, 0)
    ends, masses = counts.cumsum(1), (counts * sizes).cumsum(1)
    counts = (ends - first[:, None]).clamp_(min=0).minimum(counts)

    # Units are taken in runs: a bin, or a part of one if it holds much of what its tensor keeps.
    pieces = torch.minimum(counts, -(-counts * LAMP_RESOLUTION // ends.clamp(min=1)))
    places, owners = pieces.T.nonzero(as_tuple=True)  # so that ties go to the larger raw score
    repeats = pieces[owners, places]
    places, owners, lasts, repeats = (
        x.repeat_interleave(repeats) for x in (places, owners, repeats.cumsum(0), repeats)
    )
    later, held = lasts - lasts.new_ones(len(lasts)).cumsum(0), counts[owners, places]
    after = held * later // repeats  # the units of its bin that follow a run
    lengths, size = held * (later + 1) // repeats - after, sizes[places]
    mass = masses[owners, places] - (after + (lengths - 1) / 2) * size  # up to a run's middle
    lamp = (
        ((size if comparable else size / mass) / cost[owners])
        .nan_to_num_(0)
        .masked_fill_(forced[places], torch.inf)
    )

    order = lamp.argsort(descending=True, stable=True)
    owners, spent = owners[order], (lengths * cost[owners])[order]
    left = room - (first * cost).sum() - (spent.cumsum(0) - spent)
    return first.index_add_(0, owners, left.clamp_(min=0).minimum(spent) // cost[owners]).tolist()
