"""Whether a larger model fits better than any search among useless features could make it."""

import math

FALSE_POSITIVE_RATE = 1e-6  # the bound on the probability of a false positive, for normal errors
# the least share of the smaller model's RSS that the larger one must explain
MIN_EXPLAINED_SHARE = 0.5


def beats_chance(gain: float, rows: float, added: int, selected: int, candidates: int) -> bool:
    """Whether `added` columns, `selected` of `candidates` units, give a large, significant gain.

    `gain` is log(RSS before/RSS after), and `rows` the degrees of freedom before. The share that
    fixed useless columns explain has a beta distribution. Chernoff's tail bound, times the number
    of subsets, holds for the best subset, however the columns are correlated.
    """
    share, expected = -math.expm1(-max(gain, 0.0)), added / max(rows, 1.0)
    if not added or share <= max(MIN_EXPLAINED_SHARE, expected):
        return False
    divergence = expected * math.log(expected / share)
    divergence += (1 - expected) * (math.log1p(-expected) + gain)
    subsets = math.lgamma(candidates + 1) - math.lgamma(selected + 1)
    subsets -= math.lgamma(candidates - selected + 1)
    return subsets - rows * divergence / 2 < math.log(FALSE_POSITIVE_RATE)
