"""Enumeration of the maximal supports of a structured budget, when they are few."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, product

from torch import Tensor

Listing = list[tuple[int, ...]]


def group_supports(
    labels: Tensor, kept: Tensor | None, each: Tensor, groups: int | None, most: int
) -> Listing | None:
    """The supports of `groups` groups (or all) with `each[g]` entries each; None beyond `most`."""
    counted = each[labels] > 0 if kept is None else (each[labels] > 0) & ~kept.flatten()
    entries = counted.nonzero()[:, 0]
    present, sizes = labels[entries].unique(return_counts=True)
    taken = len(present) if groups is None else min(groups, len(present))
    if math.comb(len(present), taken) > most:
        return None
    counts = each[present].minimum(sizes).tolist()
    ways = list(map(math.comb, sizes.tolist(), counts))
    if sum(map(math.prod, combinations(ways, taken))) > most:
        return None
    members = entries[labels[entries].argsort(stable=True)].split(sizes.tolist()) if taken else ()
    choices = [list(combinations(own.tolist(), n)) for own, n in zip(members, counts, strict=False)]
    return [
        tuple(chain(*parts)) for some in combinations(choices, taken) for parts in product(*some)
    ]


def forest_supports(nodes: Sequence[int], ends: Sequence[int], k: int, most: int) -> Listing | None:
    """The rooted subtrees of k `nodes`, which are in preorder; None if there are over `most`.

    The descendants of the node at position i end before `ends[i]`.
    """
    k = min(k, len(nodes))

    def following(place: int, taken: int) -> Iterator[int]:
        """The positions from `place` on that can be taken next, and leave enough nodes."""
        while taken + len(nodes) - place >= k:
            yield place
            place = ends[place]

    # Count first, which is far quicker. Each partial subtree leads to at least one whole one.
    ways = Counter({0: 1})
    for taken in range(k):
        before, ways, total = ways, Counter[int](), 0
        for place, count in before.items():
            for chosen in following(place, taken):
                ways[chosen + 1] += count
                if (total := total + count) > most:
                    return None
    found: Listing = []
    pending: list[tuple[int, tuple[int, ...]]] = [(0, ())]
    while pending:
        place, some = pending.pop()
        if len(some) == k:
            found.append(some)
        else:
            pending += reversed([(i + 1, (*some, nodes[i])) for i in following(place, len(some))])
    return found if len(found) <= most else None
