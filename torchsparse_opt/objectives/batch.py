"""Many supports of one working set, fitted and scored at once."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.box import solve_in_box, times
from torchsparse_opt.linalg.cholesky import solve_factored
from torchsparse_opt.linalg.schur import dependence_tol

if TYPE_CHECKING:
    from .base import Objective, Point
    from .minimize.region import Region

# Costs are estimated FLOPs (multiplications in a matmul), never timings, so that runs repeat.
OP_FLOPS = 1e5  # the overhead of one tensor operation
ENTRY_FLOPS = 20  # the cost of one entry of an elementwise operation


class Fits(NamedTuple):
    """A batch of supports, each with its coefficients and its loss."""

    inside: Tensor  # (batch, s): positions in the working set, padded with its length
    x: Tensor  # (batch, s)
    losses: Tensor  # (batch,)
    cache: Tensor  # (batch, ...): whatever the `Batch` needs to go on from here

    def take(self, chosen: Tensor) -> Fits:
        return Fits(*(part.index_select(0, chosen) for part in self))


class Expansion(NamedTuple):
    """The second-order expansion of the loss at each of some fits. m counts the padding too."""

    factor: Tensor  # (batch, s, s): the Cholesky factor of the support's block of the Hessian
    rows: Tensor  # (batch, s, m): the support's rows of the Hessian
    gradient: Tensor  # (batch, m)
    diagonal: Tensor  # (batch, m) or (m,): of the Hessian


class Batch(ABC):
    """The loss near `point` on the coordinates `indices`, which hold the point's support.

    Attributes:
        padding: the position that stands for no coordinate.
        bounds: the lower and upper bound of each position, or None.
        radius: the bound on the norm of refits, or None.
        origin: the point from which `Fits.x` is measured.
        work: the FLOPs spent so far.
        overhead: the fixed cost of an expansion and a refit, whatever the size of the batch.
    """

    overhead = 150 * OP_FLOPS
    radius: float | None = None

    def options(self, size: int) -> int:
        """The number of candidates to refit for one move, since scores may rank them wrongly."""
        return 1

    def __init__(self, point: Point, indices: Tensor, region: Region | None) -> None:
        self.point, self.indices, self.padding = point, indices, len(indices)
        self.x = padded(point.x[indices])
        self.origin = torch.zeros_like(self.x)
        self.bounds: tuple[Tensor, Tensor] | None = None
        if region is not None and (region.lower.isfinite() | region.upper.isfinite()).any():
            self.bounds = padded(region.lower[indices]), padded(region.upper[indices])
        self.damping = dependence_tol(point.objective.eps)
        self.work = 0.0

    @abstractmethod
    def start(self, inside: Tensor) -> Fits:
        """The point as a fit on its own support `inside` (1, s)."""

    @abstractmethod
    def refit(self, inside: Tensor, near: Fits) -> tuple[Fits, Tensor]:
        """For each fit of `near`, the best of its options `inside` (batch, c, s), and its index."""

    @abstractmethod
    def expand(self, fits: Fits) -> Expansion: ...

    @abstractmethod
    def factor(self, inside: Tensor, near: Fits) -> Tensor:
        """The Cholesky factors of the Hessians at `near`, on the positions `inside` (batch, s)."""

    @abstractmethod
    def refit_flops(self, size: int) -> float:
        """The FLOPs that one more support of this size adds to a refit."""

    @abstractmethod
    def expand_flops(self, size: int) -> float:
        """The FLOPs of one support's expansion, and of the scores that follow from it."""

    def best(self, inside: Tensor, near: Fits, keep: int, last: Tensor) -> tuple[Fits, Tensor]:
        """The `keep` best of the supports (count, s) in order, and their positions.

        Each starts from its own fit in `near`, and may be fitted roughly. Supports marked in
        `last` are kept only if there are too few others.
        """
        fits, _ = self.refit(inside[:, None], near)
        places = fits.losses.masked_fill(last, math.inf).argsort(stable=True)[:keep]
        return fits.take(places), places

    def own_factor(self, fits: Fits) -> Tensor:
        return self.factor(fits.inside, fits)

    def spread(self, fits: Fits) -> Tensor:
        """The coefficients by position, (batch, m)."""
        return fits.x.new_zeros(len(fits.x), self.padding + 1).scatter_(1, fits.inside, fits.x)

    def lift(self, fits: Fits) -> Tensor:
        """The fits in the search coordinates of the whole objective, (batch, size)."""
        return self.lift_spread(self.spread(fits))

    def lift_spread(self, x: Tensor) -> Tensor:
        """Coefficients by position (batch, m) in the whole objective's search coordinates."""
        values = (x + self.origin)[:, :-1].to(self.indices.device)
        return values.new_zeros(len(values), len(self.point.x)).index_copy_(1, self.indices, values)

    def _solve(self, H: Tensor, factor: Tensor, b: Tensor, inside: Tensor) -> Tensor:
        """The minimisers of ½xᵀHx − bᵀx within the bounds."""
        x = solve_factored(factor, b)
        if self.bounds is None or not x.shape[1]:
            return x
        return solve_in_box(H, b, x, self.bounds[0][inside], self.bounds[1][inside])


class QuadraticBatch(Batch):
    """The quadratic model with Hessian H, in closed form. It is exact for a quadratic loss.

    The first `fixed` coordinates are in every support. They are measured from their current values,
    or a huge intercept would round away all gains. Any radius is ignored.

    With `host`, a model without bounds is copied to the host in one transfer, and its fits stay
    there. `places` is `indices` on the model's device. `lift` returns to the original device.
    """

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
        return best_of(fits, len(inside))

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
        """Hessian entries between each support (batch, s) and an inactive variable (batch, 1)."""
        return self.H.take(inside.add(other, alpha=len(self.H)))

    def hvp(self, inside: Tensor, v: Tensor) -> Tensor:
        """The Hessian times each vector v (batch, s) on its support: (batch, m)."""
        return F.embedding_bag(inside, self.H, mode="sum", per_sample_weights=v)

    def hvp_flops(self, size: int) -> float:
        return size * self.padding * ENTRY_FLOPS / 3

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


def evaluation_flops(objective: Objective) -> float:
    """The FLOPs of a gradient and of the step that follows it, with their overhead."""
    return 60 * OP_FLOPS + 10 * objective.cost


def best_of(fits: Fits, groups: int) -> tuple[Fits, Tensor]:
    """The best fit in each of `groups` equal consecutive groups, and its index in the group."""
    chosen = fits.losses.view(groups, -1).argmin(1)
    starts = torch.arange(0, len(fits.x), len(fits.x) // groups, device=chosen.device)
    return fits.take(starts + chosen), chosen


def padded(values: Tensor) -> Tensor:
    """`values` with a zero appended for the padding position."""
    return F.pad(values, (0, 1))
