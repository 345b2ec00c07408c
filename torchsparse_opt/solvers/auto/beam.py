"""Beam search: the best supports of one size, which gain, lose or swap a unit at each level.

A visited support is kept again only if there are no new ones, so the beam leaves a local optimum
and returns to the budget by another path. Scores make shortlists and, unless exact, refits decide.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .batches.base import Fits, padded
from .batches.linear import LinearBatch
from .constants import (
    CYCLE_DEPTHS,
    EXTRA_CANDIDATES,
    LINE_SEARCHES,
    MAX_BEAM_WIDTH,
    ROUND_FLOPS,
    SELECTION_FLOPS,
    SHALLOW_DEPTH,
    SWAP_LEVELS,
)
from .local import LocalModel
from .supports import SupportBatch
from .tableau import Tableau

Front = SupportBatch | Tableau
Memory = tuple[Tensor, int, Tensor]  # a beam's `held` and `cycles`, and its best fit: (1, size)


class Plan(NamedTuple):
    """The width and depth of a beam search, chosen to fit its cost limit."""

    width: int  # supports that are kept at each level
    children: int  # refits for each of those; one, if the scores are exact
    level: float  # the cost of a level
    reach: int  # by how many units it may leave the budget
    climbs: bool = False  # whether its first cycle grows from the empty support
    wider: int = 1  # by how many times it has been widened for an accelerator


@dataclass(frozen=True)
class Beam:
    """A beam search's state: the supports of full `size` that ended the last cycle, best first."""

    supports: SupportBatch
    plan: Plan
    size: int
    heavy_tails: bool  # whether shortlisted columns are ranked by a line search along each
    keys: Tensor  # a random integer for each unit; their sum is a support's hash
    held: Tensor  # the hashes of all supports visited so far, sorted, after a −1
    cycles: int = 0

    @classmethod
    def at(
        cls, local: LocalModel, start: SupportBatch, plan: Plan, old: Memory | None = None
    ) -> Beam:
        """A beam from one support. It resumes `old`, which may have had other coordinates."""
        space, batch = start.space, start.batch
        keys = space.indices.new_empty(local.objective.size)
        keys.random_(2**40, generator=local.problem.generator(0))
        keys = space.total(padded(keys[space.indices])[None])[0]
        held = F.pad(keys[:0] if plan.climbs else keys[start.units].sum(1), (1, 0), value=-1)
        plain = not batch.closed_form and len(local.problem.shape) == 1
        heavy_tails = plain and space.members is None and local.heavy_tails
        beam = cls(start, plan, min(local.full_size, space.null), heavy_tails, keys, held)
        return replace(beam, held=old[0], cycles=old[1]) if old else beam

    @property
    def memory(self) -> Memory:
        """The state from which a beam on other coordinates can resume."""
        return self.held.clone(), self.cycles, self.supports.batch.lift(self.supports.first(1).fits)

    def cycled(self, allowance: float = math.inf) -> Beam:
        """The beam after one cycle: shrink or grow away from the budget, return to it, then swap.

        Resizing replaces the units that are cheap to remove, and swaps replace the important ones.
        """
        batch = self.supports.batch
        limit = batch.work + allowance
        supports, held = self._through(self._turning_size(allowance))
        found, size = [supports], supports.fits.x.shape[1]
        each = batch.expand_flops(size) + self.plan.children * batch.refit_flops(size)
        width = max(2 * batch.overhead, min(allowance, ROUND_FLOPS) / SWAP_LEVELS) / each
        supports = supports.first(
            width := max(1, min(int(width), MAX_BEAM_WIDTH // 4)) * self.plan.wider
        )
        for _ in range(SWAP_LEVELS if supports.space.swappable and self.size else 0):
            if batch.work > limit:
                break
            supports, held = self._swapped(supports, held, width)
            found.append(supports)
        best = self._best_among(found)
        return replace(self, supports=best, held=held, cycles=self.cycles + 1)

    def _turning_size(self, allowance: float) -> int:
        space, plan = self.supports.space, self.plan
        if plan.climbs and not self.cycles:
            return 0
        share = CYCLE_DEPTHS[(self.cycles - 1) % len(CYCLE_DEPTHS)] if self.cycles else 1
        affordable = (
            max(SHALLOW_DEPTH, allowance / (3 * plan.level)) if self.cycles else SHALLOW_DEPTH
        )
        depth = math.ceil(min(plan.reach, affordable, abs(share) * self.size))
        if share > 0 and space.limit is not None:
            return min(self.size + depth, space.null)
        return self.size - depth

    def _through(self, turning: int) -> tuple[SupportBatch, Tensor]:
        """The supports after resizing to `turning` and back, best first; and the updated `held`."""
        supports, held = self.supports, self.held
        if not turning:
            supports = (first := supports.copies(1)).moved(first.units[:, :0])
        front: Front = supports
        now = supports.units.shape[1]
        if Tableau.serves(supports):
            front = Tableau(supports.copies(1), max(turning, self.size) - now)
        for size in (turning, self.size):
            for _ in range(abs(size - now)):
                front, held = self._resized(front, held, size > now)
            now = size
        if isinstance(front, Tableau):
            supports = supports.copies(len(front.x)).moved(front.units.sort().values[:, :now])
            front = self._best_among([supports])
        return front, held

    def _resized(self, front: Front, held: Tensor, grows: bool) -> tuple[Front, Tensor]:
        """The best new supports with one unit more, or one fewer; and `held` with those."""
        refits = self.plan.width * self.plan.children
        count = 2 * refits // len(front.units) + EXTRA_CANDIDATES
        if grows:
            moving, order = self._additions(front, min(count, front.space.null))
        else:
            costs, leaving = front.costs.topk(min(count, front.units.shape[1]), largest=False)
            moving, order = front.units.gather(1, leaving), front.losses[:, None] + costs
        keys = self.keys.take(front.units).sum(1, keepdim=True)
        keys = keys.add(self.keys.take(moving), alpha=1 if grows else -1)
        chosen, known = _shortlist(order, keys, held, refits)
        front = front.take(chosen // moving.shape[1])
        change = (moving if grows else leaving).take(chosen[:, None])
        if isinstance(front, Tableau):
            front = front.add(change) if grows else front.remove(change)
            return front, torch.cat([held, keys.take(chosen)]).sort().values
        units = torch.cat([front.units, change], 1) if grows else _without(front.units, change)
        return self._holding(front.best(units, self.plan.width, known), held)

    def _swapped(
        self, front: SupportBatch, held: Tensor, width: int
    ) -> tuple[SupportBatch, Tensor]:
        """The best new supports one swap away, even at a higher loss; and `held` with those."""
        units, k = front.units, front.units.shape[1]
        refits = width * self.plan.children
        count = min(2 * refits // units.numel() + 1, front.space.null)
        gains, entering = front.swaps.nan_to_num_(-math.inf).topk(count)
        allowed = gains > -2 * front.costs.clamp(min=0)[..., None]
        entering, keys = entering.where(allowed, units[..., None]), self.keys.take(units)
        keys = self.keys.take(entering) + (keys.sum(1, keepdim=True) - keys)[..., None]
        order = front.losses[:, None, None].sub(gains, alpha=0.5)
        chosen, known = _shortlist(order, keys, held, refits)
        front, chosen = front.take(chosen // (k * count)), chosen[:, None]
        units = front.units.scatter(1, chosen // count % k, entering.take(chosen))
        return self._holding(front.best(units, width, known), held)

    def _holding(self, front: SupportBatch, held: Tensor) -> tuple[SupportBatch, Tensor]:
        return front, torch.cat([held, self.keys.take(front.units).sum(1)]).sort().values

    def _best_among(self, found: list[SupportBatch]) -> SupportBatch:
        """The best distinct supports, in order.

        A quadratic model's error grows with each level, so there the best of each level comes
        first.
        """
        units = torch.cat([each.units for each in found])
        fits = Fits(*map(torch.cat, zip(*(each.fits for each in found), strict=True)))
        order, batch = fits.losses, found[0].batch
        if batch.closed_form and not batch.point.objective.quadratic:
            ranks = torch.cat([each.losses.argsort().argsort() for each in found])
            order = order.argsort().argsort().add_(ranks, alpha=len(ranks))
        best, _ = _shortlist(order, self.keys.take(units).sum(1), self.held[:1], self.plan.width)
        return replace(found[0], units=units, fits=fits).take(best)

    def _additions(self, front: Front, count: int) -> tuple[Tensor, Tensor]:
        """Each support's shortlist of units to add (batch, c), and the order to try them in."""
        space, batch = front.space, front.batch
        if isinstance(front, SupportBatch) and isinstance(batch, LinearBatch):
            gradient, curvature = batch.slopes(front.fits)
            gains = self._allowed(front, front.gains_by(gradient, curvature))
            if self.heavy_tails:
                best, listed = gains.topk(min(space.null, max(LINE_SEARCHES, 2 * count)))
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
        front.batch.work += SELECTION_FLOPS * len(gains) * (front.space.labels is None)
        return gains * front.space.allowed_additions(front.units, gains)


def _without(units: Tensor, places: Tensor) -> Tensor:
    """Supports (batch, k) without the units at these places (batch, 1)."""
    others = torch.arange(units.shape[1] - 1, device=units.device)
    return units.gather(1, others + (others >= places))


def _shortlist(order: Tensor, keys: Tensor, held: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The flat indices of the best `count` supports, new ones first; and the mask of repeats."""
    ranked = order.flatten().argsort(stable=True)
    keys, places = keys.take(ranked).sort(stable=True)
    # On CUDA, `torch.isin` may wait for the device.
    known = held.take(torch.searchsorted(held[1:], keys, right=True)) == keys
    known[1:].logical_or_(keys[1:] == keys[:-1])
    first = places.add(known, alpha=len(keys)).argsort()[:count]
    return ranked.take(places.take(first)), known.take(first)
