"""A covariance matrix, which is formed only where that is cheap."""

import torch
from torch import Tensor

from torchsparse_opt.designs.base import Design

MAX_EXPLICIT_FEATURES = 1024  # features up to which the matrix is formed, if there are as many rows


class Covariance:
    """The deflated covariance S − DᵀD, where S is a matrix, or ZᵀZ/(n − 1) for a centred Z."""

    def __init__(self, source: Design | Tensor, diagonal: Tensor) -> None:
        if isinstance(source, Design) and source.shape[1] <= min(
            MAX_EXPLICIT_FEATURES, source.shape[0]
        ):
            source = source.gram(diagonal.new_full((), 1 / (source.shape[0] - 1)), None, None)
        self.source, self.diagonal = source, diagonal
        self.deflation = diagonal.new_zeros(0, len(diagonal))

    @property
    def cost(self) -> int:
        """The multiplications in one product."""
        return 2 * self.source.cost if isinstance(self.source, Design) else self.source.numel()

    def times(self, v: Tensor) -> Tensor:
        """The product with each row of v (batch, p)."""
        source = self.source
        product = self._back(source.matvec(v)) if isinstance(source, Design) else v @ source
        return product.addmm(v @ self.deflation.T, self.deflation, alpha=-1)

    def rows(self, indices: Tensor) -> Tensor:
        """The rows at these m indices: (m, p)."""
        source = self.source
        rows = (
            self._back(source.columns(indices)) if isinstance(source, Design) else source[indices]
        )
        return rows.addmm(self.deflation[:, indices].T, self.deflation, alpha=-1)

    def deflate(self, w: Tensor) -> None:
        """Schur complement deflation: remove what the scores along w explain (Mackey, 2008)."""
        product = self.times(w[None])
        explained = product * (product @ w).rsqrt()
        self.deflation = torch.cat([self.deflation, explained])
        self.diagonal = self.diagonal - explained[0].square()

    def _back(self, scores: Tensor) -> Tensor:
        assert isinstance(self.source, Design)
        return self.source.rmatvec(scores / (self.source.shape[0] - 1))
