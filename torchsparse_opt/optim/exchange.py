"""One change of a budget's support: weak weights leave, and dropped ones may return."""

from collections.abc import Sequence

from torch import Tensor

from .budget import Budget
from .limits import confine
from .saliency import Moment, saliencies
from .selection import Allowance, select
from .shards import summed
from .track import Track


def exchange(
    budget: Budget,
    tracks: Sequence[Track],
    moments: Sequence[Moment | None],
    allowance: Allowance | None,
    returns: bool,
) -> bool:
    """Select the support anew and apply it. False if some weight or moment was not finite."""
    tested = [track for track in tracks if returns and track.returned is not None]
    for track, size in zip(tested, _returned_sizes(tested), strict=True):
        track.revise_trust(size)
        track.propose()
    if not returns:
        for track in tracks:
            track.restrict()
    scores, finite = saliencies(budget, tracks, moments, returns)
    _adopt(tracks, select(budget, scores, allowance), returns)
    for track in tracks:
        track.remember()
        track.restrict()
    confine(budget)
    for track, size in zip(tested, _returned_sizes(tested), strict=True):
        track.state["returned_size"] = size
    return finite


def _adopt(tracks: Sequence[Track], masks: Sequence[Tensor], returns: bool) -> None:
    """All leave before any return, so that an interrupt never finds the budget exceeded."""
    for track, mask in zip(tracks, masks, strict=True):
        if track.returned is not None:
            track.returned.bitwise_or_(~track.support).bitwise_and_(mask)
        track.support &= mask
    if returns:
        for track, mask in zip(tracks, masks, strict=True):
            track.support.copy_(mask)


def _returned_sizes(tracks: Sequence[Track]) -> list[float]:
    if not tracks:
        return []
    sizes = [track.returned_size() for track in tracks]
    return summed(sizes, [track.param for track in tracks]).tolist()
