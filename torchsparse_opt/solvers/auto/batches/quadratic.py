"""Batched fits of a quadratic model, in closed form."""

from __future__ import annotations

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.box import times
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS

from .base import Batch, Expansion, Fits, padded


class QuadraticBatch(Batch):
    """The quadratic model with Hessian H, in closed form. It is exact for a quadratic loss.

    The first `fixed` coordinates are in every support. They are measured from their current values,
    or a huge intercept would round away all gains. Any radius is ignored.

    With `host`, a model without bounds is copied to the host in one transfer, and its fits stay
    there. `places` is `indices` on the model's device. `lift` returns to the original device.
    """

    closed_form = constant_hessian = True

    def __init__(
        self,
        point: Point,
        indices: Tensor,
        region: Region | None,
        H: Tensor,
        fixed: int,
        host: bool = False,
    ) -> None:
        super().__init__(point, indices, region)
        gradient, self.places = point.partial(indices), indices
        if host:
            table = torch.cat([H, torch.stack([gradient, self.x[:-1], indices.to(H)])]).cpu()
            H, (gradient, x, places) = table[:-3], table[-3:]
            self.x, self.places = padded(x), places.long()
            self.origin = torch.zeros_like(self.x)
        self.origin[:fixed] = self.x[:fixed]
        self.x = self.x - self.origin
        if self.bounds is not None:
            self.bounds = self.bounds[0] - self.origin, self.bounds[1] - self.origin
        self.H = F.pad(H, (0, 1, 0, 1))
        self.diagonal = self.H.diagonal() * (1 + self.damping) + (self.H.diagonal() == 0)
        self.H.diagonal()[:-1] = self.diagonal[:-1]
        gradient = padded(gradient)
        self.b = self.H @ self.x - gradient
        self.constant = point.value + self.x @ (self.b - gradient) / 2

    def start(self, inside: Tensor) -> Fits:
        return self._fit(inside)

    def refit(self, inside: Tensor, near: Fits) -> tuple[Fits, Tensor]:
        fits = self._fit(inside.flatten(0, 1))
        if inside.shape[1] == 1:
            return fits, inside.new_zeros(len(inside))
        return _best_of(fits, len(inside))

    def expand(self, fits: Fits) -> Expansion:
        rows = self.H.index_select(0, fits.inside.flatten()).view(*fits.x.shape, len(self.H))
        self.work += 60 * OP_FLOPS + len(rows) * self.expand_flops(rows.shape[1])
        gradient = (fits.x[:, None] @ rows)[:, 0].sub_(self.b)
        return Expansion(fits.cache, rows, gradient, self.diagonal)

    def factor(self, inside: Tensor, near: Fits) -> Tensor:
        return torch.linalg.cholesky_ex(self._block(inside))[0]

    def refit_flops(self, size: int) -> float:
        solves = 1 if self.bounds is None else 5
        return solves * (OP_FLOPS / 4 + size**2 * (size / 3 + 8 * ENTRY_FLOPS))

    def expand_flops(self, size: int) -> float:
        return size * self.padding * (2 * size + 6 * ENTRY_FLOPS)

    def own_factor(self, fits: Fits) -> Tensor:
        return fits.cache

    def coupling(self, inside: Tensor, other: Tensor) -> Tensor:
        return self.H.take(inside.add(other, alpha=len(self.H)))

    def hvp(self, inside: Tensor, v: Tensor) -> Tensor:
        return F.embedding_bag(inside, self.H, mode="sum", per_sample_weights=v)

    def hvp_flops(self, size: int) -> float:
        return size * self.padding * ENTRY_FLOPS / 3

    def undamped(self, fits: Fits) -> Tensor:
        squares = self.diagonal[fits.inside] * (fits.x - self.x[fits.inside]).square()
        return fits.losses - self.damping * squares.sum(1).nan_to_num_(0, 0)

    def entries(self, fit: Fits) -> tuple[Tensor, Tensor, Tensor]:
        """One fit's positions, and on the device its sorted coordinates and their values."""
        inside = fit.inside[0][fit.inside[0] < self.padding]
        indices, order = self.places[inside].sort()
        inside = inside[order]
        values = (self.spread(fit)[0] + self.origin)[inside]
        if indices.device != self.indices.device:
            indices, values = torch.stack([indices.to(values), values]).to(self.indices.device)
        return inside, indices.long(), values

    def _block(self, inside: Tensor) -> Tensor:
        self.work += 20 * OP_FLOPS + len(inside) * self.refit_flops(inside.shape[1])
        H = self.H.take(inside[:, None].add(inside[..., None], alpha=len(self.H)))
        H.diagonal(dim1=1, dim2=2).add_(inside == self.padding)
        return H

    def _fit(self, inside: Tensor) -> Fits:
        H, b = self._block(inside), self.b.take(inside)
        factor, failed = torch.linalg.cholesky_ex(H)
        x = self._solve(H, factor, b, inside)
        slope = b if self.bounds is None else 2 * b - times(H, x)
        losses = self.constant.sub((slope * x).sum(1), alpha=0.5)
        return Fits(inside, x, losses.masked_fill_(failed > 0, math.inf), factor)


def _best_of(fits: Fits, groups: int) -> tuple[Fits, Tensor]:
    """The best fit in each of `groups` equal consecutive groups, and its index in the group."""
    chosen = fits.losses.view(groups, -1).argmin(1)
    starts = torch.arange(0, len(fits.x), len(fits.x) // groups, device=chosen.device)
    return fits.take(starts + chosen), chosen
