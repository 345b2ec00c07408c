"""Tabu search (Glover and Laguna, 1997) by a batch of walkers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.objectives.batch import padded

from . import moves
from .constants import BARRED, HOLD, TENURE
from .tableau import Tableau
from .walkers import Walkers


class Walk(NamedTuple):
    """Each walker's best support besides the start, and the share that came back to the start."""

    found: Walkers
    agreement: float


def walk(
    start: Walkers, count: int, steps: int, generator: torch.Generator, others: Tensor | None
) -> Walk:
    """Perturb `count` copies of one walker, and let each make `steps` exchanges, uphill too.

    Exchanges take turns: add a unit and remove another, or remove one and add another. A unit that
    has moved may not move back for a while. Some walkers begin at `others`, the points where
    earlier ones ended, and not at the start.
    """
    space, k = start.space, start.units.shape[1]
    copies = start.copies(count)
    home = was_inside = _mask(copies)
    first = copies
    if others is not None:
        masks, resumed = home.clone(), padded(others[: count // 2, space.indices])
        masks[1::2][: len(resumed)] = space.total(resumed.abs()) > 0
        first = copies.moved(space.listed(masks, space.limit))
    walkers = _perturbed(first, steps, generator)
    out, stay = min(TENURE, space.null - k), min(HOLD, k)
    moved_at = torch.full_like(home, -TENURE, dtype=torch.long)
    least, best = torch.full_like(copies.losses, math.inf), home
    returned = torch.zeros_like(home[:, 0])
    noise = _uniform(copies, generator).pow_(_ladder(copies) / 2)
    for time in range(2 * steps + 1):
        inside = _mask(walkers)
        if time:
            moved_at.masked_fill_(inside ^ was_inside, time)
        was_inside = inside
        if time % 2 == 0:
            at_home = (inside == home).all(1)
            lower = (walkers.losses < least) & ~at_home
            least, best = walkers.losses.where(lower, least), inside.where(lower[:, None], best)
            returned |= at_home
        if time == 2 * steps:
            break
        if time % 2 == (space.limit is None or time // 2 % 2):
            walkers = _add(walkers, noise * (moved_at <= time - out))
        else:
            held = (moved_at > time - stay).gather(1, walkers.units)
            costs = walkers.costs.clamp(min=0) + BARRED * (held | (walkers.units == space.null))
            walkers = (
                walkers.remove(costs)
                if isinstance(walkers, Tableau)
                else moves.drop(walkers, costs, 1)
            )
    found = copies.moved(space.listed(best, space.limit))
    return Walk(found, float(returned.float().mean()))


def _perturbed(walkers: Walkers, steps: int, generator: torch.Generator) -> Walkers | Tableau:
    """Each walker loses some units at random, the cheap ones sooner, and takes in others.

    The boldest may lose all on a quadratic, and half where a model holds only nearby. Where units
    compete for parts of the budget, it always loses all and selects forwards afresh.
    """
    units, null, k = walkers.units, walkers.space.null, walkers.units.shape[1]
    reach = k if walkers.batch.point.objective.quadratic else k // 2
    most = k if walkers.space.limit is None else min(k, max(3, min(reach, steps)))
    chance = _uniform(walkers, generator)
    ranks = (walkers.costs * chance.gather(1, units) ** 4).argsort().argsort()
    leaving = ranks < (most * _ladder(walkers)).ceil()
    weights = _uniform(walkers, generator).sqrt_().scatter_(1, units, 0)
    if walkers.space.limit is None:
        weights[-1] = 1
    walkers = walkers.moved(units.masked_fill(leaving, null))
    if not Tableau.serves(walkers):
        return moves.fill(walkers, most, weights)
    tableau, missing = Tableau(walkers), (walkers.units == null).sum(1, keepdim=True)
    for added in range(most):
        tableau.add(tableau.gains.mul_(weights).mul_(missing > added))
    return tableau


def _add(walkers: Walkers | Tableau, weights: Tensor) -> Walkers | Tableau:
    if isinstance(walkers, Tableau):
        return walkers.add(walkers.gains.mul_(weights))
    if walkers.space.limit is None:
        return moves.fill(walkers, weights=weights)
    return moves.grow(walkers, walkers.gains * weights, 1)


def _mask(walkers: Walkers | Tableau) -> Tensor:
    """The units in use: (batch, units)."""
    units, null = walkers.units, walkers.space.null
    return units.new_zeros(len(units), null + 1, dtype=torch.bool).scatter_(1, units, units < null)


def _uniform(walkers: Walkers, generator: torch.Generator) -> Tensor:
    shape = len(walkers.units), walkers.space.null + 1
    return walkers.losses.new_empty(shape).uniform_(generator=generator)


def _ladder(walkers: Walkers) -> Tensor:
    """A share for each walker, rising to 1, so that some are timid and some bold: (batch, 1)."""
    return torch.ones_like(walkers.losses).cumsum(0)[:, None] / len(walkers.losses)
