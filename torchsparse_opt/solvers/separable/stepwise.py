"""Forward selection and backward elimination for a batch of quadratics ½xᵀGx − bᵀx with one G.

G has a unit diagonal, and a last row and column of zeros. That position, `null`, pads supports.
Every shape is known beforehand, so nothing here waits for the device.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.cholesky import jitter
from torchsparse_opt.linalg.schur import Schur


class Fits(NamedTuple):
    """A support for each quadratic, and the minimum on it."""

    inside: Tensor  # (batch, s)
    x: Tensor  # (batch, s)
    pivots: Tensor  # (batch, s): the diagonal of the inverse of the support's block of G
    falls: Tensor  # (batch, 1): twice the fall in the loss from zero

    @property
    def costs(self) -> Tensor:
        """Twice the rise in the loss without each insider. Infinite for the padding."""
        return self.x.square().div_(self.pivots).nan_to_num_(math.inf, math.inf)

    def take(self, chosen: Tensor) -> Fits:
        return Fits(*(part.index_select(0, chosen) for part in self))

    def where(self, condition: Tensor, other: Fits) -> Fits:
        return Fits(*(own.where(condition, its) for own, its in zip(self, other, strict=True)))


class Stepwise:
    """Supports that grow from `inside` (batch, s) to at most `width` places (Miller, 2002).

    Each keeps the inverse of its Cholesky factor, to which an addition appends a row. Gains of up
    to `least` (batch, 1) do not count.
    """

    def __init__(self, G: Tensor, b: Tensor, inside: Tensor, width: int, least: Tensor) -> None:
        self.G, self.least, self.null = G, least, len(G) - 1
        self.size = size = inside.shape[1]
        self.inside = F.pad(inside, (0, width - size), value=self.null)
        self.root, self.steps = b.new_zeros(len(b), width, width), b.new_zeros(len(b), width)
        self.residual, self.complement = b.clone(), G.diagonal().repeat(len(b), 1)
        if size:
            self._eliminate(inside)
        self._exclude(self.inside)

    def gains(self) -> Tensor:
        """Twice the fall in the loss with each outsider, after a refit."""
        return self.residual.square().div_(self.complement)

    def add(self, room: Tensor, *, barred: Tensor | None = None, greedy: bool = True) -> Tensor:
        """Take in the best outsider where there is `room` (batch, 1), and return its gain.

        The best has the greatest gain if `greedy`, and otherwise the steepest gradient.
        """
        scores = self.gains() if greedy else self.residual.abs().mul_(self.complement < math.inf)
        if barred is not None:
            scores.scatter_(1, barred, 0.0)
        best, entering = scores.max(1, keepdim=True)
        scale = self.complement.gather(1, entering).rsqrt_()
        step = self.residual.gather(1, entering).mul_(scale)
        gain = step.square()
        moves = (gain > self.least) & (best > 0) & room
        entering, last = entering.where(moves, self.null), self.size
        self.inside[:, last : last + 1], self.steps[:, last : last + 1] = entering, step.mul_(moves)
        self.size += 1

        inside, root = self.inside[:, : self.size], self.root[:, :last, :last]
        cross = self.G.take(inside[:, :last].add(entering, alpha=len(self.G)))
        whitened = (root * cross[:, None]).sum(2, keepdim=True)
        row = F.pad((root * whitened).sum(1).neg_(), (0, 1), value=1.0).mul_(scale.mul_(moves))
        self.root[:, last, : self.size] = row
        image = F.embedding_bag(inside, self.G, mode="sum", per_sample_weights=row)
        self.residual.addcmul_(image, step, value=-1)
        self.complement.addcmul_(image, image, value=-1)
        self._exclude(entering)
        return gain

    def _fits(self) -> Fits:
        """The supports as they stand."""
        size = self.size
        root, steps = self.root[:, :size, :size], self.steps[:, :size]
        x, falls = (root * steps[..., None]).sum(1), steps.square().sum(1, keepdim=True)
        return Fits(self.inside[:, :size].clone(), x, root.square().sum(1), falls)

    def within(self, width: int, limits: Tensor) -> Fits:
        """The supports in `width` places, and at most `limits` (batch, 1) insiders.

        The cheapest insider leaves each time. The gradients are not needed for that, nor kept.
        """
        inside, x, pivots, falls = fits = self._fits()
        if self.size == width:
            return fits
        root = self.root[:, : self.size, : self.size]
        inverse, excess = root.mT @ root, (inside < self.null).sum(1, keepdim=True) - limits
        for turn in range(self.size - width):
            costs = Fits(inside, x, pivots, falls).costs.masked_fill_(inside == self.null, math.inf)
            slot, moves = costs.argmin(1, keepdim=True), excess > turn
            column = inverse.gather(1, slot[..., None].expand(-1, 1, self.size))[:, 0]
            scale = column.gather(1, slot).rsqrt_().where(moves, 0.0)
            step = x.gather(1, slot).mul_(scale)
            x.addcmul_(column.mul_(scale), step, value=-1)
            inverse.addcmul_(column[..., None], column[:, None], value=-1)
            pivots.addcmul_(column, column, value=-1)
            falls.addcmul_(step, step, value=-1)
            inside.scatter_(1, slot, inside.gather(1, slot).masked_fill_(moves, self.null))
        inside, order = (part[:, :width] for part in inside.sort(1))
        real = inside < self.null
        return Fits(inside, x.gather(1, order) * real, pivots.gather(1, order) * real, falls)

    def _eliminate(self, inside: Tensor) -> None:
        G, size, real = self.G, self.size, inside < self.null
        block = G.take(inside[:, None].add(inside[..., None], alpha=len(G)))
        block.diagonal(dim1=1, dim2=2).fill_(1 + size * torch.finfo(G.dtype).eps)
        factor, failed = torch.linalg.cholesky_ex(block)
        real &= failed[:, None] == 0  # a support that cannot be factored starts empty
        root = Schur(factor).root.where(real[..., None], 0.0)
        steps = (root * self.residual.gather(1, inside)[:, None]).sum(2)
        self.inside[:, :size].masked_fill_(~real, self.null)
        self.root[:, :size, :size], self.steps[:, :size] = root, steps
        whitened = root @ F.embedding(inside, G)
        self.residual -= (steps[:, None] @ whitened)[:, 0]
        self.complement -= whitened.square_().sum(1)

    def _exclude(self, insiders: Tensor) -> None:
        """Leave no gain to insiders, nor to columns that lie in their span up to rounding."""
        torch.threshold_(self.complement.scatter_(1, insiders, 0.0), jitter(self.G.dtype), math.inf)
