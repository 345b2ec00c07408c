"""The Hessian of a loss with many outputs on a support, in diagonal blocks."""

import math
from abc import ABC, abstractmethod

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.runtime.evaluations import check_time
from torchsparse_opt.solvers.flops import ENTRY_FLOPS

from .gram import Gram
from .tiled import Tiled

SAMPLED_BLOCK_ENTRIES = 2**20  # entries of all the sampled blocks together; this sets their side
MIN_BLOCK_SIDE, MAX_BLOCK_SIDE = 32, 256  # limits on the side of a block
# Entries of all the exact blocks, which need no sum over rows and may be wider.
EXACT_BLOCK_ENTRIES = 2**22
MIN_SAMPLED_ROWS = 2**14  # rows drawn for all the outputs together, at least
CHUNK_ENTRIES = 2**20  # entries of the design, or of the blocks, that are worked on at a time
DAMPING = 1e-3  # of an output's mean curvature, added on every row


class BlockHessian(ABC):
    """The Hessian at some `values` in some `slots` of a loss, in diagonal blocks.

    A block holds up to `side` coefficients of one output. Its columns are centred, which eliminates
    the intercept. Vectors have an entry for each slot. `keep` confines the Hessian to some of them.
    """

    def __init__(self, shape: torch.Size, slots: Tensor, values: Tensor, widest: int) -> None:
        self.slots, self.values = slots, values
        self.outputs, self.columns = slots // shape[1], slots % shape[1]
        self.counts = torch.bincount(self.outputs, minlength=shape[0])
        self.intercepts = (self.counts.cumsum(0) - 1)[self.outputs]  # an output's last slot
        longest = max(1, int(self.counts.max()))
        self.side = math.ceil(longest / math.ceil(longest / widest))

    @abstractmethod
    def entry_gains(self) -> Tensor:
        """The decrease in loss from adding one entry and refitting its output: (outputs, columns).

        It is g²/2s for the Schur complement s, and zero in the slots.
        """

    def keep(self, kept: Tensor) -> None:
        """From now on, hold the slots outside this mask at zero."""
        inside = self._gather(kept.to(self.blocks.dtype))
        step = max(1, CHUNK_ENTRIES // inside.shape[1] ** 2)
        for start in range(0, len(inside), step):
            part = slice(start, start + step)
            blocks = self.blocks[part] * inside[part, None] * inside[part, :, None]
            blocks.diagonal(dim1=1, dim2=2).add_(1 - inside[part])
            self._root[part] = _whitened(blocks, torch.diag_embed(inside[part]))
        self.kept = kept

    def solve(self, v: Tensor) -> Tensor:
        """The inverse Hessian times v."""
        return self._with_intercepts(self._solve(self._gather(v - self.means * v[self.intercepts])))

    def compensated(self) -> Tensor:
        """The values with the dropped slots zeroed, and the kept ones updated to compensate."""
        removed = self.values * ~self.kept
        change = self._solve((self._gather(removed)[:, None] @ self.blocks)[:, 0]) - removed
        return (self.values + self._with_intercepts(change)) * self.kept

    def removal_costs(self, values: Tensor) -> Tensor:
        """The rise in loss from zeroing each kept slot while the others compensate.

        It is w²/2[H⁻¹]ᵢᵢ, as in optimal brain surgery (Hassibi and Stork, 1993).
        """
        inverse_diagonal = self._scatter(torch.linalg.vector_norm(self._root, dim=1).square_())
        return (values.square() / (2 * inverse_diagonal)).where(self.kept, 0.0)

    def _layout(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each block's output; its positions among the slots, padded with one past the last; and
        the columns there."""
        counts, side, device = self.counts, self.side, self.slots.device
        ends, pieces = counts.cumsum(0), -(-counts // side)
        owners = torch.repeat_interleave(pieces)
        piece = torch.arange(len(owners), device=device) - (pieces.cumsum(0) - pieces)[owners]
        first = (ends - counts)[owners] + piece * side
        members = first[:, None] + torch.arange(side, device=device)
        members = members.where(members < ends[owners, None], len(self.slots))
        return owners, members, F.pad(self.columns, (0, 1))[members]

    def _factor(self, members: Tensor, blocks: Tensor, means: Tensor, ridge: Tensor) -> None:
        """Store and factor these blocks, given each slot's column mean and ridge."""
        self.members, self.blocks, self.means = members, blocks, means
        _regularize(blocks, self._gather(ridge))
        self._root = torch.empty_like(blocks)
        self.keep(torch.ones_like(self.slots, dtype=torch.bool))

    def _solve(self, by_block: Tensor) -> Tensor:
        return self._scatter((by_block[:, None] @ self._root.mT @ self._root)[:, 0])

    def _with_intercepts(self, change: Tensor) -> Tensor:
        """From a change at centred columns to one at the true columns."""
        return change.index_add(0, self.intercepts, self.means * change, alpha=-1)

    def _gather(self, v: Tensor) -> Tensor:
        return F.pad(v, (0, 1))[self.members]

    def _scatter(self, by_block: Tensor) -> Tensor:
        return by_block.new_zeros(len(self.slots) + 1).index_put_((self.members,), by_block)[:-1]


class ExactHessian(BlockHessian):
    """The blocks of a quadratic, taken from its matrix."""

    def __init__(self, loss: Gram, slots: Tensor, values: Tensor) -> None:
        super().__init__(
            loss.shape,
            slots,
            values,
            _max_block_side(EXACT_BLOCK_ENTRIES, loss.shape[0], len(slots)),
        )
        self.loss, none = loss, torch.zeros_like(values)
        owners, members, columns = self._layout()
        self._factor(members, loss.entries(owners, columns, columns), none, none)

    @staticmethod
    def work(outputs: int, size: int) -> float:
        """The estimated multiplications in factoring the blocks of `size` slots."""
        side = min(size / outputs, _max_block_side(EXACT_BLOCK_ENTRIES, outputs, size))
        return size * side * (side + 2 * ENTRY_FLOPS)

    def entry_gains(self) -> Tensor:
        loss = self.loss
        sizes = loss.dense(self.slots, self.values.abs() + torch.finfo(loss.dtype).tiny)
        largest, columns = sizes.topk(self.side)  # the slots that take part in the refit
        outputs, schur = torch.arange(len(sizes), device=sizes.device), loss.diagonal.clone()
        for part in outputs.split(max(1, CHUNK_ENTRIES // (self.side * loss.shape[1]))):
            used = largest[part] > 0
            cross = loss.entries(part, columns[part]).mul_(used[..., None])
            blocks = cross.take_along_dim(columns[part, None], 2).mul_(used[:, None])
            _regularize(blocks, 0.0)
            schur[part] -= _whitened(blocks, cross).square_().sum(1)
        schur = schur.maximum(torch.finfo(loss.dtype).eps ** 0.5 * loss.diagonal)
        gains = loss.gradient(loss.dense(self.slots, self.values)).square_().div_(2 * schur)
        return gains.nan_to_num_(0.0, 0.0).where(loss.live & (sizes == 0), 0.0)


class SampledHessian(BlockHessian):
    """The blocks of a `Tiled` loss, each estimated from rows sampled by its output's curvature."""

    def __init__(self, loss: Tiled, slots: Tensor, values: Tensor) -> None:
        widest = min(
            MAX_BLOCK_SIDE, _max_block_side(SAMPLED_BLOCK_ENTRIES, loss.shape[0], len(slots))
        )
        super().__init__(loss.shape, slots, values, widest)
        self.loss = loss
        self.slope, curvature = loss.derivatives(slots, values)
        draws = _draws(loss.shape[0], self.side)
        self.rows, self.weights = priority_sample(_damped(curvature, loss.weights), draws)
        members, blocks, means = self._by_output()
        self._factor(members, blocks, means, loss.ridge.flatten()[slots])

    @staticmethod
    def work(outputs: int, size: int, rows: int) -> float:
        """The estimated multiplications in summing and factoring the blocks of `size` slots."""
        side = min(
            size // outputs, MAX_BLOCK_SIDE, _max_block_side(SAMPLED_BLOCK_ENTRIES, outputs, size)
        )
        return size * (min(rows, _draws(outputs, side)) * (side + ENTRY_FLOPS) + side * side)

    def entry_gains(self) -> Tensor:
        loss = self.loss
        sizes = loss.dense(self.slots, self.values.abs() + torch.finfo(loss.dtype).tiny)
        if loss.intercept:
            sizes[:, -1] = torch.inf
        largest, columns = sizes.topk(self.side)  # the slots that take part in the refit
        schur = torch.empty_like(sizes)
        step = max(1, CHUNK_ENTRIES // (self.rows.shape[1] * loss.shape[1]))
        for start in range(0, len(schur), step):
            check_time()
            part = slice(start, start + step)
            X = loss.entries(self.rows[part]).mul_(self.weights[part, :, None].sqrt())
            inside = X.take_along_dim(columns[part, None], 2) * (largest[part, None] > 0)
            cross = inside.mT @ X
            blocks = inside.mT @ inside
            _regularize(blocks, loss.ridge[part].gather(1, columns[part]))
            whole, explained = X.square_().sum(1), _whitened(blocks, cross).square_().sum(1)
            schur[part] = (whole - explained).maximum(DAMPING * whole)
        gains = loss.adjoint(self.slope).square_().div_(2 * (schur + loss.ridge))
        return gains.nan_to_num_(0.0, 0.0).where(loss.live & (sizes == 0), 0.0)

    def _by_output(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each block's positions among the slots, the blocks, and each slot's column's mean."""
        size, side = len(self.slots), self.side
        owners, members, columns = self._layout()
        blocks, means = (
            self.values.new_empty(len(owners), side, side),
            self.values.new_zeros(size + 1),
        )
        step = max(1, CHUNK_ENTRIES // (self.rows.shape[1] * side))
        for start in range(0, len(owners), step):
            check_time()
            part = slice(start, start + step)
            X = self.loss.entries(self.rows[owners[part]], columns[part])
            weights = self.weights[owners[part], None]
            if self.loss.intercept:
                mean = weights @ X / weights.sum(2, keepdim=True)
                mean *= columns[part, None] < self.loss.shape[1] - 1
                means[members[part]] = mean[:, 0]
                X -= mean
            X *= weights.mT.sqrt()
            blocks[part] = X.mT @ X
        return members, blocks, means[:size]


def hessian_of(loss: Tiled | Gram, slots: Tensor, values: Tensor) -> BlockHessian:
    if isinstance(loss, Gram):
        return ExactHessian(loss, slots, values)
    return SampledHessian(loss, slots, values)


def priority_sample(weights: Tensor, draws: int) -> tuple[Tensor, Tensor]:
    """For each row of `weights`, some positions and new weights there that estimate weighted sums.

    This is priority sampling (Duffield, Lund and Thorup, 2007), with the multiples of the golden
    ratio for its uniform numbers. The heaviest positions are always drawn, and keep their weights.
    """
    n = weights.shape[1]
    positions = torch.arange(n, device=weights.device)
    if n <= draws:
        return positions.expand_as(weights), weights
    uniform = ((positions + 1) * 2654435769 % 2**32 / 2**32).clamp_(min=0.5 / n)
    priorities, drawn = (weights / uniform).topk(draws + 1, sorted=False)
    threshold, last = priorities.min(1, keepdim=True)
    return drawn, weights.gather(1, drawn).maximum(threshold).scatter_(1, last, 0.0)


def _draws(outputs: int, side: int) -> int:
    """The rows that are drawn for each output."""
    return max(256, 4 * side, MIN_SAMPLED_ROWS // outputs)


def _max_block_side(entries: int, outputs: int, size: int) -> int:
    """The greatest side of blocks that hold `size` slots in so many entries."""
    return max(MIN_BLOCK_SIDE, min(entries // max(1, size), math.isqrt(entries // outputs)))


def _damped(curvature: Tensor, row_weights: Tensor) -> Tensor:
    """The rows' curvature, made positive on every weighted row even where flat or concave."""
    curvature = curvature.abs_()
    mass = curvature.sum(1, keepdim=True)
    mass = mass + DAMPING * mass.mean()
    return curvature.addcmul_(mass.where(mass > 1e-20, 1 / DAMPING), row_weights, value=DAMPING)


def _regularize(blocks: Tensor, ridge: Tensor | float) -> None:
    """Add the ridge, and enough more that rounding leaves the blocks positive definite."""
    diagonal = blocks.diagonal(dim1=1, dim2=2)
    share = torch.finfo(blocks.dtype).eps ** 0.5
    diagonal.add_(share * (diagonal + share * diagonal.amax(1, keepdim=True)) + ridge)
    diagonal.add_(diagonal == 0)


def _whitened(blocks: Tensor, right: Tensor) -> Tensor:
    """L⁻¹·right for the Cholesky factor L of each block, or of its diagonal if there is none."""
    check_time()
    factor, failed = torch.linalg.cholesky_ex(blocks)
    if failed.any():
        diagonal = torch.diag_embed(blocks.diagonal(dim1=1, dim2=2).abs().sqrt())
        factor = diagonal.where(failed[:, None, None] > 0, factor)
    return torch.linalg.solve_triangular(factor, right, upper=False)
