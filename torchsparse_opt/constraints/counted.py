"""Constraints whose budget is a count `k`, or the fraction `sparsity` that is removed."""

from typing import Any, Self

from torchsparse_opt.runtime.inputs import as_count, as_number

from .base import Constraint


class Counted(Constraint):
    """Base class of the constraints that take exactly one of `k` and `sparsity`."""

    def __init__(self, k: int | None, sparsity: float | None, **options: Any) -> None:
        name = type(self).__name__
        if (k is None) == (sparsity is None):
            raise TypeError(
                f"{name} needs exactly one of k (how many are kept) and sparsity= (the fraction "
                f"removed), got k={k!r} and sparsity={sparsity!r}"
            )
        self.k = None if k is None else _as_k(k, name)
        self.sparsity = None if sparsity is None else as_number(sparsity, "sparsity")
        if self.sparsity is not None and self.sparsity > 1:
            raise ValueError(f"sparsity must be between 0 and 1 (0.9 removes 90%), got {sparsity}")
        super().__init__(**options)

    def resized(self, k: int) -> Self:
        return self._replaced(k=_as_k(k, type(self).__name__), sparsity=None)

    def _count_of(self, size: int) -> int:
        """How many of `size` may stay. A fraction below 1 keeps at least one."""
        if self.sparsity is not None:
            return max(size - round(self.sparsity * size), min(size, int(self.sparsity < 1)))
        assert self.k is not None
        return self.k


def _as_k(k: Any, name: str) -> int:
    try:
        return as_count(k, "k")
    except TypeError:
        raise TypeError(
            f"k must be an integer, got {k!r}; write {name}(10) to keep ten, or "
            f"{name}(sparsity=0.9) to remove 90%"
        ) from None
