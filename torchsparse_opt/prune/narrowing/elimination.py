"""Backward elimination of units from least-squares problems with many outputs.

This is the Optimal Brain Surgeon (Hassibi and Stork 1993) on whole columns, as in ZipLM (Kurtic,
Frantar and Alistarh 2023). Where ZipLM removes one unit at a time, a step here removes many. And
the cost of a unit is summed over all the layers that read it.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchsparse_opt.prune.units.groups import HOST, Size, UnitGroup

ELIMINATION_STEPS = 32  # on MiniLM's layers, four times as many lower the error by under 0.5%


class Regression:
    """The minimiser W of Σ ½wᵀHw − bᵀw over the rows w, as its columns are set to zero.

    Args:
        factor: The Cholesky factor of H, (p, p).
        b: (outputs, p).
        columns: (units, columns of a unit).
    """

    def __init__(self, factor: Tensor, b: Tensor, columns: Tensor) -> None:
        self.columns = columns
        self.inverse = torch.cholesky_inverse(factor)
        self.coef = self.inverse @ b.T  # Wᵀ

    def costs(self, blocks: Tensor) -> Tensor:
        """The rise of the loss for each row of units in `blocks`, if that row alone is removed."""
        index = self.columns[blocks].flatten(1)
        factor = torch.linalg.cholesky(self.inverse[index[:, :, None], index[:, None]])
        return _forward_solve(factor, self.coef[index]).square().sum((1, 2))

    def costs_in_order(self, blocks: Tensor) -> Tensor:
        """The rise of the loss for each row of units, if the rows are removed in order."""
        index = self.columns[blocks].flatten()
        rises = _forward_solve(self._factor(index), self.coef[index]).square()
        return rises.reshape(len(blocks), -1).sum(1)

    def remove(self, blocks: Tensor) -> None:
        index = self.columns[blocks].flatten()
        factor = self._factor(index)
        update = _forward_solve(factor, self.inverse[index])
        self.coef.addmm_(update.T, _forward_solve(factor, self.coef[index]), alpha=-1)
        self.inverse.addmm_(update.T, update, alpha=-1)

    def _factor(self, index: Tensor) -> Tensor:
        return torch.linalg.cholesky(self.inverse[index[:, None], index])


def eliminate(group: UnitGroup, size: Size, readers: Sequence[Regression]) -> Tensor:
    """The mask of the units to keep. Whole parents are removed first, then children of the rest."""
    children = group.parent.argsort(stable=True).view(group.size.parents, -1)
    children = _drop_rows(children.to(readers[0].coef.device), size.parents, readers)
    while children.numel() > size.units:
        children = _drop_one_of_each_row(children, readers)
    keep = torch.zeros_like(group.parent, dtype=torch.bool)
    return keep.index_fill_(0, children.flatten().to(HOST), True)


def rises(units: int, readers: Sequence[Regression]) -> Tensor:
    """Each unit's rise of the loss as all are eliminated in order, in float64 on the host."""
    found = torch.zeros(units, dtype=torch.float64, device=HOST)
    blocks = torch.arange(units, device=readers[0].coef.device)[:, None]
    for leaving, _ in _steps(blocks, 0, readers):
        costs = _total([reader.costs_in_order(leaving) for reader in readers])
        found[leaving[:, 0].to(HOST)] = costs.to(HOST).double()
    return found


def _drop_rows(blocks: Tensor, count: int, readers: Sequence[Regression]) -> Tensor:
    """The `count` rows of units that stay."""
    return [blocks, *(staying for _, staying in _steps(blocks, count, readers))][-1]


def _steps(
    blocks: Tensor, count: int, readers: Sequence[Regression]
) -> Iterator[tuple[Tensor, Tensor]]:
    """Eliminate rows of units until `count` remain, yielding (removed, kept) before each step.

    Either of two near-duplicate units is cheap to remove, but not both. So a step takes twice as
    many candidates as it needs, and ranks them again by their costs when removed in order.
    """
    step = -(-(len(blocks) - count) // ELIMINATION_STEPS)
    while surplus := min(step, len(blocks) - count):
        order = _total([reader.costs(blocks) for reader in readers]).argsort(stable=True)
        candidates, others = order[: 2 * surplus], order[2 * surplus :]
        if surplus > 1:
            in_turn = _total([reader.costs_in_order(blocks[candidates]) for reader in readers])
            candidates = candidates[in_turn.argsort(stable=True)]
        leaving = blocks[candidates[:surplus]]
        blocks = blocks[torch.cat([candidates[surplus:], others])]
        yield leaving, blocks
        for reader in readers:
            reader.remove(leaving)


def _drop_one_of_each_row(blocks: Tensor, readers: Sequence[Regression]) -> Tensor:
    rows = [_drop_rows(row[:, None], len(row) - 1, readers)[:, 0] for row in blocks]
    return torch.stack(rows)


def _total(costs: list[Tensor]) -> Tensor:
    return torch.stack([cost.to(costs[0].device) for cost in costs]).sum(0)


def _forward_solve(factor: Tensor, x: Tensor) -> Tensor:
    if factor.shape[-1] == 1:  # a batch of thousands of these is slow in LAPACK
        return x / factor
    return torch.linalg.solve_triangular(factor, x, upper=False)
