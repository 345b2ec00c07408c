"""The search on working sets, which needs no Hessian that the outputs share.

One pass over X finds each output's most promising columns. Stepwise regression on the output's
quadratic model in those and its support proposes a new support, accepted if the true loss falls.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
import torch.nn.functional as F
from torch import Tensor

from .fits import Fits, Layout, rows_of
from .losses import Losses
from .refit import is_stationary, refit
from .restarts import (
    PRIORITY_DECAY,
    RESTART_ROUNDS,
    overshoot,
    restart_count,
    segment_argmax,
    systematic_sample,
)
from .tableau import Tableau

FILL_STAGES = 2  # in which a quadratic's budget is filled; other losses take twice as many
EXTRA_CANDIDATES = 24  # extra candidates in a working set, and the largest overshoot of the budget
MAX_SWAPS = 2  # on one quadratic model, at most
MIN_RELATIVE_GAIN = 1e-3  # relative fall in its loss that earns an output another pass over X
MAX_PASSES = 8  # over X in one descent, at most
LOOSE_TOL, TIGHT_TOL = 3e-2, 1e-10  # tolerances of the intermediate refits and of the final one


def working_set_size(size: int) -> int:
    """The size of the working set of an output with `size` non-zeros."""
    return size + min(overshoot(size), EXTRA_CANDIDATES) + EXTRA_CANDIDATES


@dataclass
class Exchange:
    """Working-set local search. `fits` are always the best so far, and within their budgets."""

    losses: Losses
    layout: Layout
    fits: Fits
    limits: Tensor = field(init=False)
    promise: Tensor = field(init=False)  # what each fit last gained by exceeding its budget

    def __post_init__(self) -> None:
        self.limits = self.layout.limits[self.fits.outputs]
        self.promise = torch.zeros_like(self.fits.losses)

    def pursue(self) -> None:
        """Orthogonal matching pursuit: add the steepest column and refit until budgets are full."""
        self.fits = refit(self.losses, self.layout, self.fits, TIGHT_TOL)
        self._fill(stride=1, spare=0, tol=TIGHT_TOL)

    def search(self, effort: float, generator: torch.Generator) -> None:
        """Descend to a local optimum, and restart the outputs that promise most."""
        losses, stages = self.losses, FILL_STAGES if self.losses.quadratic else 2 * FILL_STAGES
        self.fits = refit(losses, self.layout, self.fits, LOOSE_TOL)
        self._fill(math.ceil(self.layout.most / stages), EXTRA_CANDIDATES // 2, LOOSE_TOL)
        self._descend(self._unfinished().nonzero()[:, 0])
        count = restart_count(self.promise, working_set_size(self.layout.most) ** 2)
        for _ in range(math.ceil(RESTART_ROUNDS * effort)):
            if not (unfinished := self._unfinished()).any():
                return
            places = systematic_sample(self.promise * unfinished, count, generator)
            found = self._restarted(self.fits.take(places), generator)
            self.promise[places] *= PRIORITY_DECAY
            better = self._offer(places, found.take(segment_argmax(-found.losses, places)))
            self._descend(places[better].unique())

    def finish(self) -> Tensor:
        """Final check that each output's fit is stationary and cannot gain from unused budget.

        Fits that fail are refitted or filled. Returns the mask of the outputs that then pass.
        """
        losses, layout, eps = self.losses, self.layout, torch.finfo(self.fits.x.dtype).eps
        passed = is_stationary(losses, layout, self.fits, eps**1.4)
        if loose := not passed.all():
            self.fits = refit(losses, layout, self.fits, TIGHT_TOL, ~passed)
        if self._fill(layout.most, EXTRA_CANDIDATES, TIGHT_TOL) or loose:
            passed = is_stationary(losses, layout, self.fits, eps**0.8)
        return passed

    def _descend(self, places: Tensor) -> None:
        """Exchange columns in these fits, in each for as long as that gains."""
        for _ in range(MAX_PASSES):
            if not len(places):
                return
            places = places[self._exchange(places)]

    def _exchange(self, places: Tensor) -> Tensor:
        """One pass over X, swaps, then overshoot and elimination. Returns which fits improved."""
        old, limits = self.fits.take(places), self.limits[places]
        extra = min(overshoot(self.layout.most), EXTRA_CANDIDATES)
        least = MIN_RELATIVE_GAIN * self.losses.loss_scale(old)
        wide, tableau = self._expanded(old, self._candidates(old, extra + EXTRA_CANDIDATES))
        tableau.grow(limits)
        for _ in range(MAX_SWAPS):
            if not tableau.swap():
                break
        tableau.shrink(limits)
        self._offer(places, self._fitted(wide, tableau, LOOSE_TOL))
        tableau.grow(limits + extra)
        larger = self._fitted(wide, tableau, LOOSE_TOL)
        self.promise[places] = (old.losses - larger.losses).fmax(least)
        if not self.losses.quadratic:  # the costs of removals hold only near their own fit
            wide, tableau = self._expanded(larger, larger.inside[:, :0])
        tableau.shrink(limits)
        self._offer(places, self._fitted(wide, tableau, LOOSE_TOL))
        return (old.losses - self.fits.losses[places] > least) & self._unfinished()[places]

    def _unfinished(self) -> Tensor:
        return (self.limits > 0) & ~self.losses.spent(self.fits)

    def _fill(self, stride: int, spare: int, tol: float, banned: Tensor | None = None) -> bool:
        """Add `stride` columns after each pass, while there is room. Returns whether any gained."""
        going, gained = self._unfinished(), False
        while True:
            sizes = self.layout.sizes(self.fits)
            places = (going & (sizes < self.limits)).nonzero()[:, 0]
            if not len(places):
                return gained
            old, room = self.fits.take(places), (self.limits - sizes)[places].clamp_(max=stride)
            count = (most := int(room.max())) + spare + min(most, spare)
            banned = None if banned is None else banned[places]
            wide, tableau = self._expanded(old, self._candidates(old, count, banned))
            tableau.grow(sizes[places] + room)
            tableau.shrink(sizes[places] + room)
            better = self._offer(places, self._fitted(wide, tableau, tol))
            going[places] = better & self._unfinished()[places]
            gained, banned = gained or bool(better.any()), None

    def _restarted(self, fits: Fits, generator: torch.Generator) -> Fits:
        """Fill a random half of each support without the other half, and exchange once."""
        layout, used = self.layout, self.layout.counted(fits) & (fits.x != 0)
        chance = torch.empty_like(fits.x).uniform_(generator=generator).masked_fill_(~used, 2)
        leaves = 2 * chance.argsort(1).argsort(1) < used.sum(1, keepdim=True)
        half = layout.packed(fits._replace(x=fits.x.masked_fill(leaves, 0)))
        half = refit(self.losses, layout, self.losses.evaluated(half), LOOSE_TOL)
        again, banned = Exchange(self.losses, layout, half), fits.inside.where(leaves, layout.null)
        again._fill(layout.most, EXTRA_CANDIDATES // 2, LOOSE_TOL, banned)
        again._exchange(torch.arange(len(leaves), device=leaves.device))
        return again.fits

    def _candidates(self, fits: Fits, count: int, banned: Tensor | None = None) -> Tensor:
        """The inactive columns (batch, count) that gain most if each moves alone, within bounds."""
        gradient, curvature, unit = self.losses.slopes(fits)
        if self.layout.bounds is None:
            gains = gradient.square_().div_(curvature)
        else:
            box = (rows_of(side, fits.outputs).to(gradient) for side in self.layout.bounds)
            steps = gradient.div(-curvature).mul_(unit).clamp_(*box).div_(unit)
            gains = gradient.addcmul_(steps, curvature, value=0.5).mul_(steps).neg_()
        gains.nan_to_num_(0, 0, 0).scatter_(1, fits.inside, 0)
        if banned is not None:
            gains.scatter_(1, banned, 0)
        best, columns = gains.topk(min(count, self.layout.p), sorted=False)
        return columns.where(best > 0, self.layout.null).sort(1).values  # ties go to the first

    def _expanded(self, fits: Fits, candidates: Tensor) -> tuple[Fits, Tableau]:
        """The fits on their working sets, and the tableau of their quadratic models there."""
        x = F.pad(fits.x, (0, candidates.shape[1]))
        wide = fits._replace(inside=torch.cat([fits.inside, candidates], 1), x=x)
        rules = self.layout.counted(wide), self.layout.bounds_of(wide)
        return wide, Tableau(*self.losses.expansions(wide), x, fits.x.shape[1], *rules)

    def _fitted(self, wide: Fits, tableau: Tableau, tol: float) -> Fits:
        """The fits on the tableau's supports, refitted unless the loss is quadratic."""
        losses, layout, x = self.losses, self.layout, tableau.x
        found = losses.evaluated(layout.packed(wide._replace(x=x)))
        if losses.quadratic:
            return found
        # A quadratic model misleads far from its centre; the old coefficients may be a safer start.
        staying = losses.evaluated(layout.packed(wide, used=x != 0))
        found = found.where(found.losses <= staying.losses, staying)
        return layout.packed(refit(losses, layout, found, tol))

    def _offer(self, places: Tensor, found: Fits) -> Tensor:
        """Accept the fits that improve on the current ones, and return their mask."""
        old = self.fits.take(places)
        better = found.losses < old.losses - self.losses.noise(old)
        chosen = better.nonzero()[:, 0]
        self.fits = self.layout.merged(self.fits, places[chosen], found.take(chosen))
        return better
