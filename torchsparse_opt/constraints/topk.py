"""At most k entries."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse_opt.linalg.counting import count_nonzero
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.runtime.inputs import as_real
from torchsparse_opt.runtime.modes import through_host

from .arguments import HOST, Device, Shape
from .base import Constraint, Partition, as_float, memoized
from .counted import Counted
from .total import SumProjection


class TopK(Counted):
    """At most `k` non-zero entries.

    Args:
        k: How many entries may be non-zero. A number above the size means no limit.
        sparsity: Instead of `k`, the fraction removed, of the entries that are not in `keep`.
        total: The sum of all the entries, kept ones included. With `lower=0` and `total=1` they
            lie on the simplex, as a portfolio's weights do. It cannot be combined with `radius`.
        keep, lower, upper, radius: See `Constraint`.
    """

    _ordinal = True

    def __init__(
        self,
        k: int | None = None,
        *,
        sparsity: float | None = None,
        total: float | None = None,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        super().__init__(k, sparsity, keep=keep, lower=lower, upper=upper, radius=radius)
        self.total = None if total is None else as_real(total, "total")
        if self.total is not None and self.radius is not None:
            raise ValueError("total and radius cannot be combined: limit the entries with upper=")

    def select(self, scores: Tensor) -> Tensor:
        k = self.count(scores.shape)
        if scores.ndim == 1:
            return top_mask(scores, k)
        return top_mask(scores.reshape(-1), k).view(scores.shape)

    def check(self, shape: Shape) -> None:
        super().check(shape)
        if not self.reaches_total(shape):
            raise ValueError(
                f"total={self.total:g} cannot be reached by {self.capacity(shape)} entries within "
                "their bounds: raise k, or widen lower and upper"
            )

    def without_total(self) -> Self:
        """A copy of this constraint without `total`."""
        return self._replaced(total=None)

    def reaches_total(self, shape: Shape) -> bool:
        """Whether some allowed support has room for `total` within its bounds, if there is one."""
        if self.total is None:
            return True
        projection = self.sum_projection(tuple(shape), HOST)
        return projection.reaches(projection.widest())

    def project(self, x: Any) -> Tensor:
        if self.total is None:
            return super().project(x)
        return self._onto_total(as_float(x))

    @through_host
    def _onto_total(self, x: Tensor) -> Tensor:
        if self.contains(x):  # a shift by the rounding of the sum would make zeros non-zero
            return x.clone()
        projection, mask = self.sum_projection(x.shape, x.device), self.mask(x)
        return self._clip(projection.onto(x.double().flatten(), mask.flatten()).view(x.shape).to(x))

    def mask(self, x: Any) -> Tensor:
        if self.total is None:
            return super().mask(x)
        return self._mask_for_total(as_float(x).detach())

    @through_host
    def _mask_for_total(self, x: Tensor) -> Tensor:
        self._check_once(x.shape)
        return self.sum_projection(x.shape, x.device).support(x.double().flatten()).view(x.shape)

    def contains(self, x: Any) -> bool:
        if not super().contains(x):
            return False
        return self.total is None or self._has_total(as_float(x).detach())

    @through_host
    def _has_total(self, x: Tensor) -> bool:
        assert self.total is not None
        slack = max(2 * torch.finfo(x.dtype).eps, 1e-12) * x.double().abs().sum()
        return bool((x.double().sum() - self.total).abs() <= slack)

    @memoized
    def sum_projection(self, shape: Shape, device: Device) -> SumProjection:
        """The projection under `total`, for flattened tensors of this shape."""
        assert self.total is not None
        like = torch.empty((), dtype=torch.float64, device=device).expand(tuple(shape))
        (lower, upper), kept = self._box(like), self.kept(shape, device)
        kept = torch.zeros_like(like, dtype=torch.bool) if kept is None else kept
        flat = (lower.flatten(), upper.flatten(), kept.flatten())
        return SumProjection(*flat, self.count(shape), self.total)

    def allows(self, mask: Tensor) -> bool:
        self._check_once(mask.shape)
        kept = self.kept(mask.shape, mask.device)
        counted = mask if kept is None else mask & ~kept
        return int(count_nonzero(counted)) <= self.count(mask.shape)

    def count(self, shape: Shape) -> int:
        return self._count_of(math.prod(shape) - self._n_kept(tuple(shape)))

    def capacity(self, shape: Shape) -> int:
        return min(self.count(shape) + self._n_kept(tuple(shape)), math.prod(shape))

    def partition(self, shape: Shape, device: Device) -> Partition:
        return Partition(None, 1, None, self.count(shape))

    @memoized
    def _n_kept(self, shape: Shape) -> int:
        kept = self.kept(shape, HOST)
        return 0 if kept is None else int(kept.count_nonzero())


def total_of(constraint: Constraint) -> float | None:
    """The sum that a constraint prescribes, if any."""
    return constraint.total if isinstance(constraint, TopK) else None
