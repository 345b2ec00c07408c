"""A matrix-free design, known only by its products with vectors."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_count, as_device, as_tensor, check_finite, float_dtype
from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES, check_fits
from torchsparse_opt.runtime.modes import plain_mode, seeded_generator, wide_dtype

from .base import CHUNK_ENTRIES, Design, zero_if_rounding
from .subset import ColumnSubset

NORM_PROBES = 64  # random matvecs that estimate the column norms, each to about 9%
MAX_EXACT_NORM_ENTRIES = 2**21  # entries up to which the norms are computed from the matrix itself


class Operator(Design):
    """A matrix-free X, given by its products with vectors. Pass it wherever X goes.

    Args:
        shape: (n, p).
        matvec: takes a tensor v (p,) and returns Xv (n,), as a tensor or an array.
        rmatvec: takes r (n,) and returns Xᵀr (p,). It is checked against `matvec`.
        dtype: of the vectors that the two are given, and of the results. By default float64,
            or float32 if `matvec` refuses that.
        device: of those vectors and results.
        batched: the two take and return a batch of vectors, one in each row. This is quicker.
    """

    stored = False

    def __init__(
        self,
        shape: tuple[int, int],
        matvec: Callable[[Tensor], Any],
        rmatvec: Callable[[Tensor], Any],
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str = "cpu",
        batched: bool = False,
    ) -> None:
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise TypeError(f"shape must be (rows, features), got {shape!r}")
        self._functions = {"matvec": matvec, "rmatvec": rmatvec}
        for name, function in self._functions.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function of one vector, got {function!r}")
        if dtype is not None and not getattr(dtype, "is_floating_point", False):
            raise TypeError(f"dtype must be a floating-point torch.dtype, got {dtype!r}")
        self.shape = (as_count(shape[0], "shape[0]"), as_count(shape[1], "shape[1]"))
        self.device, self._batched = as_device(device), bool(batched)
        self.dtype = dtype or wide_dtype(self.device)
        # A working set is a few times the support, and a block is cheap only from cached columns.
        self.max_gram_size = max(NORM_PROBES, ALWAYS_FITS_ENTRIES // (8 * self.shape[0] + 1))
        with plain_mode(self.device):
            try:
                self._check_adjoint()
            except RuntimeError:
                if dtype is not None:
                    raise
                self.dtype = torch.float32
                self._check_adjoint()

    @classmethod
    def from_scipy(cls, X: Any) -> Operator:
        """Wrap a `scipy.sparse.linalg.LinearOperator`."""

        def rmatvec(r: Tensor) -> Any:
            try:
                return X.rmatvec(r.numpy())
            except NotImplementedError as error:
                raise TypeError("X has no rmatvec, the product with its transpose") from error

        dtype = float_dtype(as_tensor(X.dtype.type(0), "X").dtype)
        return cls(X.shape, lambda v: X.matvec(v.numpy()), rmatvec, dtype=dtype)

    def __repr__(self) -> str:
        return f"Operator({self.shape[0]}×{self.shape[1]}, dtype={self.dtype})"

    @property
    def entries(self) -> int:
        """The cost of a fast transform: the true cost is unknown, and timings do not repeat."""
        return int(16 * sum(self.shape) * math.log2(2 + sum(self.shape)))

    @cached_property
    def room(self) -> int:
        return ALWAYS_FITS_ENTRIES

    def matvec(self, v: Tensor) -> Tensor:
        return self._apply("matvec", v, self.shape[0])

    def rmatvec(self, r: Tensor) -> Tensor:
        return self._apply("rmatvec", r, self.shape[1])

    def columns(self, indices: Tensor) -> Tensor:
        n, p = self.shape
        check_fits(len(indices), n, self.device, "the dense columns of a support")
        return torch.cat([self.matvec(self._units(chunk, p)) for chunk in self._batches(indices)])

    def subset(self, indices: Tensor) -> Design:
        return ColumnSubset(self, indices)

    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Column sums and sums of squares; the latter by Hutchinson's estimator if X is large."""
        n, p = self.shape
        weights, center = weights.expand(n), self._zeros(p) if center is None else center
        exact = n * p <= MAX_EXACT_NORM_ENTRIES or min(n, p) <= NORM_PROBES
        if exact and p < n:
            every = self._batches(self._listed(None))
            spreads = (self.columns(chunk) - center[chunk, None] for chunk in every)
            second = torch.cat([spread.square_() @ weights for spread in spreads])
        else:
            second, generator = self._zeros(p), seeded_generator(0, 0, self.device)
            for chunk in self._batches(
                torch.arange(n if exact else NORM_PROBES, device=self.device)
            ):
                probes = self._units(chunk, n) if exact else self._signs(len(chunk), generator)
                second += self._centred(probes * weights.sqrt(), center).square_().sum(0)
        return self._centred(weights[None], center)[0], second

    def moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        mean = self.rmatvec(weights.expand(self.shape[0])[None])[0]
        check_finite(mean, "X.mean(0)")
        error, square = self.sums(weights, mean)
        mean, deviation = mean + error, square.sqrt_()
        # The rounding of a sum over the rows makes a constant column look as if it varied.
        noise = self.shape[0] * torch.finfo(torch.promote_types(self.dtype, torch.float32)).eps
        for chunk in self._batches((deviation < noise * mean.abs()).nonzero()[:, 0]):
            mean[chunk], deviation[chunk] = self._two_pass_moments(chunk, weights)
        return mean, zero_if_rounding(deviation, 4 * mean, self.dtype)

    def _centred(self, r: Tensor, center: Tensor) -> Tensor:
        return self.rmatvec(r).addcmul_(r.sum(1, keepdim=True), center, value=-1)

    def _units(self, indices: Tensor, length: int) -> Tensor:
        return self._zeros(len(indices), length).scatter_(1, indices[:, None], 1.0)

    def _signs(self, count: int, generator: torch.Generator) -> Tensor:
        coins = self._zeros(count, self.shape[0]).bernoulli_(generator=generator)
        return (2 * coins - 1) / NORM_PROBES**0.5

    def _batches(self, indices: Tensor) -> tuple[Tensor, ...]:
        return indices.split(max(1, CHUNK_ENTRIES // (8 * max(1, *self.shape))))

    def _apply(self, name: str, vectors: Tensor, length: int) -> Tensor:
        """Call the user's `matvec` or `rmatvec` on a copy, and copy its result at once."""
        products = vectors.new_zeros(len(vectors), length)
        if not products.numel() or not vectors.numel():
            return products
        vectors = vectors.to(self.dtype, copy=True, memory_format=torch.contiguous_format)
        pairs = [(vectors, products)] if self._batched else zip(vectors, products, strict=True)
        for vector, product in pairs:
            result = as_tensor(self._functions[name](vector), f"the result of {name}")
            if result.shape not in (product.shape, (*product.shape, 1)):
                raise ValueError(
                    f"{name} must return shape {tuple(product.shape)} for an argument of shape "
                    f"{tuple(vector.shape)}, got {tuple(result.shape)}"
                )
            product.copy_(result.reshape(product.shape))
        return products

    def _check_adjoint(self) -> None:
        """Raise unless `rmatvec` is the adjoint of `matvec`; a wrong one silently fits badly."""
        generator = seeded_generator(0, 1, self.device)
        r, v = (self._zeros(1, length).normal_(generator=generator) for length in self.shape)
        forward, backward = self.matvec(v), self.rmatvec(r)
        check_finite(forward[0], "matvec(v)")
        check_finite(backward[0], "rmatvec(r)")
        left, right = float(forward[0] @ r[0]), float(backward[0] @ v[0])
        slack = max(1e-3, 8 * torch.finfo(self.dtype).eps)
        if abs(left - right) > slack * float(forward.norm() + backward.norm()):
            raise ValueError(
                "rmatvec must be the transpose of matvec, but for random v and r, "
                f"r·matvec(v) is {left:.6g} and rmatvec(r)·v is {right:.6g}"
            )
