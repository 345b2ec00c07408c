"""Local search moves (add, remove, swap) of one support, on a quadratic model or the true loss.

A move that has nothing to do returns the object that it was given.
"""

import math

import torch
from torch import Tensor

from torchsparse_opt.linalg.schur import backward_elimination
from torchsparse_opt.objectives.batch import QuadraticBatch

from .constants import GROW_SHARE, SHRINK_SHARE
from .tableau import Tableau
from .walkers import SupportBatch


def fill(walker: SupportBatch) -> SupportBatch:
    """Add units until the budget is used up or none lowers the loss."""
    while (larger := grow(walker)) is not walker:
        walker = larger
    return walker


def grow(walker: SupportBatch, pace: float = GROW_SHARE) -> SupportBatch:
    """Add the share `pace` of the useful units that the budget has room for, and at least one."""
    space, units = walker.space, walker.units[walker.units < walker.space.null][None]
    room = space.null if space.limit is None else space.limit - units.shape[1]
    if room <= 0:
        return walker
    gains = walker.gains
    if space.limit is None:
        gains = gains * space.selected_beside(walker.units, gains)
    if not (useful := int((gains > walker.resolution).sum())):
        return walker
    count = max(1, math.ceil(pace * min(room, useful)))
    options = gains.topk(count if count > 1 else min(useful, walker.options)).indices
    options = options.view(-1, count)
    larger = walker.moved(torch.cat([units.expand(len(options), -1), options], 1)[None])
    return larger if larger.beats(walker) else walker


def shrink(walker: SupportBatch) -> SupportBatch:
    """Remove units until the support is within the budget."""
    if (smaller := _eliminated(walker)) is not None:
        return smaller
    while (smaller := trim(walker)) is not walker:
        walker = smaller
    return walker


def _eliminated(walker: SupportBatch) -> SupportBatch | None:
    """Backward elimination to the budget by updates of the inverse Hessian; None if unsuitable."""
    space, fits, size = walker.space, walker.fits, walker.units.shape[1]
    if space.limit is None or size <= space.limit or not Tableau.serves(walker):
        return None
    assert isinstance(walker.batch, QuadraticBatch)
    inverse = torch.cholesky_inverse(fits.cache[0])
    inflation = inverse.diagonal() * walker.batch.diagonal[fits.inside[0]]
    if not float(inflation.max()) < walker.batch.damping**-0.5:
        return None
    counts, excess = [], size - space.limit
    while excess:
        counts.append(_leaving(excess, size))
        excess -= counts[-1]
    x = fits.x[0, space.fixed :] * space.preference[walker.units[0]]
    staying = backward_elimination(inverse[space.fixed :, space.fixed :], x, counts)
    return walker.moved(walker.units[:, staying])


def trim(walker: SupportBatch, most: int | None = None) -> SupportBatch:
    """Remove the cheaper part of what exceeds the budget, but no more than `most` units.

    Among twice as many candidates, those go that cost least once the cheaper ones have gone, so
    that correlated units which stand in for each other do not leave together.
    """
    space, units, k = walker.space, walker.units, walker.units.shape[1]
    if space.limit is not None and k <= space.limit:
        return walker
    costs, excess = walker.costs, k - (space.limit or 0)
    if space.limit is None:
        worth = costs.clamp(min=torch.finfo(costs.dtype).tiny)
        scores = worth.new_zeros(1, space.null + 1).scatter_(1, units, worth)
        stays = space.select(scores).gather(1, units)
        costs, excess = costs.masked_fill(stays, math.inf), int((~stays).sum())
    if not (count := min(_leaving(excess, k), most or excess)):
        return walker
    costs, order = costs.sort(descending=True)
    units = units.gather(1, order)
    if count > 1:
        costs = walker.sequential_costs(units).where(costs < math.inf, costs)
        costs[:, : max(0, k - 2 * count)] = math.inf
        units = units.gather(1, costs.argsort(descending=True, stable=True))
    return walker.moved(units[:, :-count])


def _leaving(excess: int, size: int) -> int:
    """How many units go at once from a support of this size, which has `excess` too many."""
    return min(excess, max(math.ceil(SHRINK_SHARE * excess), size // 50))


def overshoot(walker: SupportBatch, count: int) -> SupportBatch:
    """Add `count` units beyond the budget and shrink back: those that help together stay."""
    best, entering = walker.gains.topk(max(0, min(count, walker.space.null)))
    return _through(walker, entering[best > 0][None])


def threshold(walker: SupportBatch, step: float) -> SupportBatch:
    """Add the units that a hard thresholding step of this length selects, and shrink back.

    Where the constraint ties units together, as a tree does, this moves whole branches.
    """
    space, gains = walker.space, walker.gains
    sizes = walker.batch.spread(walker.fits).square() * walker.expansion.diagonal
    selected = space.select(step * gains + space.total(sizes) / 2)
    return _through(walker, space.listed(selected & (gains > 0)))


def _through(walker: SupportBatch, entering: Tensor) -> SupportBatch:
    if not entering.numel():
        return walker
    return shrink(walker.moved(torch.cat([walker.units, entering], 1)))


def exchange(walker: SupportBatch) -> SupportBatch:
    """Make the most promising swap of an active coordinate for an inactive one."""
    space, units = walker.space, walker.units
    table = walker.swaps.nan_to_num(-math.inf).flatten()
    gains, pairs = table.topk(min(walker.options, len(table)))
    if not gains[0] > 2 * walker.resolution:
        return walker
    pairs = pairs.where(gains > 0, pairs[0])
    leaving, entering = pairs // (space.null + 1), pairs % (space.null + 1)
    options = units.repeat(len(pairs), 1).scatter_(1, leaving[:, None], entering[:, None])
    return walker.moved(options[None])


def settle(walker: SupportBatch, steps: int | None = None) -> SupportBatch:
    """Make the best swap for as long as that lowers the loss, at most `steps` times."""
    if not (walker.space.swappable and walker.units.numel()):
        return walker
    for left in reversed(range(steps or walker.space.null)):
        if not (trial := exchange(walker)).beats(walker):
            break
        walker = trial
        plain = walker.space.limit and isinstance(walker.batch, QuadraticBatch)
        if left and plain and Tableau.serves(walker):  # it needs no new factor for each swap
            (tableau := Tableau(walker, 0)).settle(walker.units.shape[1], left)
            trial = walker.moved(tableau.units)
            return trial if trial.beats(walker) else walker
    return walker
