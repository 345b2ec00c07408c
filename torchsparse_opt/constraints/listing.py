"""Enumeration of the maximal supports of a structured budget, when they are few."""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice, product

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

    def subtrees() -> Iterator[tuple[int, ...]]:
        pending: list[tuple[int, tuple[int, ...]]] = [(0, ())]
        while pending:
            place, taken = pending.pop()
            if len(taken) == min(k, len(nodes)):
                yield taken
            elif len(taken) + len(nodes) - place >= min(k, len(nodes)):
                pending += (ends[place], taken), (place + 1, (*taken, nodes[place]))

    found = list(islice(subtrees(), most + 1))
    return found if len(found) <= most else None
