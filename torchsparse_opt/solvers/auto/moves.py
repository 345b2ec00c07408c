"""The moves between supports. Each advances all the walkers, on a model or on the true loss.

Under a plain count of units every shape is known beforehand, and nothing waits for the device.
"""

import math

import torch
from torch import Tensor

from torchsparse_opt.linalg.schur import backward_elimination
from torchsparse_opt.objectives.batch import QuadraticBatch

from .constants import PACE, SHRINK
from .tableau import Tableau
from .walkers import Walkers


def fill(walkers: Walkers, missing: int | None = None, weights: Tensor | None = None) -> Walkers:
    """Use up the budget, of which at most `missing` units are free. `weights` scale the gains."""
    space = walkers.space
    if space.limit is None:
        return _fill_by_selection(walkers, weights)
    limit = min(space.limit, space.null)
    missing = limit - walkers.units.shape[1] if missing is None else missing
    while missing > 0:
        count = math.ceil(PACE * missing)
        gains = walkers.gains if weights is None else walkers.gains * weights
        room = limit - (walkers.units < space.null).sum(1, keepdim=True)
        walkers = grow(walkers, gains, count, room, limit)
        missing -= count
    return walkers


def _fill_by_selection(walkers: Walkers, weights: Tensor | None) -> Walkers:
    space = walkers.space
    for _ in range(space.null):
        if (walkers.units < space.null).sum(1).min() >= space.problem.capacity:
            break
        gains = walkers.gains if weights is None else walkers.gains * weights
        gains = gains * space.selected_beside(walkers.units, gains)
        if not (missing := int((gains > walkers.resolution).sum(1).max())):
            break
        larger = _compact(grow(walkers, gains, math.ceil(PACE * missing)))
        if not (larger.losses < walkers.losses).any():
            break
        walkers = larger
    return walkers


def grow(
    walkers: Walkers,
    gains: Tensor,
    count: int,
    room: Tensor | None = None,
    width: int | None = None,
) -> Walkers:
    """Add up to `count` of the outsiders, and no more than each walker's `room`.

    Of twice as many, those are taken that gain most after the ones before them, so that
    correlated outsiders do not enter together.
    """
    null, units = walkers.space.null, walkers.units
    best, entering = gains.topk(min(null, walkers.options if count == 1 else 2 * count))
    entering.masked_fill_(best <= walkers.resolution, null)
    if count == 1:
        entering = _with_steepest(walkers, entering, gains)[..., None]
    else:
        best, order = walkers.sequential_gains(entering).topk(min(null, count))
        entering = entering.gather(1, order).masked_fill_(best <= walkers.resolution, null)[:, None]
    if room is not None:
        rank = torch.arange(entering.shape[2], device=units.device)
        entering = entering.masked_fill(rank >= room[..., None], null)
    options = torch.cat([units[:, None].expand(-1, entering.shape[1], -1), entering], 2)
    if width is not None and options.shape[2] > width:
        options = options.sort(2).values[..., :width]
    return walkers.moved(options)


def _with_steepest(walkers: Walkers, entering: Tensor, gains: Tensor) -> Tensor:
    """Far from its minimum a model overrates columns of little curvature: list steep ones too."""
    count = min(walkers.batch.options(walkers.fits.x.shape[1]) // 3, walkers.space.null)
    if not count:
        return entering
    steepness = walkers.space.total(walkers.expansion.gradient.square())
    best, steep = (steepness * (gains > walkers.resolution)).scatter_(1, entering, 0).topk(count)
    return torch.cat([entering, steep.masked_fill_(best <= 0, walkers.space.null)], 1)


def shrink(walkers: Walkers) -> Walkers:
    """Return within the budget."""
    if (smaller := _eliminated(walkers)) is not None:
        return smaller
    while (smaller := trim(walkers)) is not walkers:
        walkers = smaller
    return walkers


def _eliminated(walker: Walkers) -> Walkers | None:
    """The same for one walker by updates of its inverse Hessian, if that is well conditioned."""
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


def trim(walkers: Walkers, most: int | None = None) -> Walkers:
    """Remove the cheaper part of what exceeds the budget, but no more than `most` units."""
    space, units = walkers.space, walkers.units
    if space.limit is not None:
        excess = units.shape[1] - space.limit
        costs = walkers.costs if excess > 0 else units
    else:
        worth = walkers.costs.clamp(min=torch.finfo(walkers.losses.dtype).tiny)
        scores = worth.new_zeros(len(units), space.null + 1).scatter_(1, units, worth)
        stays = space.select(scores).gather(1, units) | (units == space.null)
        excess, costs = int((~stays).sum(1).max()), walkers.costs.masked_fill(stays, math.inf)
    if excess <= 0:
        return walkers
    return drop(walkers, costs, min(_leaving(excess, units.shape[1]), most or excess))


def _leaving(excess: int, size: int) -> int:
    """How many units go at once from a support of this size, which has `excess` too many."""
    return min(excess, max(math.ceil(SHRINK * excess), size // 50))


def drop(walkers: Walkers, costs: Tensor, count: int) -> Walkers:
    """Remove `count` insiders of finite cost.

    Of twice as many, those go that cost least after the cheaper ones have gone, so that insiders
    which stand in for each other do not leave together.
    """
    space, k = walkers.space, costs.shape[1]
    if not k:
        return walkers
    costs, order = costs.sort(descending=True)
    units = walkers.units.gather(1, order)
    if count > 1:
        costs = walkers.sequential_costs(units).where(costs < math.inf, costs)
        costs[:, : max(0, k - 2 * count)] = math.inf
        costs, order = costs.sort(descending=True, stable=True)
        units = units.gather(1, order)
    if space.limit is None:
        units[:, -count:].masked_fill_(costs[:, -count:] < math.inf, space.null)
        return _compact(walkers.moved(units))
    return walkers.moved(units[:, :-count])


def without(units: Tensor, places: Tensor) -> Tensor:
    """Supports (batch, k) without the units at these places (batch, 1)."""
    others = torch.arange(units.shape[1] - 1, device=units.device)
    return units.gather(1, others + (others >= places))


def overshoot(walkers: Walkers, count: int) -> Walkers:
    """Add `count` outsiders beyond the budget and shrink back: those that help together stay."""
    space = walkers.space
    count = min(count, space.null - walkers.units.shape[1])
    if count <= 0:
        return walkers
    best, entering = walkers.gains.topk(count)
    entering.masked_fill_(best <= 0, space.null)
    return shrink(walkers.moved(torch.cat([walkers.units, entering], 1)))


def threshold(walkers: Walkers, step: float) -> Walkers:
    """Add what a step of hard thresholding of this length selects, and shrink back by true cost.

    Where the constraint ties units together, as a tree does, this moves whole branches.
    """
    space, gains = walkers.space, walkers.gains
    sizes = walkers.batch.spread(walkers.fits).square() * walkers.expansion.diagonal
    entering = space.listed(space.select(step * gains + space.total(sizes) / 2) & (gains > 0))
    if not entering.numel():
        return walkers
    return shrink(walkers.moved(torch.cat([walkers.units, entering], 1)))


def exchange(walker: Walkers) -> Walkers:
    """One walker's most promising change of one unit for another, even if that raises the loss."""
    space, units = walker.space, walker.units
    if space.swappable:
        table = walker.swaps.nan_to_num(-math.inf).flatten()
        gains, pairs = table.topk(min(walker.options, len(table)))
        if not gains[0] > 2 * walker.resolution:
            return walker
        pairs = pairs.where(gains > 0, pairs[0])
        leaving, entering = pairs // (space.null + 1), pairs % (space.null + 1)
        options = units.repeat(len(pairs), 1).scatter_(1, leaving[:, None], entering[:, None])
        return walker.moved(options[None])
    costs = walker.costs[0].masked_fill(units[0] == space.null, math.inf)
    leaving = units[0, costs.argsort()[: walker.options], None]
    copies = walker.copies(len(leaving))
    allowed = torch.ones_like(space.preference).repeat(len(leaving), 1).scatter_(1, leaving, 0)
    found = fill(
        copies.moved(copies.units.masked_fill(copies.units == leaving, space.null)), 1, allowed
    )
    return found.take(found.losses.argmin(0, keepdim=True))


def _compact(walkers: Walkers) -> Walkers:
    """Without the columns that hold nothing but padding, once they are a third of all."""
    units = walkers.units
    width = int((units < walkers.space.null).sum(1).max())
    return (
        walkers
        if 3 * width >= 2 * units.shape[1]
        else walkers.moved(units.sort().values[:, :width])
    )
