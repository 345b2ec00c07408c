"""Local search moves (add, remove, swap) of one support, on a quadratic model or the true loss.

A move that has nothing to do returns the object that it was given.
"""

import math

import torch
from torch import Tensor

from .constants import GROW_SHARE, SHRINK_SHARE
from .supports import SupportBatch
from .tableau import Tableau


def fill(current: SupportBatch) -> SupportBatch:
    """Add units until the budget is used up or none lowers the loss."""
    while (larger := grow(current)) is not current:
        current = larger
    return current


def grow(current: SupportBatch, pace: float = GROW_SHARE) -> SupportBatch:
    """Add the share `pace` of the useful units that the budget has room for, and at least one."""
    space, units = current.space, current.units[current.units < current.space.null][None]
    room = space.null if space.limit is None else space.limit - units.shape[1]
    if room <= 0:
        return current
    gains = current.gains
    if space.limit is None:
        gains = gains * space.selected_beside(current.units, gains)
    if not (useful := int((gains > current.resolution).sum())):
        return current
    count = max(1, math.ceil(pace * min(room, useful)))
    options = gains.topk(count if count > 1 else min(useful, current.options)).indices
    options = options.view(-1, count)
    larger = current.moved(torch.cat([units.expand(len(options), -1), options], 1)[None])
    return larger if larger.beats(current) else current


def shrink(current: SupportBatch) -> SupportBatch:
    """Remove units until the support is within the budget."""
    while (smaller := trim(current)) is not current:
        current = smaller
    return current


def trim(current: SupportBatch, most: int | None = None) -> SupportBatch:
    """Remove the cheaper part of what exceeds the budget, but no more than `most` units.

    Among twice as many candidates, those go that cost least once the cheaper ones have gone, so
    that correlated units which stand in for each other do not leave together.
    """
    space, units, k = current.space, current.units, current.units.shape[1]
    if space.limit is not None and k <= space.limit:
        return current
    costs, excess = current.costs, k - (space.limit or 0)
    if space.limit is None:
        worth = costs.clamp(min=torch.finfo(costs.dtype).tiny)
        scores = worth.new_zeros(1, space.null + 1).scatter_(1, units, worth)
        stays = space.select(scores).gather(1, units)
        costs, excess = costs.masked_fill(stays, math.inf), int((~stays).sum())
    count = max(math.ceil(SHRINK_SHARE * excess), k // 50)  # each refit costs k³
    if not (count := min(count, excess, most or excess)):
        return current
    costs, order = costs.sort(descending=True)
    units = units.gather(1, order)
    if count > 1:
        costs = current.sequential_costs(units).where(costs < math.inf, costs)
        costs[:, : max(0, k - 2 * count)] = math.inf
        units = units.gather(1, costs.argsort(descending=True, stable=True))
    return current.moved(units[:, :-count])


def overshoot(current: SupportBatch, count: int) -> SupportBatch:
    """Add `count` units beyond the budget and shrink back: those that help together stay."""
    best, entering = current.gains.topk(max(0, min(count, current.space.null)))
    return _through(current, entering[best > 0][None])


def threshold(current: SupportBatch, step: float) -> SupportBatch:
    """Add the units that a hard thresholding step of this length selects, and shrink back.

    Where the constraint ties units together, as a tree does, this moves whole branches.
    """
    space, gains = current.space, current.gains
    sizes = current.batch.spread(current.fits).square() * current.expansion.diagonal
    selected = space.select(step * gains + space.total(sizes) / 2)
    return _through(current, space.listed(selected & (gains > 0)))


def _through(current: SupportBatch, entering: Tensor) -> SupportBatch:
    if not entering.numel():
        return current
    return shrink(current.moved(torch.cat([current.units, entering], 1)))


def exchange(current: SupportBatch) -> SupportBatch:
    """Make the most promising swap of an active coordinate for an inactive one."""
    space, units = current.space, current.units
    table = current.swaps.nan_to_num(-math.inf).flatten()
    gains, pairs = table.topk(min(current.options, len(table)))
    if not gains[0] > 2 * current.resolution:
        return current
    pairs = pairs.where(gains > 0, pairs[0])
    leaving, entering = pairs // (space.null + 1), pairs % (space.null + 1)
    options = units.repeat(len(pairs), 1).scatter_(1, leaving[:, None], entering[:, None])
    return current.moved(options[None])


def settle(current: SupportBatch, steps: int | None = None) -> SupportBatch:
    """Make the best swap for as long as that lowers the loss, at most `steps` times."""
    if not (current.space.swappable and current.units.numel()):
        return current
    for left in reversed(range(steps or current.space.null)):
        if not (trial := exchange(current)).beats(current):
            break
        current = trial
        plain = current.space.limit and current.batch.closed_form
        if left and plain and Tableau.serves(current):  # it needs no new factor for each swap
            (tableau := Tableau(current, 0)).settle(current.units.shape[1], left)
            trial = current.moved(tableau.units)
            return trial if trial.beats(current) else current
    return current
