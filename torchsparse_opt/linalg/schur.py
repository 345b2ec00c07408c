"""What adding, removing or swapping one variable does to the minimum of a quadratic.

These are the updates of stepwise regression (Miller, 2002, chapter 3), for a batch of supports.
"""

from functools import cached_property

import torch
from torch import Tensor


def dependence_tol(eps: float) -> float:
    """The relative squared distance from a span below which a column counts as dependent.

    Rounding hides anything smaller. Raising a Hessian's diagonal by this fraction keeps all the
    formulas here finite. A dependent column then gains nothing, and a nearly dependent one still
    shows most of its gain.
    """
    return eps**0.8


def after_removal(
    gradient: Tensor, complement: Tensor, step: Tensor, freed: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient and the diagonal of D after active variable i is removed (see `Schur`).

    `step` is xᵢ/√Cᵢᵢ, and `freed`, which is overwritten, is C[i, :]·H[S, :]/√Cᵢᵢ.
    """
    slopes = torch.addcmul(gradient, step, freed, value=-1)
    return slopes, torch.addcmul(complement, freed, freed, out=freed)


def principal(matrix: Tensor, places: Tensor) -> Tensor:
    """The principal submatrix [places, places]."""
    return matrix.index_select(0, places).gather(1, places.expand(len(places), -1))


class Schur:
    """A quadratic with a support of s coordinates eliminated.

    `factor` (..., s, s) is the Cholesky factor of the support's block of the Hessian H. Below, C
    is the inverse of that block, and D = H − H[:, S]·C·H[S, :] is the Schur complement.
    """

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor

    @cached_property
    def root(self) -> Tensor:
        """R with C = RᵀR."""
        factor = self.factor
        identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False)

    @cached_property
    def inverse_diagonal(self) -> Tensor:
        """The diagonal of C. Removing i raises the minimum by xᵢ²/2Cᵢᵢ."""
        return (self.root * self.root).sum(-2)

    def complement(self, rows: Tensor, diagonal: Tensor) -> tuple[Tensor, Tensor]:
        """R·H[S, :] and the diagonal of D. Adding j lowers the minimum by gⱼ²/2Dⱼⱼ."""
        whitened = self.root @ rows
        return whitened, diagonal - (whitened * whitened).sum(-2)

    def without_each(
        self, x: Tensor, whitened: Tensor, gradient: Tensor, complement: Tensor, first: int
    ) -> tuple[Tensor, Tensor]:
        """The gradient and the diagonal of D after removing each active variable in turn.

        Only variables from `first` on are removed. Each result is (..., s − first, m).
        """
        unit = self.inverse_diagonal[..., first:, None].rsqrt()
        freed = (self.root.mT[..., first:, :] * unit) @ whitened
        steps = x[..., first:, None] * unit
        return after_removal(gradient[..., None, :], complement[..., None, :], steps, freed)
