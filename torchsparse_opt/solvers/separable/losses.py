"""Each output's loss on a support of its own, from a shared Hessian or from the columns of X."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives import GLM
from torchsparse_opt.runtime.evaluations import check_time
from torchsparse_opt.runtime.torch_internals import embedding_bag_weight_gradient

from .columns import Columns, bags, combine
from .fits import Fits, Layout, entries, rows_of

HOST_TILE_ENTRIES, DEVICE_TILE_ENTRIES = 2**18, 2**26  # of the gathered columns that are held
NEGLIGIBLE_LOSS = 1e-8  # a loss that never attains its infimum counts as zero below this


class Slopes(NamedTuple):
    """Gradients and curvatures that rank all columns as additions, in the data's precision."""

    gradient: Tensor  # (batch, null + 1), in multiples of `unit`
    curvature: Tensor  # broadcasts to that
    unit: Tensor  # (batch, 1)


class Gram(NamedTuple):
    """Quadratic models that share a Hessian, expanded at the empty model. Intercepts are last."""

    H: Tensor
    gradients: Tensor  # (outputs, columns)
    intercepts: Tensor  # (outputs,), or none
    losses: Tensor  # (outputs,)


class Losses(ABC):
    """The outputs' losses. Gradients and Hessians are restricted to the fits' supports."""

    dtype: torch.dtype  # of the fits that it takes
    quadratic = True

    @abstractmethod
    def values(self, fits: Fits) -> Tensor: ...

    @abstractmethod
    def gradients(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """The gradient, and an estimate of the Hessian's diagonal: (batch, s) each."""

    @abstractmethod
    def expansions(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """The gradient (batch, s) and the Hessian (batch, s, s)."""

    @abstractmethod
    def slopes(self, fits: Fits) -> Slopes:
        """The gradients and curvatures of all the columns, in one pass over them."""

    def loss_scale(self, fits: Fits) -> Tensor:
        """Each loss's scale, for relative tolerances."""
        return fits.losses.abs()

    def noise(self, fits: Fits) -> Tensor:
        """The change in each loss that rounding alone can make."""
        return 64 * torch.finfo(self.dtype).eps * fits.losses.abs()

    def least(self, fits: Fits) -> Tensor:
        """Each loss's absolute tolerance: a smaller gain counts as none."""
        return torch.zeros_like(fits.losses)

    def spent(self, fits: Fits) -> Tensor:
        """The mask of the fits that are known to leave nothing to gain."""
        return torch.zeros_like(fits.outputs, dtype=torch.bool)

    def evaluated(self, fits: Fits) -> Fits:
        fits = fits._replace(x=fits.x.to(self.dtype))
        return fits._replace(losses=self.values(fits))


class GramLosses(Losses):
    """Quadratic losses that share a Hessian, measured relative to the empty model."""

    def __init__(self, gram: Gram) -> None:
        self.H, self.g = F.pad(gram.H, (0, 1, 0, 1)), F.pad(gram.gradients, (0, 1))
        self.origin, self.empty = gram.intercepts, gram.losses
        self.dtype = gram.H.dtype

    def loss_scale(self, fits: Fits) -> Tensor:
        return (fits.losses + self.empty[fits.outputs]).abs()

    def values(self, fits: Fits) -> Tensor:
        slope = self.gradients(fits)[0] + entries(self.g, fits)
        return torch.linalg.vecdot(slope, self._moves(fits)) / 2

    def gradients(self, fits: Fits) -> tuple[Tensor, Tensor]:
        gradient, H = self.expansions(fits)
        return gradient, H.diagonal(dim1=1, dim2=2)

    def expansions(self, fits: Fits) -> tuple[Tensor, Tensor]:
        places = fits.inside[:, None].add(fits.inside[..., None], alpha=len(self.H))
        H = self.H.flatten().index_select(0, places.flatten()).view(places.shape)
        return entries(self.g, fits) + (self._moves(fits)[:, None] @ H)[:, 0], H

    def slopes(self, fits: Fits) -> Slopes:
        gradient = combine(self.H, fits.inside, self._moves(fits))
        gradient += self.g.index_select(0, fits.outputs)
        return Slopes(gradient, self.H.diagonal().contiguous(), torch.ones_like(gradient[:, :1]))

    def _moves(self, fits: Fits) -> Tensor:
        if not len(self.origin):
            return fits.x
        return fits.x - self.origin[fits.outputs, None] * (fits.inside == len(self.H) - 2)


class LinearLosses(Losses):
    """The losses of a linear model, measured from the minimum that each output's targets allow."""

    def __init__(
        self, objective: GLM, layout: Layout, columns: Columns, dtype: torch.dtype
    ) -> None:
        self.response, self.total = objective.response.to(dtype), objective.total
        self.family, self.quadratic = self.response.family, self.response.family.quadratic
        self.columns, self.intercept, self.dtype = columns, objective.intercept, dtype
        self.spread, ridge = F.pad(objective.column_spread, (0, 1)).to(dtype), objective.ridge
        self.ridge = None if ridge is None else layout.by_column(ridge, 0).to(dtype)
        response, eps = self.response, torch.finfo(dtype).eps
        # The rounding error in an exact fit's loss: from its residuals, and from cancellation.
        self._exact = self.total(response.means(response.y.square())).mul_((16 * eps) ** 2)
        self._floors, least = torch.zeros_like(self._exact), self.family.least(response.y)
        self._has_floor = least is not None
        if least is not None:
            self._floors = self.total(response.means(least.expand_as(response.y)))
        self._cancelled = self._floors.abs().mul_(8 * eps)
        self._least = self._cancelled + self._exact

    def predictors(self, fits: Fits) -> Tensor:
        """The linear predictor of each fit: (batch, n)."""
        return self._predictors(fits, *self.columns.gather(fits.inside, self.dtype))

    def values(self, fits: Fits) -> Tensor:
        y, w = self._targets(fits)
        values = self.total(self.family.loss(self.predictors(fits), y).mul_(w).sum(1))
        if self.ridge is not None:
            values += torch.linalg.vecdot(entries(self.ridge, fits) * fits.x, fits.x) / 2
        return values - self._floors[fits.outputs]

    def gradients(self, fits: Fits) -> tuple[Tensor, Tensor]:
        table, index = self.columns.gather(fits.inside, self.dtype)
        slope, curvature = self._derivatives(fits, self._predictors(fits, table, index))
        owners = torch.arange(len(index), device=index.device).repeat_interleave(index.shape[1])
        gradient = embedding_bag_weight_gradient(slope, table, index.flatten(), bags(index), owners)
        gradient = self.total(gradient.view_as(index))
        diagonal = self.spread[fits.inside] * self._total_curvature(curvature, slope)
        if self.ridge is None:
            return gradient, diagonal
        ridge = entries(self.ridge, fits)
        return gradient.addcmul_(ridge, fits.x), diagonal + ridge

    def expansions(self, fits: Fits) -> tuple[Tensor, Tensor]:
        table, index = self.columns.gather(fits.inside, self.dtype)
        slope, curvature = self._derivatives(fits, self._predictors(fits, table, index))
        (batch, size), n = index.shape, table.shape[1]
        # As one more row beside the weighted columns, the slope gives the gradient in one product.
        products = slope.new_empty(batch, size + 1, size)
        height = max(
            1, (HOST_TILE_ENTRIES if table.is_cpu else DEVICE_TILE_ENTRIES) // max(1, size * n)
        )
        left = slope.new_empty(min(height, batch), size + 1, n)
        parts = index, slope, curvature.expand(batch, -1), products
        for places, first, second, out in zip(*(x.split(height) for x in parts), strict=True):
            check_time()
            columns, weighted = F.embedding(places, table), left[: len(places)]
            torch.mul(columns, second[:, None], out=weighted[:, 1:])
            weighted[:, 0] = first
            torch.bmm(weighted, columns.mT, out=out)
        products = self.total(products)
        gradient, H = products[:, 0], products[:, 1:]
        if self.ridge is not None:
            ridge = entries(self.ridge, fits)
            gradient.addcmul_(ridge, fits.x)
            H.diagonal(dim1=1, dim2=2).add_(ridge)
        return gradient, H

    def slopes(self, fits: Fits) -> Slopes:
        slope, curvature = self._derivatives(fits, self.predictors(fits))
        unit = self.total(slope.abs().sum(1, keepdim=True)).clamp_(
            min=torch.finfo(slope.dtype).tiny
        )
        gradient = self.columns.products(slope / unit)
        mass = self._total_curvature(curvature, slope).to(gradient.dtype)
        if self.response.weights.ndim == 2 and self.columns.held:
            # The columns are centred and scaled for the outputs' mean weights, not for each one's.
            diagonal = self.columns.products(curvature, squared=True)
            if self.intercept:
                spanned = self.columns.products(curvature).square_().div_(mass)
                diagonal.sub_(spanned, alpha=1 - torch.finfo(diagonal.dtype).eps ** 0.5)
        else:
            diagonal = self.spread.to(gradient.dtype) * mass
        if self.ridge is not None:
            diagonal = diagonal + rows_of(self.ridge, fits.outputs).to(diagonal.dtype)
        return Slopes(gradient, diagonal, unit.to(gradient))

    def noise(self, fits: Fits) -> Tensor:
        loss, exact = fits.losses.abs(), self._exact[fits.outputs]
        residuals = (loss + exact).sqrt_().mul_(exact.sqrt())
        return super().noise(fits) + residuals + self._cancelled[fits.outputs]

    def least(self, fits: Fits) -> Tensor:
        return self._least[fits.outputs]

    def spent(self, fits: Fits) -> Tensor:
        if not self._has_floor:
            return super().spent(fits)
        return fits.losses <= self.least(fits) + NEGLIGIBLE_LOSS * self.response.unbounded

    def _predictors(self, fits: Fits, table: Tensor, index: Tensor) -> Tensor:
        eta, response = combine(table, index, fits.x), self.response
        if response.offset is not None:
            eta += rows_of(response.offset, fits.outputs)
        return eta if response.present is None else eta.mul_(response.present)

    def _targets(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """y and its weights."""
        weights = rows_of(torch.atleast_2d(self.response.weights), fits.outputs)
        return self.response.y.index_select(0, fits.outputs), weights

    def _derivatives(self, fits: Fits, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The weighted slope in the predictors (batch, n), and a curvature that broadcasts."""
        y, w = self._targets(fits)
        return self.family.slope(eta, y).mul_(w), self.family.curvature(eta, y) * w

    def _total_curvature(self, curvature: Tensor, like: Tensor) -> Tensor:
        """The sum of the curvatures over the rows: (batch, 1), or (1, 1)."""
        return self.total(curvature.expand(-1, like.shape[1]).sum(1, keepdim=True))
