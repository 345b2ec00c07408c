"""Search over all columns of one Gram matrix: select, overshoot, eliminate and restart."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .restarts import (
    MIN_RESTARTS_ON_DEVICE,
    MIN_RESTARTS_ON_HOST,
    PRIORITY_DECAY,
    RESTART_ROUNDS,
    RESTARTS_PER_OUTPUT,
    overshoot,
    restart_count,
    segment_argmax,
    systematic_sample,
)
from .stepwise import Stepwise, Supports
from .swaps import swap_search

# entries in a batch of restarts, below which fewer would save little time
MIN_BATCH_ENTRIES = 2**15
# Where two columns are closely correlated, greedy choices mislead, and so does the priority.
# Random columns stay below this threshold unless they are very short.
MAX_INCOHERENT_CORRELATION = 0.7
COHERENT_ROUNDS = 8  # of restarts, at effort=1
# swaps scored over a batch of restarts, below which fewer would save little time
MIN_BATCH_SWAPS = 2**19
MAX_NOISE_POWER = 8  # the highest power of the uniform draws that scale the gains in a restart
# Scores in float32 keep three digits while these stay above their limits:
MIN_COMPLEMENT = 1e-3  # the share of a column that the support does not span
MIN_RELATIVE_COST = 1e-8  # an active column's removal cost or entry gain, relative to `explained`


class Start(NamedTuple):
    """Initial supports for a descent."""

    inside: Tensor  # (s, batch), padded
    missing: int  # the most columns that any support lacks
    weights: Tensor | None = None  # of the columns' scores, until the budget is full


class Descent(NamedTuple):
    """The result of descending from a batch of starts."""

    supports: Supports
    priority: Tensor  # (batch,), for restarts: the last addition's share of what is explained
    stepwise: Stepwise  # as it was after the last addition


@dataclass
class Chunk:
    """The search for one chunk of `stepwise` quadratics, with budgets `limits` ≤ `most`.

    `scoring` is replaced by G once its precision has proved too low for most of the outputs.
    """

    G: Tensor
    scoring: Tensor
    b: Tensor
    limits: Tensor
    most: int

    def pursue(self, start: Start, greedy: bool) -> Supports:
        """Fill the budgets by forward selection alone."""
        return self._with_precision_retry(partial(Chunk._pursue, greedy=greedy), start).supports

    def search(self, start: Start, effort: float, generator: torch.Generator) -> Supports:
        """The best supports that are found. No loss is above `pursue`'s.

        Restarts go to the outputs in proportion to their priority, which is large where a support
        is wrong, and does not depend on an output's units.
        """
        best, priority = self._with_precision_retry(Chunk._descend, start)[:2]
        if self.G.triu(1).abs_().max() > MAX_INCOHERENT_CORRELATION:
            return replace(self, scoring=self.G)._search_with_swaps(best, effort, generator)
        cheap = min(MIN_BATCH_ENTRIES // (len(self.G) + self.most**2), 16 * len(self.b))
        count = max(cheap, restart_count(priority, self.most**2))
        for _ in range(math.ceil(RESTART_ROUNDS * effort)):
            rows = systematic_sample(priority, count, generator)
            part = self._part(rows)
            found, renewed = part._descend(part._perturbed(best.take(rows), generator))[:2]
            winners, better = _keep_better(best, rows, found)
            priority[rows] = renewed[winners].where(better, priority[rows] * PRIORITY_DECAY)
        return best

    def _search_with_swaps(
        self, best: Supports, effort: float, generator: torch.Generator
    ) -> Supports:
        """Randomised restarts that end with swaps. All outputs start with equal priority."""
        best, priority = self._settled(best), torch.ones_like(best.explained[0])
        cheap = min(
            MIN_BATCH_SWAPS // (len(self.G) * self.most),
            2 * len(self.b) + 2 * MIN_RESTARTS_ON_HOST,
        )
        count = max(
            cheap if self.b.is_cpu else MIN_RESTARTS_ON_DEVICE,
            math.ceil(RESTARTS_PER_OUTPUT * len(self.b)),
        )
        for _ in range(math.ceil(COHERENT_ROUNDS * effort)):
            rows = systematic_sample(priority, count, generator)
            part = self._part(rows)
            inside, missing, weights = part._perturbed(best.take(rows), generator)
            assert weights is not None
            draws = torch.empty_like(weights).uniform_(generator=generator)
            # the padding's draw sets the noise level
            weights *= draws ** (MAX_NOISE_POWER * draws[:, -1:])
            found = part._settled(part._descend(Start(inside, missing, weights)).supports)
            _, better = _keep_better(best, rows, found)
            priority[rows] = (priority[rows] * PRIORITY_DECAY).masked_fill_(better, 1)
        return best

    def _settled(self, supports: Supports) -> Supports:
        inside = swap_search(self.G, self.b, supports.inside.T.contiguous()).T
        found = Stepwise(self.G, self.G, self.b, inside, self.most).within(self.most, self.limits)
        return found.where(_beats(found, supports), supports)

    def _part(self, rows: Tensor) -> Chunk:
        return replace(self, b=self.b.index_select(0, rows), limits=self.limits[rows])

    def _with_precision_retry(
        self, descend: Callable[[Chunk, Start], Descent], start: Start
    ) -> Descent:
        """Descend, and again with scores from G where rounding may have decided the support."""
        found = descend(self, start)
        if self.scoring is self.G or not self.most:
            return found
        supports, _, stepwise = found
        worth = supports.costs.maximum(stepwise.least_gain())
        counted = (supports.inside < stepwise.null) & (
            worth > MIN_RELATIVE_COST * supports.explained
        )
        sure = (counted.sum(0) == self.limits) & (stepwise.least_complement() > MIN_COMPLEMENT)
        rows = (~sure).nonzero()[:, 0]
        if len(rows):
            part = replace(self._part(rows), scoring=self.G)
            again = descend(part, start._replace(inside=start.inside[:, rows]))
            supports.put(rows, again.supports)
            found.priority[rows] = again.priority
        if 2 * len(rows) > len(sure):
            self.scoring = self.G
        return found

    def _pursue(self, start: Start, greedy: bool) -> Descent:
        stepwise = self._filled(start, 0, greedy)
        supports = stepwise.within(self.most, self.limits)
        return Descent(supports, self.b.new_zeros(len(self.b)), stepwise)

    def _descend(self, start: Start) -> Descent:
        """The better of the filled supports and of those after an overshoot."""
        extra = min(overshoot(self.most), len(self.G) - self.most)
        stepwise = self._filled(start, extra)
        filled, anywhere = stepwise.within(self.most, self.limits), self.limits > 0
        for _ in range(extra):
            step = stepwise.add(anywhere)
        shrunk = stepwise.within(self.most, self.limits)
        best = shrunk.where(_beats(shrunk, filled), filled)
        priority = step.square().div_(best.explained[0]).nan_to_num_(0, 0)
        return Descent(best, priority, stepwise)

    def _filled(self, start: Start, spare: int, greedy: bool = True) -> Stepwise:
        """Supports that are as full as the budgets allow, with slots for `spare` more."""
        inside, missing, weights = start
        missing = max(missing, self.most - len(inside))
        stepwise = Stepwise(self.G, self.scoring, self.b, inside, len(inside) + missing + spare)
        room = self.limits - (stepwise.inside < stepwise.null).sum(0)
        for wanted in room > torch.arange(missing, device=room.device)[:, None]:
            stepwise.add(wanted, weights=weights, greedy=greedy)
        return stepwise

    def _perturbed(self, supports: Supports, generator: torch.Generator) -> Start:
        """The supports without a random half of their columns, favouring those cheap to remove.

        The removed columns may re-enter only during the overshoot.
        """
        chance = torch.empty_like(supports.x).uniform_(generator=generator)
        order = (supports.costs * chance**4).argsort(0)
        inside, null = supports.inside.gather(0, order), len(self.G) - 1
        leaving = math.ceil(self.most / 2)
        # A smaller budget gives up the same share. The padding has been sorted to the end.
        counts = (self.limits * (leaving / self.most)).floor().clamp_(min=1)
        leaves = torch.arange(self.most, device=inside.device)[:, None] < counts
        staying = inside.masked_fill(leaves, null).sort(0).values[: self.most - leaving]
        weights = self.scoring.new_ones(self.b.shape).scatter_(1, inside.where(leaves, null).T, 0)
        return Start(staying, leaving, weights)


def _beats(supports: Supports, others: Supports) -> Tensor:
    margin = 1 + 64 * torch.finfo(supports.explained.dtype).eps
    return (supports.explained > others.explained * margin)[0]


def _keep_better(best: Supports, rows: Tensor, found: Supports) -> tuple[Tensor, Tensor]:
    """Update `best` from `found`. Returns each row's best candidate, and whether it improved."""
    winners, old = segment_argmax(found.explained[0], rows), best.take(rows)
    found = found.take(winners)
    better = _beats(found, old)
    best.put(rows, found.where(better, old))
    return winners, better
