"""Beam search on the true loss, for small supports among many columns.

There the best support may share nothing with a good one, and a quadratic model ranks supports
badly. So the model only draws up shortlists, and refits decide. Nothing waits for the device.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives import Objective
from torchsparse_opt.objectives.glm.batch import LinearBatch
from torchsparse_opt.objectives.glm.linear import LinearLoss, LinearPoint
from torchsparse_opt.objectives.glm.work import LinearWork

from .constants import (
    BEAM,
    CHILDREN,
    COLUMNS,
    LEVELS,
    LINES,
    NARROWEST,
    NEARBY,
    RESTART,
    WIDEST,
)
from .local import Local
from .moves import without_each
from .space import Space, unit_limit
from .walkers import Walkers


@dataclass(frozen=True)
class Beam:
    """The best `width` supports of one size that have not been held before, the best first."""

    walkers: Walkers
    width: int
    size: int  # the units of a full support
    climbs: bool  # whether it can afford to grow from the empty support
    heavy_tails: bool  # whether a line search along each of the shortlisted columns ranks them
    keys: Tensor  # a random integer for each unit; their sum stands for a support
    held: Tensor  # the sums of all the supports so far, sorted, after a −1
    cycles: int = 0

    @classmethod
    def within(cls, local: Local, allowance: float) -> Beam | None:
        """A beam at the point, as wide as this work allows. None if walkers would do better."""
        problem, limit = local.problem, unit_limit(local.problem)
        kept = local.fixed - (local.objective.size - problem.n_coef)
        size = problem.capacity - kept if limit is None else limit
        if not (size and problem.partition):
            return None
        if (plan := next(_plans(local, size, allowance), None)) is None:
            return None
        width, count, climbs = plan
        indices = _candidates(local, count)
        space = Space(problem, indices, local.fixed, limit)
        assert isinstance(local.point, LinearPoint)
        batch = local.point.batch(indices, problem.region)
        start = Walkers.at_point(batch, space, local.resolution)
        keys = start.units.new_zeros(space.null + 1)
        keys[:-1].random_(2**52, generator=local.generator)
        held = F.pad(keys[:0] if climbs else keys[start.units].sum(1), (1, 0), value=-1)
        plain = space.members is None and batch.response.outputs == 1
        size = min(size, space.null)
        return cls(start, width, size, climbs, plain and local.heavy_tails, keys, held)

    def cycled(self) -> Beam:
        """Back at the budget: from nothing now and then, and else from below or above in turn."""
        space, k, turn = self.walkers.space, self.size, self.cycles + (not self.climbs)
        if self.climbs and turn % RESTART == 0:
            first = self.walkers.copies(1)
            beam = replace(self, walkers=first.moved(first.units[:, :0]))
        else:
            depth = 1 + turn * 5 // 3 % max(2, k // 2)  # shallow and deep ones, well mixed
            depth = depth if self.climbs else min(depth, NEARBY)
            above = turn % 2 == 0 and space.limit is not None
            beam = self.resized(min(k + depth, space.null) if above else max(1, k - depth))
        return replace(beam.resized(k), cycles=self.cycles + 1)

    def resized(self, size: int) -> Beam:
        """After adding or removing one unit at a time."""
        beam = self
        while (now := beam.walkers.units.shape[1]) != size:
            beam = beam._best(*(beam._additions() if now < size else beam._removals()))
        return beam

    @property
    def _refits(self) -> int:
        return self.width * _children(self.walkers.batch.point.objective)

    def _additions(self) -> tuple[Tensor, Tensor]:
        """Each support with each outsider of its shortlist (batch, c, k + 1), and their order."""
        walkers, null = self.walkers, self.walkers.space.null
        assert isinstance(walkers.batch, LinearBatch)
        count = min(null, 2 * self._refits // len(walkers.units) + 2)
        gradient, curvature = walkers.batch.slopes(walkers.fits)
        gains = walkers.gains_by(gradient, curvature)
        if walkers.space.limit is None:
            gains *= walkers.space.allowed_additions(walkers.units)
        if self.heavy_tails:
            best, listed = gains.topk(min(null, max(LINES, 2 * count)))
            places = listed + walkers.space.fixed
            best *= walkers.batch.line_ratios(walkers.fits, places, gradient.gather(1, places))
            gains = torch.zeros_like(gains).scatter_(1, listed, best)
        gains, entering = gains.topk(count)
        entering.masked_fill_(gains <= 0, null)
        larger = torch.cat([walkers.units[:, None].expand(-1, count, -1), entering[..., None]], 2)
        if walkers.batch.point.objective.quadratic:
            return larger, walkers.losses[:, None] - gains
        return larger, torch.ones_like(gains).cumsum(1)  # gains at different fits do not compare

    def _removals(self) -> tuple[Tensor, Tensor]:
        """Each support without each of its units (batch, k, k − 1), and the predicted losses."""
        walkers = self.walkers
        return without_each(walkers.units), walkers.losses[:, None] + walkers.costs

    def _best(self, options: Tensor, order: Tensor) -> Beam:
        """Refit the first options that are new, and keep the best."""
        walkers, units = self.walkers, options.flatten(0, 1)
        assert isinstance(walkers.batch, LinearBatch)
        ranked = order.flatten().argsort(stable=True)
        keys, places = self.keys[units].sum(1)[ranked].sort(stable=True)
        # On CUDA, `torch.isin` may wait for the device.
        known = self.held[torch.searchsorted(self.held[1:], keys, right=True)] == keys
        known[1:] |= keys[1:] == keys[:-1]
        first = places.add(known, alpha=len(keys)).argsort()[: self._refits]
        chosen = ranked[places[first]]
        inside = walkers.space.positions(units[chosen])
        parents = walkers.fits.take(chosen // options.shape[1])
        fits, best = walkers.batch.best(inside, parents, self.width, known[first])
        units = units[chosen[best]]
        held = torch.cat([self.held, self.keys[units].sum(1)]).sort().values
        return replace(self, walkers=replace(walkers, units=units, fits=fits), held=held)


def _plans(local: Local, limit: int, allowance: float) -> Iterator[tuple[int, int, bool]]:
    """The beams that this work affords, the best first: width, coordinates, and whether it climbs.

    On a quadratic loss, walkers search a few hundred coordinates or a neighbourhood for less.
    """
    objective = local.objective
    if not (isinstance(objective, LinearLoss) and objective.rows) or local.radius:
        return
    outputs, size = objective.response.outputs, local.fixed + local.problem.capacity // 2
    most = COLUMNS * outputs // objective.rows if objective.design.stored else WIDEST
    most = min(most, objective.size)
    few = min(most, WIDEST * outputs)
    plans = [(most, True), (few, True), (few, False)]
    for count, climbs in plans[: most > few] if local.exact else plans:
        work = LinearWork.of(objective, count // outputs, local.curvature[1])
        overhead, each = work.level(size if climbs else 2 * size, _children(objective))
        width = ((allowance - work.setup) / (limit if climbs else LEVELS) - overhead) // each
        if width >= NARROWEST:
            yield min(BEAM, int(width)), count, climbs


def _children(objective: Objective) -> int:
    """Refits for each place in the beam. One, if the scores are exact."""
    return 1 if objective.quadratic else CHILDREN


def _candidates(local: Local, count: int) -> Tensor:
    """All coordinates, or about `count` of them: the steepest at the start and at the point."""
    problem = local.problem
    if count == local.objective.size:
        return local.listed(~problem.free)
    chosen = local.support | local.best(problem.gains(problem.start, local.curvature[0]), count / 2)
    return local.listed(chosen | local.best(local.gains * ~chosen, count / 2))
