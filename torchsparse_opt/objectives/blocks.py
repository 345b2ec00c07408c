"""A many-output quadratic whose outputs fall into groups, each with a matrix of its own."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.runtime.modes import wide_dtype

from .base import pick
from .quadratic import Quadratic, QuadraticPoint


class BlockQuadratic(Quadratic):
    """The sum of `Quadratic(H[g], b[g])` over g: the output error of a grouped convolution.

    H is (groups, p, p), symmetric with a positive diagonal, and b is (groups, outputs, p). The
    constraint sees the coefficients in the given `shape`, such as (outputs, channels, *kernel).
    Products with H are made in H's own dtype.
    """

    def __init__(self, H: Tensor, b: Tensor, shape: torch.Size) -> None:
        self.dtype, self.device = H.dtype, H.device
        self.shape, self.size = shape, b.numel()
        unit = H.diagonal(dim1=1, dim2=2).sqrt()[:, None]
        self.H = (H / unit).div_(unit.mT)
        unit = unit.to(wide_dtype(self.device))
        self.b, self.scale = (b / unit).flatten(0, 1), unit.expand(b.shape).flatten()

    @property
    def eps(self) -> float:
        return torch.finfo(self.H.dtype).eps

    @property
    def cost(self) -> int:
        return self.size * self.H.shape[1]

    def at(self, x: Tensor) -> QuadraticPoint:
        return _BlockPoint(self, x)

    def block(self, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        every, p = torch.arange(self.size, device=self.device), self.H.shape[1]
        rows, cols = pick(every, rows)[:, None], pick(every, cols)
        group = rows // (self.size // len(self.H))
        return self.H[group, rows % p, cols % p].to(self.b.dtype) * (rows // p == cols // p)


class _BlockPoint(QuadraticPoint):
    @cached_property
    def diagonal(self) -> Tensor:
        return torch.ones_like(self.x)

    def _hvp(self, v: Tensor) -> Tensor:
        H = self.objective.H
        return (v.to(H.dtype).reshape(len(v), len(H), -1, H.shape[1]) @ H).flatten(1).to(v.dtype)
