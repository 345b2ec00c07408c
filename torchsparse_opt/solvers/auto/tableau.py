"""A batch of supports on an unbounded quadratic, where each move is a rank-one update."""

from __future__ import annotations

import copy
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.schur import after_removal
from torchsparse_opt.runtime.evaluations import check_time
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS

from .batches.quadratic import QuadraticBatch
from .supports import SupportBatch


class Tableau:
    """Supports and their fits, updated in place as by the sweep operator (Goodnight, 1979).

    Each has `spare` empty slots. Rounding builds up over the moves, so check what they find.
    """

    OVERHEAD = 60 * OP_FLOPS  # the fixed cost of a move

    def __init__(self, start: SupportBatch, spare: int = 1) -> None:
        self.batch, self.space, self.resolution = start.batch, start.space, start.resolution
        self.gradient, self.complement = start.expansion.gradient, start.complement[1]
        fits, root = start.fits, start.schur.root
        real = fits.inside < start.batch.padding  # the inverse is 0 for empty slots
        self.inverse = F.pad(root.mT @ root * real[:, None], (0, spare, 0, spare))
        self.inside = F.pad(fits.inside, (0, spare), value=start.batch.padding)
        self.x, self.losses = F.pad(fits.x, (0, spare)), fits.losses
        self._least = start.expansion.diagonal.flatten() * start.batch.damping**0.75
        self._work = self.move_work(start)

    @staticmethod
    def serves(supports: SupportBatch) -> bool:
        """Whether the units are single coordinates of a quadratic without bounds."""
        batch = supports.batch
        free = batch.bounds is None and batch.radius is None and supports.space.members is None
        return free and batch.constant_hessian

    @staticmethod
    def move_work(supports: SupportBatch) -> float:
        """The cost of one support's move."""
        batch, size = supports.batch, supports.fits.x.shape[1]
        return ENTRY_FLOPS * (size**2 + 6 * batch.padding) + batch.hvp_flops(size)

    @property
    def units(self) -> Tensor:
        return self.inside[:, self.space.fixed :] - self.space.fixed

    @property
    def gains(self) -> Tensor:
        gains = self.gradient.square().div_(self.complement.maximum(self._least))
        return gains.scatter_(1, self.inside, 0)[:, self.space.fixed :].mul_(0.5)

    @property
    def costs(self) -> Tensor:
        costs = self.x.square().div_(self.inverse.diagonal(dim1=1, dim2=2))[:, self.space.fixed :]
        return costs.nan_to_num_(math.inf, math.inf).mul_(0.5)

    def take(self, chosen: Tensor) -> Tableau:
        other = copy.copy(self)
        for name in ("inverse", "inside", "x", "losses", "gradient", "complement"):
            setattr(other, name, getattr(self, name).index_select(0, chosen))
        return other

    def spread(self) -> Tensor:
        """The coefficients by position."""
        return torch.zeros_like(self.gradient).scatter_(1, self.inside, self.x)

    def resize(self, size: int) -> None:
        """Bring a single support to this size, by the best additions or the cheapest removals."""
        used = int((self.units < self.space.null).sum())
        for _ in range(used - size):
            self.remove(self.costs.argmin(1, keepdim=True))
        for _ in range(size - used):
            gain, unit = self.gains.max(1, keepdim=True)
            self.add(unit.where(gain > self.resolution, self.space.null))

    def settle(self, breadth: int, most: int | None = None) -> float:
        """Swap the best of a single support's `breadth` cheapest units, until no swap gains.

        It makes no more than `most` swaps. Returns its loss.
        """
        assert isinstance(self.batch, QuadraticBatch)
        fixed = self.space.fixed
        for _ in range(most or self.space.null):
            costs = self.costs
            least, slots = costs[0].topk(min(breadth, costs.shape[1]), largest=False)
            rows = self.inverse[0].index_select(0, slots + fixed)
            unit = rows.gather(1, slots[:, None] + fixed).rsqrt_()
            freed = (rows * unit) @ self.batch.H.index_select(0, self.inside[0])
            left = self.complement.maximum(self._least).scatter_(1, self.inside, math.inf)
            steps = self.x[0, slots + fixed, None] * unit
            slopes, left = after_removal(self.gradient, left, steps, freed)
            table = slopes.square_().div_(left).nan_to_num_(0)
            gain, row = table.amax(1).sub_(least, alpha=2).max(0, keepdim=True)
            if not gain > 2 * self.resolution:
                break
            self.remove(slots[row, None]).add(table[row, fixed:].argmax(1, keepdim=True))
        return float(self.losses)

    def add(self, units: Tensor) -> Tableau:
        """Add one of `units` (batch, 1), which may be `null`, to each support."""
        inside, entering = self.inside, units + self.space.fixed
        direction = (self.batch.coupling(inside, entering)[:, None] @ self.inverse)[:, 0]
        slot = inside.argmax(1, keepdim=True)
        inside.scatter_(1, slot, entering)
        scale = self.complement.gather(1, entering).abs_().rsqrt_().mul_(units < self.space.null)
        direction.scatter_(1, slot, -1.0).mul_(scale)
        return self._update(direction, self.gradient.gather(1, entering).mul_(scale), 1.0)

    def remove(self, places: Tensor) -> Tableau:
        """Remove from each support the unit at its entry of `places` (batch, 1)."""
        slot = places + self.space.fixed
        rows = slot[..., None].expand(-1, 1, self.x.shape[1])
        direction = self.inverse.gather(1, rows)[:, 0]
        scale = direction.gather(1, slot).rsqrt_().nan_to_num_(0, 0)
        self._update(direction.mul_(scale), self.x.gather(1, slot).mul_(scale), -1.0)
        self.inside.scatter_(1, slot, self.batch.padding)
        self.inverse.scatter_(1, rows, 0.0).scatter_(2, rows.mT, 0.0)
        self.x.scatter_(1, slot, 0.0)
        return self

    def _update(self, direction: Tensor, step: Tensor, sign: float) -> Tableau:
        """Move along a direction of unit curvature, which enters the span or (−1) leaves it."""
        check_time()
        image = self.batch.hvp(self.inside, direction)
        self.inverse.addcmul_(direction[..., None], direction[:, None], value=sign)
        self.x.addcmul_(direction, step, value=sign)
        self.gradient.addcmul_(image, step, value=sign)
        self.complement.addcmul_(image, image, value=-sign)
        self.losses = self.losses.addcmul(step[:, 0], step[:, 0], value=-sign / 2)
        self.batch.work += self.OVERHEAD + len(step) * self._work
        return self
