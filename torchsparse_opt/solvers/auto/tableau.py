"""Stepwise regression by the sweep operator: each move is one update of rank one."""

import torch
from torch import Tensor

from .model import ModelFit

OWN = 0.4  # the share of a column outside the support's span below which it is a near-twin
SAFE = 1e-6  # a pivot below this share of its column costs more digits than can be spared


class Tableau:
    """A fit on a quadratic model that changes in place, one coordinate at a time.

    With C the inverse Hessian on the support, the symmetric `table` holds −C there, the Schur
    complement on the outsiders, and C·H between the two. So the insiders have negative `pivots`.
    Its last row, `column`, holds their coefficients and minus the gradient of the outsiders.
    Its corner is twice the loss.
    """

    @torch.inference_mode()  # the operations are small, and this cuts their overhead
    def __init__(self, start: ModelFit) -> None:
        model, root, inside = start.model, start.schur.root, start.schur.inside
        self.indices, self.fixed, self.resolution = (
            model.indices,
            model.budget.fixed,
            start.resolution,
        )
        self.size = len(inside) - int(self.fixed.sum())
        self.table = model.H.new_full((len(model.H) + 1,) * 2, 2 * start.loss)
        self.block, self.column = self.table[:-1, :-1], self.table[-1, :-1]
        self.pivots = self.block.diagonal()
        rows = (root.T @ start.shadow).index_copy_(1, inside, -root.T @ root)
        self.block.copy_(torch.addmm(model.H, start.shadow.T, start.shadow, alpha=-1))
        self.block.index_copy_(0, inside, rows).index_copy_(1, inside, rows.T)
        self.table[-1, :-1] = self.table[:-1, -1] = start.pull.index_copy(0, inside, start.x)
        self._diagonal, self._origin = model.diagonal, model.origin
        self._lengths, self._least = model.diagonal.tolist(), model.least_pivot.square()
        inflation = float((self.pivots * model.diagonal).neg_().max())
        self.accurate = model.convex and inflation < 1 / SAFE

    @property
    def loss(self) -> float:
        return float(self.table[-1, -1]) / 2

    @property
    def mask(self) -> Tensor:
        return self.pivots < 0

    @property
    def x(self) -> Tensor:
        return self._origin.addcmul(self.column, self.mask)

    @property
    def gains(self) -> Tensor:
        """What each outsider would gain on entering."""
        return torch.where(self.pivots > self._least, self.column.square() / self.pivots, 0) / 2

    @property
    def entangled(self) -> bool:
        """Whether the support nearly spans some outsider, whose gradient then hides its worth."""
        return bool(((self.pivots > 0) & (self.pivots < OWN * self._diagonal)).any())

    @torch.inference_mode()
    def resize(self, size: int) -> None:
        """Drop the cheapest insiders, or add the best outsiders for as long as any gains."""
        while self.size > size and self.accurate:
            self._toggle(int(self._costs(self.pivots).argmin()))
        while self.size < size and self.accurate:
            gain, entering = self.gains.max(0)
            if not float(gain) > self.resolution:
                return
            self._toggle(int(entering))

    @torch.inference_mode()
    def swap(self, breadth: int) -> None:
        """Take the best swap of one of the `breadth` cheapest insiders, until none gains."""
        while self.size and self.accurate:
            pivots = self.pivots.clone()
            inside = self._costs(pivots).topk(min(breadth, self.size), largest=False).indices
            unit = pivots.index_select(0, inside).neg_().rsqrt_()
            rows = self.table.index_select(0, inside).mul_(unit[:, None])
            freed, held = rows[:, :-1], rows[:, -1:]
            remainder = (pivots + self._least).masked_fill_(pivots < 0, torch.inf)
            gains = torch.addcmul(self.column, held, freed).square_()
            gains.div_(torch.addcmul(remainder, freed, freed))
            gain, row = gains.amax(1).sub_(held[:, 0].square()).max(0)
            if not float(gain) > 2 * self.resolution:
                return
            place = int(row)
            self._toggle(int(inside[place]))
            self._toggle(int(gains[place].argmax()))

    @torch.inference_mode()
    def move_to(self, mask: Tensor) -> None:
        for changes in (self.mask & ~mask, mask & ~self.mask):
            for coordinate in changes.nonzero()[:, 0].tolist():
                self._toggle(coordinate)

    def _costs(self, pivots: Tensor) -> Tensor:
        """Twice the cost of removing each insider, and infinity for all that cannot leave."""
        return (
            self.column.square()
            .div_(pivots)
            .neg_()
            .masked_fill_(self.fixed | (pivots >= 0), torch.inf)
        )

    def _toggle(self, j: int) -> None:
        """Let coordinate j enter, or leave if it is inside."""
        row = self.table[j].clone()
        pivot = float(row[j])
        if 0 <= pivot < SAFE * self._lengths[j]:
            self.accurate = False
            return
        self.table.addmm_(row[:, None], row[None], alpha=-1 / pivot)
        row.div_(abs(pivot))[j] = -1 / pivot
        self.table[j] = self.table[:, j] = row
        self.size += 1 if pivot > 0 else -1
