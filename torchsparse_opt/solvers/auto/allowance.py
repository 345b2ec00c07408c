"""The cost limit of a search from a local optimum, at an effort of 1."""

import torch

from torchsparse_opt.solvers.classic.steps.units import moves_groups, unit_limit
from torchsparse_opt.solvers.flops import ENTRY_FLOPS

from .constants import (
    CLOSE_SWAP_RATIO,
    DEFAULT_GAIN,
    FEW_ROWS_PER_COEF,
    HEAVY_TAIL_GAIN,
    MAX_IDLE_CYCLES,
    MAX_IDLE_FORWARD_CYCLES,
    MAX_SEARCH_FLOPS,
    MAX_SEARCH_PASSES,
    MAX_WORKING_SET,
    NEAR_DUPLICATE_SIN2,
    ROUND_FLOPS,
    SWAP_LEVELS,
)
from .local import LocalModel
from .supports import SupportBatch


def estimate_gain(local: LocalModel, start: SupportBatch) -> float:
    """The expected gain of a search from this local optimum, as a rough share of the loss, up to 1.

    If all columns were orthogonal, a support that no swap improves would be the best. So the gain
    that may be hidden is an inactive variable's gain times its R² on the support. That counts once
    for each active variable whose best swap nearly pays, up to as many as two cycles can swap, and
    less if no swap comes close. Gains are shares of the loss, or of its decrease so far if that
    is smaller.
    """
    space, k = start.space, start.units.shape[1]
    nonsmooth = local.curvature[1]  # one subgradient may then show no gain where there is some
    if k == space.null or not (nonsmooth or start.gains.max() > start.resolution):
        return 0.0
    if k and local.heavy_tails and not nonsmooth:
        return min(HEAVY_TAIL_GAIN[0], (HEAVY_TAIL_GAIN[1] / k) ** 2)
    if nonsmooth or not (k and space.limit) or local.problem.region is not None:
        return DEFAULT_GAIN
    overlap = 1 - start.complement[1] / start.expansion.diagonal
    overlap = space.total(overlap) / space.total(torch.ones_like(overlap)).clamp_(min=1)
    first = local.problem.empty_loss if local.objective.rows else local.problem.start.value
    scale = min(local.loss_scale, abs(first - local.point.value)) or local.loss_scale
    gains, best = start.gains / scale, start.gains.max()
    hidden = gains * (overlap if local.exact else overlap + gains)
    swaps = start.swaps.amax(2) / 2 if space.swappable else best - start.costs
    close = (best / (best - swaps.clamp(max=0))).square()
    contested = close.sum().clamp(max=2 * SWAP_LEVELS) * (close.max() / CLOSE_SWAP_RATIO**2).clamp(
        max=1
    )
    estimate = hidden.max() * contested
    doubtful = not space.swappable or start.unspanned < NEAR_DUPLICATE_SIN2
    return float(estimate.nan_to_num(0).clamp(DEFAULT_GAIN * doubtful, 1))


def max_search_cost(local: LocalModel) -> float:
    """The cost limit of a search whose expected gain is 1."""
    return MAX_SEARCH_FLOPS + MAX_SEARCH_PASSES * ENTRY_FLOPS * local.objective.cost


def patience_for(local: LocalModel, expected_gain: float, climbs: bool) -> float:
    """The number of consecutive cycles without a gain that ends a search.

    Little is found after forward selection from the empty support (`climbs`). Under a count of a
    linear model's entries, late gains need a high expected gain or few rows.
    """
    problem, rows, share = local.problem, local.objective.rows, 1.0
    if rows and unit_limit(problem) and not moves_groups(problem):
        few_rows = 0 if climbs else min(1, FEW_ROWS_PER_COEF * problem.capacity / rows)
        share = max(expected_gain, few_rows)
    return share * (MAX_IDLE_FORWARD_CYCLES if climbs else MAX_IDLE_CYCLES)


def min_search_cost(local: LocalModel) -> float:
    """The cost of the smallest useful search. Its first scores cost k² for each coordinate.

    If the quadratic model is not exact, two passes over X and a new Hessian are added.
    """
    scores = ENTRY_FLOPS * local.problem.capacity**2 * min(MAX_WORKING_SET, local.objective.size)
    if local.exact:  # on the working set at hand
        return max(ROUND_FLOPS / 20, scores)
    return max(ROUND_FLOPS / 6, 2 * ENTRY_FLOPS * local.objective.cost + 5 * scores)
