"""The search for a chunk of outputs: select forwards, overshoot and eliminate, and try again."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .stepwise import Fits, Stepwise

OVERSHOOT = 0.5  # of the budget, added beyond it: columns that help only together then stay
ROUNDS = 4  # of restarts, at effort=1
SHARE = 1 / 8  # of the outputs, which restart in a round
PATIENCE = 0.6  # what is left of an output's claim on a round after each restart that failed
# The least walkers in a round: on a CPU fewer would save only overhead, and a GPU affords far more.
WALKERS_ON_HOST, WALKERS_ON_DEVICE = 32, 1024


class Start(NamedTuple):
    """Supports to go on from."""

    inside: Tensor  # (batch, s), padded
    missing: int  # the most that any lacks
    barred: Tensor | None = None  # (batch, ...): columns that may enter only beyond the budget


@dataclass(frozen=True)
class Chunk:
    """The quadratics of `stepwise`, with budgets `limits` (batch, 1) of at most `most`."""

    G: Tensor
    b: Tensor
    limits: Tensor
    most: int

    def pursue(self, start: Start, greedy: bool) -> Fits:
        """Fill the budgets."""
        return self._filled(start, 0, greedy).within(self.most, self.limits)

    def search(self, start: Start, effort: float, generator: torch.Generator) -> Fits:
        """The best fits that are found. No loss is above `pursue`'s.

        An output's claim on restarts is the gain of its best outsider, as a share of what it has
        gained. That is large where the support is wrong, and does not depend on the output's units.
        """
        best, stakes = self._descend(start)
        count, least = len(self.b), WALKERS_ON_HOST if self.b.is_cpu else WALKERS_ON_DEVICE
        walkers = max(least, math.ceil(SHARE * count))
        outputs = min(count, walkers)
        copies = walkers // outputs
        first = torch.arange(outputs, device=self.b.device) * copies
        for turn in range(math.ceil(ROUNDS * effort)):
            chosen = stakes[:, 0].topk(outputs).indices
            rows = chosen[:, None].expand(-1, copies).flatten()
            part = Chunk(self.G, self.b[rows], self.limits[rows], self.most)
            found, claims = part._descend(part._perturbed(best.take(rows), turn, generator))
            winners = first + found.falls.view(outputs, copies).argmax(1)
            found, old = found.take(winners), best.take(chosen)
            better = _beats(found, old)
            for whole, some in zip(best, found.where(better, old), strict=True):
                whole.index_copy_(0, chosen, some)
            stakes[chosen] = claims[winners].where(better, stakes[chosen] * PATIENCE)
        return best

    def _descend(self, start: Start) -> tuple[Fits, Tensor]:
        """The better of the filled supports and of those after an overshoot, and their stakes."""
        extra = min(max(2, math.ceil(OVERSHOOT * self.most)), len(self.G) - self.most)
        supports = self._filled(start, extra)
        filled, anywhere = supports.within(self.most, self.limits), self.limits > 0
        for _ in range(extra):
            gain = supports.add(anywhere)
        shrunk = supports.within(self.most, self.limits)
        best = shrunk.where(_beats(shrunk, filled), filled)
        return best, (gain / best.falls).nan_to_num_(0, 0)

    def _filled(self, start: Start, spare: int, greedy: bool = True) -> Stepwise:
        """Supports that are as full as the budgets allow, with places for `spare` more."""
        inside, missing, barred = start
        missing = max(missing, self.most - inside.shape[1])
        rounding = torch.finfo(self.b.dtype).eps ** 1.5
        least = self.b.abs().amax(1, keepdim=True).square_().mul_(rounding)
        supports = Stepwise(self.G, self.b, inside, inside.shape[1] + missing + spare, least)
        room = self.limits - (supports.inside < supports.null).sum(1, keepdim=True)
        for turn in range(missing):
            supports.add(room > turn, barred=barred, greedy=greedy)
        return supports

    def _perturbed(self, fits: Fits, turn: int, generator: torch.Generator) -> Start:
        """The supports without some insiders, drawn at random, the cheap ones sooner."""
        chance = torch.empty_like(fits.x).uniform_(generator=generator)
        order = (fits.costs * chance**4).argsort(1)
        inside, null = fits.inside.gather(1, order), len(self.G) - 1
        leaving = math.ceil(self.most * (0.5, 0.25, 0.75)[turn % 3])
        # A smaller budget gives up the same share. The padding has been sorted to the end.
        counts = (self.limits * (leaving / self.most)).floor().clamp_(min=1)
        leaves = torch.arange(self.most, device=inside.device) < counts
        staying = inside.masked_fill(leaves, null).sort(1).values[:, : self.most - leaving]
        return Start(staying, leaving, inside.where(leaves, null))


def _beats(fits: Fits, others: Fits) -> Tensor:
    return fits.falls > others.falls * (1 + 64 * torch.finfo(fits.falls.dtype).eps)
