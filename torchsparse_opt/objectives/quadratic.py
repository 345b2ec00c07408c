"""A quadratic given by its matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import is_semidefinite
from torchsparse_opt.runtime.evaluations import count_evaluations
from torchsparse_opt.runtime.frames import feature_names
from torchsparse_opt.runtime.inputs import as_finite, as_tensor, check_all, float_dtype
from torchsparse_opt.runtime.modes import plain_mode, supported_dtype, wide_dtype
from torchsparse_opt.runtime.named import in_feature_order

from .base import Objective, Point, inherit, pick

MAX_PSD_CHECK_SIZE = 1024  # the largest H that is factored to check that it is semi-definite
MAX_EXPLICIT_SIZE = 2048  # with several outputs, the largest restriction that forms its Hessian


class Quadratic(Objective):
    """½xᵀHx − bᵀx, for a positive semi-definite H (p, p).

    b is (p,), or (outputs, p) for the sum of several such losses that share H. Only the symmetric
    part of H matters. `standardize` makes the search invariant to the units of the coordinates. If
    H is a data frame, its columns name the coordinates, and a series b is aligned to them.
    """

    quadratic = True
    feature_names: list[Any] | None = None

    def __init__(self, H: Any, b: Any, *, standardize: bool = True) -> None:
        self.feature_names = feature_names(H)
        b = in_feature_order(b, self.feature_names, "b")
        H = as_tensor(H, "H")
        self.dtype, self.device = supported_dtype(float_dtype(H.dtype), H.device), H.device
        with plain_mode(self.device):
            H = as_finite(H, "H", wide_dtype(self.device), self.device)
            b = as_finite(b, "b", wide_dtype(self.device), self.device)
            _check(H, b)
            self.shape, self.size = b.shape, b.numel()
            self.H: Tensor = (H + H.T).mul_(0.5)  # in search coordinates, as is b
            self.b: Tensor = b.reshape(-1, len(H))
            _check_convex(self.H, self.dtype)
            if standardize:
                unit = torch.where(H.diagonal() > 0, H.diagonal().sqrt(), 1.0)
                self.H.div_(unit).div_(unit[:, None])
                self.b, self.scale = self.b / unit, unit.repeat(len(self.b))

    @property
    def cost(self) -> int:
        return self.size * len(self.H)

    def at(self, x: Tensor) -> QuadraticPoint:
        return QuadraticPoint(self, x)

    def restrict(self, indices: Tensor) -> Objective:
        if len(self.b) > 1 and len(indices) > MAX_EXPLICIT_SIZE:
            return super().restrict(indices)
        part = Quadratic.__new__(Quadratic)
        inherit(part, self, len(indices))
        part.H, part.b = self.block(indices, indices), self.b.flatten()[indices][None]
        return part

    def block(self, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        """A block of the Hessian, which has a copy of H on its diagonal for each output."""
        if len(self.b) == 1:
            block = pick(self.H, rows)
            return block if cols is None else block[:, cols]
        every, p = torch.arange(self.size, device=self.device), len(self.H)
        rows, cols = pick(every, rows)[:, None], pick(every, cols)
        return self.H[rows % p, cols % p] * (rows // p == cols // p)


class QuadraticPoint(Point):
    objective: Quadratic

    def __init__(self, objective: Quadratic, x: Tensor) -> None:
        super().__init__(objective, x)
        count_evaluations()

    @cached_property
    def value(self) -> float:
        return float(self.x @ (self.gradient - self.objective.b.flatten())) / 2

    @cached_property
    def gradient(self) -> Tensor:
        return self.hvp(self.x) - self.objective.b.flatten()

    @cached_property
    def diagonal(self) -> Tensor:
        return self.objective.H.diagonal().repeat(len(self.objective.b))

    def _hvp(self, v: Tensor) -> Tensor:
        return (v.reshape(len(v), *self.objective.b.shape) @ self.objective.H).flatten(1)

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        return self.objective.block(rows, cols)


def _check(H: Tensor, b: Tensor) -> None:
    if H.ndim != 2 or H.shape[0] != H.shape[1] or not len(H):
        raise ValueError(f"H must be a non-empty square matrix, got shape {tuple(H.shape)}")
    if b.ndim not in (1, 2) or b.shape[-1] != len(H) or not b.numel():
        p = len(H)
        raise ValueError(f"b must have shape ({p},) or (outputs, {p}), got {tuple(b.shape)}")
    diagonal = H.diagonal()
    check_all(diagonal >= 0, diagonal, "diag(H)", "be non-negative, or the loss has no minimum")


def _check_convex(H: Tensor, dtype: torch.dtype) -> None:
    """Refuse an H that is indefinite by more than rounding in float32, or in its own dtype."""
    rounding = torch.finfo(dtype if dtype.itemsize < 4 else torch.float32).eps
    if len(H) <= MAX_PSD_CHECK_SIZE and not is_semidefinite(H, 1e-3 + len(H) * rounding):
        raise ValueError(
            "H must be positive semi-definite, or the loss has no minimum: for an indefinite "
            "quadratic use Function, with bounds or a radius"
        )
