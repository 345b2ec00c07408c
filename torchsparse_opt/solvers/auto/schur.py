"""What an outsider adds to a support, and what an insider is worth, under a quadratic."""

from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter

from .budget import Budget

DEPENDENT = 1e3  # times the jitter: a column with less left outside the support's span is in it


class Schur:
    """Eliminates the coordinates `inside` from a quadratic, by their block's Cholesky factor.

    With C the inverse of that block, removing i costs xᵢ²/2Cᵢᵢ, and adding j gains gⱼ²/2Dⱼⱼ, where
    D = H − H[:, inside]·C·H[inside, :] is the Schur complement. For a group, the same holds with
    its block of C or D.
    """

    def __init__(self, factor: Tensor, inside: Tensor) -> None:
        self.factor, self.inside = factor, inside

    @cached_property
    def root(self) -> Tensor:
        """R with C = RᵀR."""
        identity = torch.zeros_like(self.factor).fill_diagonal_(1)
        return torch.linalg.solve_triangular(self.factor, identity, upper=False)

    @cached_property
    def slack(self) -> Tensor:
        """The diagonal of C."""
        return (self.root * self.root).sum(0)

    def costs(self, x: Tensor, budget: Budget) -> Tensor:
        """Each unit's cost of removal, for the values x of the coordinates inside."""
        if budget.unit is None:
            costs = x.new_zeros(budget.fixed.shape)
            return costs.index_add_(0, self.inside, x * x / self.slack, alpha=0.5)
        position = torch.full_like(budget.unit, -1)
        position[self.inside] = torch.arange(len(x), device=x.device)
        costs = x.new_zeros(len(budget.fixed))
        for members in budget.members:
            members = members[(position[members] >= 0).any(1)]
            present = position[members] >= 0
            columns = self.root.T[position[members]] * present[..., None]
            values = x[position[members]] * present
            costs[budget.unit[members[:, 0]]] = half_form(columns @ columns.mT, values)
        return costs

    def remainder(self, diagonal: Tensor, shadow: Tensor) -> Tensor:
        """The diagonal of D from that of H and `shadow` = R·H[inside, :]; ∞ where it is nil."""
        left = diagonal - shadow.square().sum(0)
        return left.masked_fill_(left <= DEPENDENT * jitter(left.dtype) * diagonal, torch.inf)

    def swaps(
        self, x: Tensor, shadow: Tensor, pull: Tensor, remainder: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Twice the gain of each j once insider i has left (k, m), and twice the cost of i (k,).

        `pull` is minus the gradient. Removing i adds a rank-one term to it and to D.
        """
        unit = self.slack.rsqrt()
        freed, held = (self.root * unit).T @ shadow, x * unit
        table = torch.addcmul(pull, held[:, None], freed).square_()
        return table.div_(freed.square_().add_(remainder)), held.square()


def group_gains(H: Tensor, shadow: Tensor, gradient: Tensor, budget: Budget) -> Tensor:
    """Each group's gain on entering, for `shadow` = R·H[inside, :]."""
    assert budget.unit is not None
    gains = gradient.new_zeros(len(budget.fixed))
    for members in budget.members:
        own = damped(H[members[:, :, None], members[:, None]], DEPENDENT * jitter(H.dtype))
        columns = shadow.T[members]
        gains[budget.unit[members[:, 0]]] = half_form(own - columns @ columns.mT, gradient[members])
    return gains


def half_form(blocks: Tensor, vectors: Tensor) -> Tensor:
    """vᵀB⁻¹v/2 for each block B; 0 where it is not positive definite."""
    factors, failed = torch.linalg.cholesky_ex(damped(blocks, jitter(blocks.dtype)))
    whitened = torch.linalg.solve_triangular(factors, vectors[..., None], upper=False)
    return (whitened.square().sum((1, 2)) / 2).masked_fill_(failed > 0, 0)
