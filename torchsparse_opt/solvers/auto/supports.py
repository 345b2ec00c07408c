"""A batch of supports with their fits, and the second-order scores of changing them."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped
from torchsparse_opt.linalg.schur import Schur
from torchsparse_opt.runtime.evaluations import check_time

from .batches.base import Batch, Expansion, Fits
from .space import Space


@dataclass(frozen=True)
class SupportBatch:
    """A batch of supports `units` (batch, k) of one working set, with their fits.

    Gains below `resolution` do not count.
    """

    batch: Batch
    space: Space
    resolution: float
    units: Tensor
    fits: Fits

    @classmethod
    def at_point(cls, batch: Batch, space: Space, resolution: float) -> SupportBatch:
        """A batch of one: the support of `batch`'s own point."""
        units = space.used(batch.x[None])
        return cls(batch, space, resolution, units, batch.start(space.positions(units)))

    @property
    def losses(self) -> Tensor:
        return self.fits.losses

    @property
    def options(self) -> int:
        """How many candidates for a move are refitted. One, if the scores are exact."""
        return self.batch.options(self.fits.x.shape[1])

    def take(self, chosen: Tensor) -> SupportBatch:
        return replace(self, units=self.units[chosen], fits=self.fits.take(chosen))

    def first(self, count: int) -> SupportBatch:
        return self.take(torch.arange(min(count, len(self.units)), device=self.units.device))

    def each(self) -> list[SupportBatch]:
        places = torch.arange(len(self.units), device=self.units.device)
        return [self.take(place) for place in places[:, None]]

    def copies(self, count: int) -> SupportBatch:
        """A batch of `count` copies of the first support."""
        return self.take(self.units.new_zeros(count))

    def limited(self, limit: int) -> SupportBatch:
        """The same supports under another limit on the number of units."""
        space = copy.copy(self.space)
        space.limit = limit
        return replace(self, space=space)

    def moved(self, units: Tensor) -> SupportBatch:
        """Refits on new supports (batch, k), or on the best of c candidates each (batch, c, k)."""
        check_time()
        options = units if units.ndim == 3 else units[:, None]
        fits, chosen = self.batch.refit(self.space.positions(options), self.fits)
        if options.shape[1] > 1:
            options = options.take_along_dim(chosen[:, None, None], 1)
        return SupportBatch(self.batch, self.space, self.resolution, options[:, 0], fits)

    def best(self, units: Tensor, keep: int, last: Tensor) -> SupportBatch:
        """The `keep` best refits on the supports `units`. Those in the mask `last` rank last."""
        check_time()
        fits, places = self.batch.best(self.space.positions(units), self.fits, keep, last)
        return replace(self, units=units[places], fits=fits)

    def beats(self, other: SupportBatch) -> bool:
        """Whether the first support's loss is below `other`'s by more than `resolution`."""
        return self.loss < other.loss - self.resolution

    def shares_support(self, other: SupportBatch) -> bool:
        return torch.equal(self.units[0].sort().values, other.units[0].sort().values)

    @cached_property
    def loss(self) -> float:
        """The first support's loss, which is read from the device once."""
        return float(self.losses[0])

    @cached_property
    def expansion(self) -> Expansion:
        return self.batch.expand(self.fits)

    @cached_property
    def schur(self) -> Schur:
        known = self.expansion.factor if "expansion" in vars(self) else None
        return Schur(self.batch.own_factor(self.fits) if known is None else known)

    @cached_property
    def complement(self) -> tuple[Tensor, Tensor]:
        """The whitened rows of the Hessian, and each position's curvature after a refit."""
        _, rows, _, diagonal = self.expansion
        whitened, left = self.schur.complement(rows, diagonal)
        return whitened, left.clamp_(min=self.batch.damping * diagonal)

    @property
    def unspanned(self) -> float:
        """The least share of an inactive coordinate's curvature that is left after a refit."""
        left = self.complement[1] / self.expansion.diagonal
        return float(left.scatter_(1, self.fits.inside, 1).min())

    @cached_property
    def costs(self) -> Tensor:
        """The rise in loss from removing each active unit: (batch, k). −1 for `null`."""
        space, x = self.space, self.fits.x
        if space.members is None:
            inverse, factor = self.schur.inverse_diagonal, self.schur.factor
            # Duplicates cost nothing but rounding, which must not decide which of them stays.
            dependent = inverse * (factor * factor).sum(2) > 0.4 / self.batch.damping
            costs = (x * x / inverse).masked_fill_(dependent, 1e-30)[:, space.fixed :]
        else:
            roots = space.grouped(self.units, self.schur.root.mT)
            factors = torch.linalg.cholesky_ex(damped(roots @ roots.mT, self.batch.damping))[0]
            values = space.grouped(self.units, x)[..., None]
            costs = (
                torch.linalg.solve_triangular(factors, values, upper=False).square_().sum((2, 3))
            )
        costs = self._with_slopes(self.units, costs.nan_to_num(0).div_(2))
        return costs.mul_(space.preference[self.units]).masked_fill_(self.units == space.null, -1)

    @cached_property
    def gains(self) -> Tensor:
        """The decrease in loss from adding each inactive unit; 0 for active ones."""
        return self.gains_by(self.expansion.gradient, self.complement[1])

    def gains_by(self, gradient: Tensor, curvature: Tensor) -> Tensor:
        """`gains` from these derivatives. A group sums its members', ignoring their correlation."""
        gains = self.space.total(self._twice_the_gain(gradient, curvature).nan_to_num_(0))
        return (gains * (self.space.preference / 2)).nan_to_num_(0).scatter_(1, self.units, 0)

    @cached_property
    def swaps(self) -> Tensor:
        """Twice the gain of swapping each active unit for each inactive one: (batch, k, units)."""
        space, (whitened, left), gradient = self.space, self.complement, self.expansion.gradient
        left = left.scatter(1, self.fits.inside, math.inf)
        left[:, -1] = math.inf
        after = self.schur.without_each(self.fits.x, whitened, gradient, left, space.fixed)
        table = self._twice_the_gain(*after)[..., space.fixed :]
        if space.labels is not None:
            table.mul_(space.allowed_swaps(self.units))
        return table.sub_(2 * self.costs.clamp(min=0)[..., None])

    def sequential_costs(self, units: Tensor) -> Tensor:
        """The removal cost of each of the reordered `units`, once those after it have left."""
        inside = self.space.positions(units)
        x = self.batch.spread(self.fits).gather(1, inside)
        terms = (x[:, None] @ self.batch.factor(inside, self.fits))[:, 0]
        costs = self.space.grouped(units, terms.square().nan_to_num_(0)).sum(2) / 2
        return self._with_slopes(units, costs).masked_fill_(units == self.space.null, -1)

    def _with_slopes(self, units: Tensor, costs: Tensor) -> Tensor:
        """`costs` plus the first-order term of the units at a bound, whose gradient is not zero."""
        if self.batch.bounds is None:
            return costs
        rises = (self.batch.spread(self.fits) * self.expansion.gradient).neg_().clamp_(min=0)
        return costs + self.space.total(rises.nan_to_num_(0, 0)).gather(1, units)

    def _twice_the_gain(self, slope: Tensor, curvature: Tensor) -> Tensor:
        """Twice the gain of the best step from zero along a parabola, within the bounds."""
        if self.batch.bounds is None:
            return slope.square().div_(curvature)
        step = (-slope / curvature).clamp_(*self.batch.bounds)
        return (-step * (2 * slope + curvature * step)).nan_to_num_(0)
