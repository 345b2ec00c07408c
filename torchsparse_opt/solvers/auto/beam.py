"""Beam search: the best supports of one size, which grow or shrink by a unit at a time.

A support is held again only for want of others, so a beam that leaves the budget comes back by
another way. Scores draw up shortlists and, unless they are exact, refits decide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives.batch import padded
from torchsparse_opt.objectives.glm.batch import LinearBatch

from .constants import DEPTHS, LINES, RESTART, SELECTION, SIBLINGS
from .local import Local
from .moves import without
from .tableau import Tableau
from .walkers import Walkers

Front = Walkers | Tableau


class Plan(NamedTuple):
    """What a beam can afford."""

    width: int  # supports that are kept at each level
    children: int  # refits for each of those; one, if the scores are exact
    reach: int  # by how many units it may leave the budget
    climbs: bool = False  # whether it also grows from the empty support


@dataclass(frozen=True)
class Beam:
    """The supports of full `size` at which the last cycle ended, the best first."""

    walkers: Walkers
    plan: Plan
    size: int
    heavy_tails: bool  # whether a line search along each of the shortlisted columns ranks them
    keys: Tensor  # a random integer for each unit; their sum stands for a support
    held: Tensor  # the sums of all the supports so far, sorted, after a −1
    cycles: int = 0

    @classmethod
    def at(cls, local: Local, start: Walkers, plan: Plan, old: Beam | None = None) -> Beam:
        """A beam at one walker. It remembers an `old` one, which may have had other coordinates."""
        space, batch = start.space, start.batch
        keys = space.indices.new_empty(local.objective.size)
        keys.random_(2**40, generator=local.problem.generator(0))
        keys = space.total(padded(keys[space.indices])[None])[0]
        held = F.pad(keys[:0] if plan.climbs else keys[start.units].sum(1), (1, 0), value=-1)
        plain = isinstance(batch, LinearBatch) and batch.response.outputs == 1
        heavy_tails = plain and space.members is None and local.heavy_tails
        beam = cls(start, plan, min(local.full_size, space.null), heavy_tails, keys, held)
        return replace(beam, held=old.held, cycles=old.cycles) if old else beam

    def cycled(self) -> Beam:
        """Back at the budget: from below or above, and now and then from nothing."""
        walkers, held, turning = self.walkers, self.held, self._turning_size()
        if not turning:
            walkers = (first := walkers.copies(1)).moved(first.units[:, :0])
        front: Front = walkers
        now = walkers.units.shape[1]
        if Tableau.serves(walkers):
            front = Tableau(walkers.copies(1), max(turning, self.size) - now)
        for size in (turning, self.size):
            for _ in range(abs(size - now)):
                front, held = self._level(front, held, size > now)
            now = size
        if isinstance(front, Tableau):
            walkers = walkers.copies(len(front.x)).moved(front.units.sort().values[:, :now])
            front = walkers.take(walkers.losses.argsort(stable=True))
        return replace(self, walkers=front, held=held, cycles=self.cycles + 1)

    def _turning_size(self) -> int:
        space, (_, _, reach, climbs) = self.walkers.space, self.plan
        if climbs and self.cycles % RESTART == 0:
            return 0
        turn = self.cycles - climbs * (1 + self.cycles // RESTART)
        turn += self.walkers.batch.point.objective.quadratic  # its scores hold at any depth
        share = DEPTHS[turn % len(DEPTHS)]
        depth = min(reach, math.ceil(abs(share) * self.size))
        if share > 0 and space.limit is not None:
            return min(self.size + depth, space.null)
        return self.size - depth

    def _level(self, front: Front, held: Tensor, grows: bool) -> tuple[Front, Tensor]:
        """The best new supports with one unit more, or one fewer; and `held` with those."""
        refits = self.plan.width * self.plan.children
        count = 2 * refits // len(front.units) + SIBLINGS
        if grows:
            moving, order = self._additions(front, min(count, front.space.null))
        else:
            costs, leaving = front.costs.topk(min(count, front.units.shape[1]), largest=False)
            moving, order = front.units.gather(1, leaving), front.losses[:, None] + costs
        keys = self.keys.take(front.units).sum(1, keepdim=True)
        keys = keys.add(self.keys.take(moving), alpha=1 if grows else -1)
        ranked = order.flatten().argsort(stable=True)
        keys, places = keys.take(ranked).sort(stable=True)
        # On CUDA, `torch.isin` may wait for the device.
        known = held.take(torch.searchsorted(held[1:], keys, right=True)) == keys
        known[1:].logical_or_(keys[1:] == keys[:-1])
        first = places.add(known, alpha=len(keys)).argsort()[:refits]
        chosen = ranked.take(places.take(first))[:, None]
        front = front.take(chosen[:, 0] // moving.shape[1])
        change = (moving if grows else leaving).take(chosen)
        if isinstance(front, Tableau):
            front, keys = front.add(change) if grows else front.remove(change), keys.take(first)
        else:
            units = torch.cat([front.units, change], 1) if grows else without(front.units, change)
            front = front.best(units, self.plan.width, known.take(first))
            keys = self.keys.take(front.units).sum(1)
        return front, torch.cat([held, keys]).sort().values

    def _additions(self, front: Front, count: int) -> tuple[Tensor, Tensor]:
        """Each support's shortlist of outsiders (batch, c), and the order in which to try them."""
        space, batch = front.space, front.batch
        if isinstance(front, Walkers) and isinstance(batch, LinearBatch):
            gradient, curvature = batch.slopes(front.fits)
            gains = self._allowed(front, front.gains_by(gradient, curvature))
            if self.heavy_tails:
                best, listed = gains.topk(min(space.null, max(LINES, 2 * count)))
                places = listed + space.fixed
                best *= batch.line_ratios(front.fits, places, gradient.gather(1, places))
                gains = torch.zeros_like(gains).scatter_(1, listed, best)
        else:
            gains = self._allowed(front, front.gains)
        gains, entering = gains.topk(count)
        entering.masked_fill_(gains <= front.resolution, space.null)
        if self.plan.children == 1:
            return entering, front.losses[:, None] - gains
        return entering, torch.ones_like(gains).cumsum(1)  # gains at different fits do not compare

    @staticmethod
    def _allowed(front: Front, gains: Tensor) -> Tensor:
        if front.space.limit is not None:
            return gains
        front.batch.work += SELECTION * len(gains) * (front.space.labels is None)
        return gains * front.space.allowed_additions(front.units, gains)
