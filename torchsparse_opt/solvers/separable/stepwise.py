"""Forward selection and backward elimination for a batch of quadratics ½xᵀGx − bᵀx with one G.

G has a unit diagonal, and a last row and column of zeros. That position, `null`, pads supports.
The largest entry of each b is 1 in size, or 0. Every shape is known beforehand, so nothing here
synchronises with the device. Tensors over a support have the batch as their last axis, along which
a CPU vectorises; tensors over all the columns have it first.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.cholesky import jitter
from torchsparse_opt.linalg.schur import Schur
from torchsparse_opt.runtime.evaluations import check_time

# scores from which four vectorised passes beat the CPU's scalar argmax
MIN_VECTORIZED_SCORES = 2**14


class Supports(NamedTuple):
    """A support for each quadratic, and the minimum on it."""

    inside: Tensor  # (s, batch)
    x: Tensor  # (s, batch)
    inflation: Tensor  # (s, batch): the diagonal of the inverse of the support's block of G
    explained: Tensor  # (1, batch): twice the fall in the loss from zero

    @property
    def costs(self) -> Tensor:
        """Twice the rise in the loss from removing each active column. Infinite for padding."""
        return self.x.square().div_(self.inflation).nan_to_num_(math.inf, math.inf)

    def take(self, chosen: Tensor) -> Supports:
        return Supports(*(part[:, chosen] for part in self))

    def put(self, chosen: Tensor, others: Supports) -> None:
        for own, its in zip(self, others, strict=True):
            own.index_copy_(1, chosen, its)

    def where(self, condition: Tensor, other: Supports) -> Supports:
        return Supports(*(own.where(condition, its) for own, its in zip(self, other, strict=True)))


class Stepwise:
    """Batched forward selection from `inside` (s, batch) to at most `width` slots (Miller, 2002).

    Each support keeps the inverse of its Cholesky factor, to which an addition appends a row.
    Inactive columns are ranked with `scoring`, which is G or a copy of it in a narrower dtype. The
    factors, coefficients and losses always come from G.
    """

    def __init__(self, G: Tensor, scoring: Tensor, b: Tensor, inside: Tensor, width: int) -> None:
        self.G, self.scoring, self.b, self.null = G, scoring, b, len(G) - 1
        (size, count), diagonal = inside.shape, scoring.diagonal()
        self.size = size
        self.inside = F.pad(inside, (0, 0, 0, width - size), value=self.null)
        self.root, self.steps = b.new_zeros(width, width, count), b.new_zeros(width, count)
        self.residual = b.to(scoring.dtype, copy=True)
        self.complement = diagonal.where(diagonal > 0, math.inf).repeat(count, 1)
        self._scores = torch.empty_like(self.residual)
        self._countdown = torch.arange(self.null, -1, -1, dtype=scoring.dtype, device=b.device)
        self._least_pivot, self._least_step = jitter(G.dtype), torch.finfo(G.dtype).eps ** 0.75
        if size:
            self._eliminate(inside)
            self._exclude(self.inside[:size].T)

    def add(self, room: Tensor, *, weights: Tensor | None = None, greedy: bool = True) -> Tensor:
        """Add the best inactive column where there is `room` (batch,).

        The best has the greatest gain if `greedy`, and otherwise the steepest gradient, times
        its entry in `weights`. Returns the steps (batch,), whose squares are twice the gains.
        """
        check_time()
        entering, last = self._best(weights, greedy), self.size
        cross = self.G.take(self.inside[:last].add(entering, alpha=self.null + 1))
        root = self.root[:last, :last]
        whitened = (root * cross).sum(1)
        pivot = torch.rsub(whitened.square().sum(0), 1)
        scale = torch.threshold_(pivot, self._least_pivot, math.inf).rsqrt_()
        slope = self.b.gather(1, entering[:, None])[:, 0]
        step = slope.sub_((whitened * self.steps[:last]).sum(0)).mul_(scale)
        moves = (step.abs() > self._least_step) & room
        self.inside[last] = entering = entering.where(moves, self.null)
        self.steps[last] = step.mul_(moves)
        self.size += 1

        row = self.root[last, : self.size]
        row[last] = scale.mul_(moves)
        torch.mul((root * whitened[:, None]).sum(0), scale.neg_(), out=row[:last])
        image = self._combine(self.inside[: self.size], row)
        self.residual.addcmul_(image, step.to(image.dtype)[:, None], value=-1)
        self.complement.addcmul_(image, image, value=-1)
        self._exclude(entering[:, None])
        return step

    def within(self, width: int, limits: Tensor) -> Supports:
        """Backward elimination to at most `limits` (batch,) active columns, in `width` slots.

        Each step removes the cheapest column. The gradients are neither needed nor updated.
        """
        size = self.size
        root, steps = self.root[:size, :size], self.steps[:size]
        inside, x = self.inside[:size].clone(), (root * steps[:, None]).sum(0)
        inflation, explained = root.square().sum(0), steps.square().sum(0, keepdim=True)
        if size == width:
            return Supports(inside, x, inflation, explained)
        excess = (inside < self.null).sum(0) - limits
        removed = x.new_empty(size - width, *x.shape)  # rank-one terms, taken from the inverse
        for turn in range(size - width):
            costs = Supports(inside, x, inflation, explained).costs
            slot = costs.masked_fill_(inside == self.null, math.inf).min(0, keepdim=True).indices
            column, moves = _gram_column(root, slot), excess > turn
            if turn:
                column -= _gram_column(removed[:turn], slot)
            scale = column.gather(0, slot).rsqrt_().where(moves, 0.0)
            step = x.gather(0, slot).mul_(scale)
            removed[turn] = column.mul_(scale)
            x.addcmul_(column, step, value=-1)
            inflation.addcmul_(column, column, value=-1)
            explained.addcmul_(step, step, value=-1)
            inside.scatter_(0, slot, inside.gather(0, slot).masked_fill_(moves, self.null))
        # Active columns move to the front, and the padding to a slot that is then cut off.
        real = inside < self.null
        places = real.cumsum(0).sub_(1).where(real, width)
        packed = (
            part.new_full((width + 1, part.shape[1]), padding).scatter_(0, places, part)[:width]
            for part, padding in ((inside, self.null), (x, 0), (inflation, 0))
        )
        return Supports(next(packed), next(packed), next(packed), explained)

    def least_complement(self) -> Tensor:
        """The least fraction of any column outside the support's span, now or when it entered."""
        entered = self.root.diagonal().amax(1).pow_(-2) if self.size else math.inf
        return self.complement.amin(1).to(self.G.dtype).clamp_(max=entered)

    def least_gain(self) -> Tensor:
        """Twice the least fall in the loss with which any column has entered."""
        return self.steps.square().masked_fill_(self.inside == self.null, math.inf).amin(0)

    def _best(self, weights: Tensor | None, greedy: bool) -> Tensor:
        """The first inactive column of the highest score, or `null` if no score is positive."""
        scores = torch.mul(self.residual, self.residual, out=self._scores)
        if greedy:
            scores.div_(self.complement)
        else:
            scores.mul_(self.complement.clone().lt_(math.inf))
        if weights is not None:
            scores.mul_(weights)
        if not scores.is_cpu or scores.numel() < MIN_VECTORIZED_SCORES:
            best, entering = scores.max(1)
            return entering.where(best > 0, self.null)
        best = torch.threshold_(scores.amax(1, keepdim=True), 0, math.inf)
        return torch.rsub(scores.eq_(best).mul_(self._countdown).amax(1), self.null).long()

    def _combine(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Weighted sums of these `rows` (s, batch) of the Gram matrix: (batch, columns)."""
        size, count = rows.shape
        starts = torch.arange(0, size * count, size, device=rows.device)
        weights = weights.T.to(self.scoring.dtype, memory_format=torch.contiguous_format)
        return F.embedding_bag(
            rows.T.flatten(), self.scoring, starts, mode="sum", per_sample_weights=weights.flatten()
        )

    def _eliminate(self, inside: Tensor) -> None:
        size, inside = self.size, inside.T.contiguous()
        schur, real = factored(self.G, inside)
        root = schur.root
        steps = (root * self.b.gather(1, inside)[:, None]).sum(2)
        self.inside[:size].masked_fill_(~real.T, self.null)
        self.root[:size, :size], self.steps[:size] = root.permute(1, 2, 0), steps.T
        whitened = root.to(self.scoring.dtype) @ F.embedding(inside, self.scoring)
        self.residual -= (steps.to(whitened.dtype)[:, None] @ whitened)[:, 0]
        self.complement -= whitened.square_().sum(1)

    def _exclude(self, insiders: Tensor) -> None:
        """Zero the gain of active columns, and of columns in their span up to rounding.

        A narrower dtype cannot detect the latter, so the caller must check for them.
        """
        self.complement.scatter_(1, insiders, math.inf)
        if self.scoring is self.G:
            torch.threshold_(self.complement, self._least_pivot, math.inf)


def factored(G: Tensor, inside: Tensor) -> tuple[Schur, Tensor]:
    """The factorisations of the supports (batch, s), and the mask of slots that hold a column.

    A support that cannot be factored counts as empty. The root has zeros for the other slots.
    """
    block = G.take(inside[:, None].add(inside[..., None], alpha=len(G)))
    block.diagonal(dim1=1, dim2=2).fill_(1 + inside.shape[1] * torch.finfo(G.dtype).eps)
    factor, failed = torch.linalg.cholesky_ex(block)
    schur, real = Schur(factor), (inside < len(G) - 1) & (failed[:, None] == 0)
    schur.root = schur.root.where(real[..., None], 0.0)
    return schur, real


def _gram_column(rows: Tensor, slot: Tensor) -> Tensor:
    """Column `slot` (1, batch) of RᵀR, for matrices R (m, s, batch)."""
    return (rows * rows.gather(1, slot.expand(len(rows), 1, -1))).sum(0)
