"""Some columns of a design, for when gathering them would take too much memory or time."""

from torch import Tensor

from .base import Design


class ColumnSubset(Design):
    """The listed columns of `whole`. Each product is a pass over the whole."""

    def __init__(self, whole: Design, indices: Tensor) -> None:
        self.whole, self.indices = whole, indices
        self.shape = (whole.shape[0], len(indices))
        self.dtype, self.device = whole.dtype, whole.device
        self.stored, self.max_gram_size = whole.stored, whole.max_gram_size

    @property
    def entries(self) -> int:
        return self.whole.entries

    def matvec(self, v: Tensor) -> Tensor:
        return self.whole.matvec(self._padded(v))

    def rmatvec(self, r: Tensor) -> Tensor:
        return self.whole.rmatvec(r)[:, self.indices]

    def columns(self, indices: Tensor) -> Tensor:
        return self.whole.columns(self.indices[indices])

    def subset(self, indices: Tensor) -> Design:
        return self.whole.subset(self.indices[indices])

    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        padded = None if center is None else self._padded(center[None])[0]
        first, second = self.whole.sums(weights, padded)
        return first[self.indices], second[self.indices]

    def gram(self, weights: Tensor, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        left = self.indices[self._listed(rows)]
        right = left if cols is rows else self.indices[self._listed(cols)]
        return self.whole.gram(weights, left, right)

    def _padded(self, v: Tensor) -> Tensor:
        return v.new_zeros(len(v), self.whole.shape[1]).index_add_(1, self.indices, v)
