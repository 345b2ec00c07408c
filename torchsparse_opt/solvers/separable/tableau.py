"""Stepwise regression within bounds, for a batch of small quadratics with a Hessian each."""

import math

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import jitter
from torchsparse_opt.linalg.schur import dependence_tol
from torchsparse_opt.runtime.evaluations import check_time

from .fits import Bounds

MAX_DELAYED_UPDATES = 32  # updates of rank one that are applied to the tableau together


class Tableau:
    """The sweep operator (Goodnight, 1979) on quadratic models of some losses at x (batch, w).

    A swept coordinate takes its best value. Any other stands at zero or at a bound. With S for the
    swept and C for the inverse of H[S, S], the tableau holds −C, C·H[S, :] and the Schur
    complement. Its `border` holds −x on S, and elsewhere the gradient. So every move adds a
    multiple of one column to the border, and a term of rank one to the tableau.

    Args:
        H: is overwritten.
        size: the number of leading slots that hold the support.
        counted: the mask of the slots that count against the budget.
    """

    def __init__(
        self, gradient: Tensor, H: Tensor, x: Tensor, size: int, counted: Tensor, box: Bounds | None
    ) -> None:
        eps, curved = torch.finfo(x.dtype).eps, H.diagonal(dim1=1, dim2=2) > 0
        # Powers of two bring the diagonal near 1, and leave what is at a bound exactly there.
        self.unit = H.diagonal(dim1=1, dim2=2).log2().mul_(0.5).round_().exp2_().where(curved, 1.0)
        H = H.div_(self.unit[:, None]).div_(self.unit[..., None])
        gradient, self.fixed = gradient / self.unit * curved, x * self.unit
        self.fixed.masked_fill_(counted & ~curved, 0)
        self.counted, self.box = counted, box and (box[0] * self.unit, box[1] * self.unit)
        self.swept, self.size, self.least = curved, size, jitter(x.dtype)
        self.swept[:, size:] = False
        if self.box is not None:
            self.swept &= (self.box[0] < self.fixed) & (self.fixed < self.box[1])
        self.matrix = _swept(H, self.swept[:, :size], dependence_tol(eps))
        self.diagonal = self.matrix.diagonal(dim1=1, dim2=2).clone()
        self.border = gradient.where(~self.swept, -self.fixed)
        self.border -= ((gradient * self.swept)[:, None, :size] @ self.matrix[:, :size])[:, 0]
        self.rounding = eps**1.5 * self.border.square().amax(1, keepdim=True)
        self._terms = x.new_empty(len(x), min(MAX_DELAYED_UPDATES, x.shape[1]), x.shape[1])
        self._factors, self._delayed = x.new_empty(self._terms.shape[:2]), 0

    @property
    def x(self) -> Tensor:
        """The coefficients: finite and feasible, even where a support could not be factored."""
        x = self._values().nan_to_num_(0, 0, 0)
        return (x if self.box is None else x.clamp_(*self.box)).div_(self.unit)

    def grow(self, sizes: Tensor) -> None:
        """Add the coordinate that gains most, until each has `sizes` (batch,) counted ones."""
        missing = int((sizes - self._used().sum(1)).max())
        # A bound can push a coordinate out again, or release one that it held.
        for _ in range(missing if self.box is None else 3 * max(missing, 0) + 3):
            used, targets = self._used(), self._targets()
            steps = targets - self.fixed
            gains = torch.addcmul(self.border, self.diagonal, steps, value=0.5).mul_(steps).neg_()
            open_ = (self.diagonal > self.least) & (self.border.square() > self.rounding)
            open_ &= (used.sum(1) < sizes)[:, None] | used | ~self.counted
            gain, place = gains.where(open_, 0.0).max(1, keepdim=True)
            if not self._try_move(place, targets.gather(1, place), gain > 0):
                return

    def shrink(self, sizes: Tensor) -> None:
        """Remove the cheapest coordinates down to `sizes`, and then any of negligible cost."""
        while True:
            used, costs = self._used(), self.border.square().div_(self.diagonal).neg_()
            if self.box is not None:
                held = (self.diagonal * self.fixed).sub_(self.border, alpha=2).mul_(self.fixed)
                costs = costs.where(self.swept, held)
            cost, place = costs.nan_to_num_().where(used, math.inf).min(1, keepdim=True)
            leaves = (used.sum(1) > sizes)[:, None] | (cost <= self.rounding)
            if not self._try_move(
                place, torch.zeros_like(cost), leaves & used.gather(1, place), False
            ):
                return

    def swap(self) -> bool:
        """Make the best swap of a swept coordinate in the first `size`. Returns if any gained."""
        self._catch_up()
        size, used = self.size, self._used()
        rows, pivots = self.matrix[:, :size], self.diagonal[:, :size, None]
        amounts = self.border[:, :size, None] / -pivots
        costs = amounts[..., 0] * self.border[:, :size] / 2
        # Slope and curvature of each inactive coordinate without each active one: (batch, size, w).
        slopes = torch.addcmul(self.border[:, None], rows, amounts)
        left = self.diagonal.masked_fill(used | ~self.counted, math.inf)[:, None]
        left = torch.threshold_(left.addcmul(rows, rows / pivots, value=-1), self.least, math.inf)
        steps = slopes.div(left).neg_()
        if self.box is not None:
            steps.clamp_(self.box[0][:, None], self.box[1][:, None])
        gains = slopes.addcmul_(left, steps, value=0.5).mul_(steps).neg_().nan_to_num_(0, 0, 0)
        net = gains.amax(2).sub_(costs, alpha=1 + self.least)
        gain, place = net.where((used & self.swept)[:, :size], 0.0).max(1, keepdim=True)
        if not self._try_move(place, torch.zeros_like(gain), gain > self.rounding, sweeps=False):
            return False
        self.grow(used.sum(1))
        return True

    def _catch_up(self) -> None:
        if count := self._delayed:
            terms = self._terms[:, :count]
            self.matrix.baddbmm_(terms.mT, terms * self._factors[:, :count, None])
            self._delayed = 0

    def _values(self) -> Tensor:
        return self.fixed.where(~self.swept, -self.border)

    def _used(self) -> Tensor:
        return self.counted & (self.swept if self.box is None else self.swept | (self.fixed != 0))

    def _targets(self) -> Tensor:
        """The best value of each unswept coordinate, if it alone joined the swept ones."""
        targets = torch.addcdiv(self.fixed, self.border, self.diagonal, value=-1)
        return targets if self.box is None else targets.clamp_(*self.box)

    def _try_move(self, place: Tensor, target: Tensor, moves: Tensor, sweeps: bool = True) -> bool:
        """Take each `place` (batch, 1) to its target where it `moves`. Returns whether any did.

        Where a coordinate has crossed a bound, this move fixes it at the bound instead.
        """
        check_time()
        enters = moves & sweeps
        if self.box is not None:
            lower, upper = (side.gather(1, place) for side in self.box)
            values = self._values()
            nearest = values.clamp(*self.box)
            excess, worst = (values - nearest).abs_().max(1, keepdim=True)
            crossed = excess > 0
            enters &= (lower < target) & (target < upper) & ~crossed
            place, moves = worst.where(crossed, place), moves | crossed
            target = nearest.gather(1, worst).where(crossed, target)
        if not moves.any():
            return False
        self._move(place, target, moves, enters)
        return True

    def _move(self, place: Tensor, target: Tensor, moves: Tensor, enters: Tensor) -> None:
        """Set a coordinate to its target, and sweep it if it `enters`, or else leave it unswept."""
        parts = self.diagonal, self.border, self.fixed, self.swept
        pivot, border, fixed, swept = (part.gather(1, place) for part in parts)
        column, leaves = self._column(place).scatter_(1, place, pivot), swept & moves
        amount = ((border + target) / -pivot).where(swept, target - fixed).where(moves, 0.0)
        border = amount.where(leaves, (-target).where(enters, border + pivot * amount))
        self.border.addcmul_(column, amount).scatter_(1, place, border)
        self.fixed.scatter_(1, place, target.where(moves, fixed))
        self.swept.scatter_(1, place, enters | (swept & ~moves))
        factor = pivot.reciprocal().neg_().where(enters | leaves, 0.0)
        column.scatter_(1, place, pivot - 1 + 2 * swept)
        self.diagonal.addcmul_(column * factor, column)
        self.diagonal.scatter_(1, place, factor.where(enters | leaves, pivot))
        self._terms[:, self._delayed], self._factors[:, self._delayed] = column, factor[:, 0]
        self._delayed += 1
        if self._delayed == self._terms.shape[1]:
            self._catch_up()

    def _column(self, place: Tensor) -> Tensor:
        """The tableau's column at `place`: (batch, w). Its diagonal entry is not valid."""
        terms, factors = self._terms[:, : self._delayed], self._factors[:, : self._delayed]
        column = self.matrix.gather(1, place[..., None].expand(-1, -1, terms.shape[2]))
        own = terms.gather(2, place[..., None].expand(-1, self._delayed, -1))
        return column.baddbmm_(own.mT * factors[:, None], terms)[:, 0]


def _swept(H: Tensor, swept: Tensor, damping: float) -> Tensor:
    """Sweep H in place on all the leading coordinates in the mask `swept` (batch, s) at once."""
    size, mask = swept.shape[1], swept.to(H.dtype)
    rows = H[:, :size] * mask[..., None]
    block = rows[..., :size] * mask[:, None]
    rows[..., :size] -= block
    rows.diagonal(dim1=1, dim2=2).sub_(mask)
    block.diagonal(dim1=1, dim2=2).mul_(1 + damping).add_(1 - mask)
    rows = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(block)[0], rows, upper=False)
    H[:, :size] *= 1 - mask[..., None]
    H[..., :size] *= 1 - mask[:, None]
    return H.baddbmm_(rows.mT, rows, alpha=-1)
