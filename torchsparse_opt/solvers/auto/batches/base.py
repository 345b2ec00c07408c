"""The interface of a batch of fits, on a quadratic model or on the true loss."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.box import solve_in_box
from torchsparse_opt.linalg.cholesky import solve_factored
from torchsparse_opt.linalg.schur import dependence_tol
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.solvers.flops import OP_FLOPS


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
        closed_form: whether the fits are those of a quadratic model, and run no loss.
        constant_hessian: whether all fits share a Hessian, as `coupling` and `hvp` need.
        overhead: the fixed cost of an expansion and a refit, whatever the size of the batch.
    """

    closed_form = False
    constant_hessian: bool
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

    @abstractmethod
    def coupling(self, inside: Tensor, other: Tensor) -> Tensor:
        """Hessian entries between each support (batch, s) and an inactive variable (batch, 1)."""

    @abstractmethod
    def hvp(self, inside: Tensor, v: Tensor) -> Tensor:
        """The Hessian times each vector v (batch, s) on its support: (batch, m)."""

    @abstractmethod
    def hvp_flops(self, size: int) -> float:
        """The FLOPs of `hvp` for one support of this size."""

    def undamped(self, fits: Fits) -> Tensor:
        """The losses less any damping term, which is large along near-duplicate columns."""
        return fits.losses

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


def padded(values: Tensor) -> Tensor:
    """`values` with a zero appended for the padding position."""
    return F.pad(values, (0, 1))
