"""A GLM with many outputs, evaluated a few rows at a time and at the precision of its data."""

import copy
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.base import Objective
from torchsparse_opt.objectives.glm.families import Categorical
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.torch_internals import embedding_bag_weight_gradient

TILE_ENTRIES = 2**18  # entries of a tile of X, and of its predictors, that stay in a CPU's cache
MAX_CACHED_ENTRIES = 2**26  # entries of X up to which its standardised copy is cached
MAX_SPARSE_DENSITY = 0.1  # the density of W below which a product visits only its non-zeros


class Tiled:
    """The loss as a function of the matrix W (outputs, columns), in search coordinates.

    The last column holds the intercepts, if there are any. A sparse W is given by its `slots`,
    the ascending flat indices of its entries, and their values.
    """

    def __init__(self, objective: GLM) -> None:
        self.objective, self.response = objective, objective.response
        self.family, self.intercept = self.response.family, objective.intercept
        self.dtype = torch.promote_types(objective.dtype, torch.float32)
        self.n, width = objective.design.shape
        dense = objective.design.as_dense()
        assert dense is not None
        self._dense = dense
        self.shape = torch.Size([self.response.outputs, width])
        ridge = objective.ridge
        ridge = self.matrix(torch.zeros_like(objective.spread) if ridge is None else ridge)
        #: False where a column is constant, or so small that the ridge holds its entries at zero
        self.live = self.matrix(objective.spread) > ridge * torch.finfo(self.dtype).eps ** 2
        self.ridge = ridge.where(self.live, 0.0).to(self.dtype)
        weights = self.response.weights.to(self.dtype)
        self.weights = weights.expand(*weights.shape[:-1], self.n)  # (n,) or (outputs, n)
        self._softmax = type(self.family) is Categorical
        tile = TILE_ENTRIES if objective.device.type == "cpu" else MAX_CACHED_ENTRIES
        height = (
            max(tile // max(self.shape), TILE_ENTRIES // 1024) if self.family.by_rows else self.n
        )
        self._runs = [slice(start, start + height) for start in range(0, self.n, height)]
        y = self.response.y
        self._y = {rows.start: y[:, rows].to(self.dtype).contiguous() for rows in self._runs}

    @staticmethod
    def serves(objective: Objective) -> bool:
        """Whether this is a GLM on a dense X, with a target for each predictor and no other."""
        if (model := as_linear(objective)) is None or model.design.as_dense() is None:
            return False
        outputs, width = len(model.response.y), model.design.shape[1]
        return model.size == outputs * width and not model.shift_invariant

    def with_ridge(self, ridge: Tensor) -> "Tiled":
        """A copy with another ridge, (outputs, columns), that shares the cached tiles."""
        other = copy.copy(self)
        other.ridge, other._held, other._held_tiles = ridge, self._held, self._held_tiles
        return other

    def matrix(self, x: Tensor) -> Tensor:
        """From a flat vector of search coordinates to (outputs, columns)."""
        n_coef, outputs = self.objective.shape.numel(), self.shape[0]
        return torch.cat([x[:n_coef].view(outputs, -1), x[n_coef:].view(outputs, -1)], 1)

    def flat(self, W: Tensor) -> Tensor:
        """The inverse of `matrix`."""
        p = self.shape[1] - self.intercept
        return torch.cat([W[:, :p].flatten(), W[:, p:].flatten()])

    def dense(self, slots: Tensor, values: Tensor) -> Tensor:
        return values.new_zeros(self.shape.numel()).index_copy_(0, slots, values).view(self.shape)

    def on(self, slots: Tensor) -> Callable[[Tensor], tuple[float, Tensor]]:
        """The value and gradient as a function of the entries in `slots`, with all else at zero."""
        ridge = self.ridge.flatten()[slots]

        def evaluate(values: Tensor) -> tuple[float, Tensor]:
            gradient = ridge * values
            value = (gradient @ values / 2).to(self.response.y.dtype)
            for rows, eta, pull_back in self._predictors(slots, values):
                part, slope = self._value_and_slope(eta, rows)
                value += part
                gradient += pull_back(slope)
            return float(value), gradient

        return evaluate

    def rounding(self, value: float) -> float:
        """The rounding error of a loss value."""
        return 8 * torch.finfo(self.dtype).eps * abs(value)

    def derivatives(self, slots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """The loss's gradient and the diagonal of its Hessian in the predictors (outputs, n)."""
        slope, curvature = values.new_empty(2, self.shape[0], self.n)
        for rows, eta, _ in self._predictors(slots, values):
            y, w = self._y[rows.start], self.weights[..., rows]
            if self._softmax:
                p = _exp_shifted(eta)
                weighted = p.div_(p.sum(0)) * w
                slope[:, rows] = weighted.addcmul(y, w, value=-1)
                curvature[:, rows] = weighted.addcmul_(weighted, p, value=-1)
            else:
                slope[:, rows] = _flush_to_zero(self.family.gradient(eta, y, w))
                curvature[:, rows] = _flush_to_zero(self.family.hessian(eta, y, w).diagonal)
        return slope, curvature

    def adjoint(self, slope: Tensor) -> Tensor:
        """The gradient in W, without the ridge, from that in the predictors."""
        total = slope.new_zeros(self.shape)
        for rows, columns in self._tiles():
            total.addmm_(slope[:, rows], columns.T)
        return total

    def entries(self, rows: Tensor, columns: Tensor | None = None) -> Tensor:
        """The design's `rows` (..., r) in the `columns` (..., m), or in all: (..., r, m)."""
        if self._held is not None:
            if columns is None:
                return F.embedding(rows, self._held)
            return self._held[rows[..., None], columns[..., None, :]]
        if columns is None:
            return self._standardized(rows.flatten()).view(*rows.shape, -1)
        X, scaling = self._dense
        assert scaling is not None
        p, columns = len(scaling.center), columns[..., None, :]
        real = columns.clamp(max=p - 1)
        center, factor = scaling.center.to(self.dtype)[real], scaling.factor.to(self.dtype)[real]
        return ((X[rows[..., None], real] - center) * factor).where(columns < p, 1.0)

    def _predictors(
        self, slots: Tensor, values: Tensor
    ) -> Iterator[tuple[slice, Tensor, Callable[[Tensor], Tensor]]]:
        """For each tile of rows: the predictors, and the map from their gradient to the values'."""
        sparse = len(slots) < MAX_SPARSE_DENSITY * self.shape.numel()
        product = self._sparse_product(slots, values) if sparse else self._product(slots, values)
        for rows, columns in self._tiles():
            eta, pull_back = product(columns)
            if self.response.offset is not None:
                eta += self.response.offset[:, rows]
            if self.response.present is not None:
                eta *= self.response.present[rows]
            yield rows, eta, pull_back

    def _product(self, slots: Tensor, values: Tensor) -> "Product":
        W = self.dense(slots, values)
        return lambda columns: (W @ columns, lambda slope: (slope @ columns.T).flatten()[slots])

    def _sparse_product(self, slots: Tensor, values: Tensor) -> "Product":
        """The product with a sparse W as an embedding bag, which sums weighted columns."""
        outputs, width = self.shape
        starts = torch.searchsorted(slots, torch.arange(outputs, device=slots.device) * width)
        indices, bags = slots % width, slots // width
        return lambda columns: (
            F.embedding_bag(indices, columns, starts, mode="sum", per_sample_weights=values),
            lambda slope: embedding_bag_weight_gradient(slope, columns, indices, starts, bags),
        )

    def _value_and_slope(self, eta: Tensor, rows: slice) -> tuple[Tensor, Tensor]:
        """A tile's loss and gradient; may overwrite eta. Inlining the softmax is 5× faster."""
        y, w = self._y[rows.start], self.weights[..., rows]
        if not self._softmax:
            return self.family.value(eta, y, w), _flush_to_zero(self.family.gradient(eta, y, w))
        p = _exp_shifted(eta)
        total = p.sum(0)
        value = (total.log() - eta.mul_(y).sum(0)) @ w
        return value, p.div_(total).sub_(y).mul_(w)

    def _tiles(self) -> Iterator[tuple[slice, Tensor]]:
        """Each slice of rows, with its tile of the design as (columns, rows)."""
        tiles = self._held_tiles or (self._standardized(rows).T.contiguous() for rows in self._runs)
        return zip(self._runs, tiles, strict=True)

    @cached_property
    def _held(self) -> Tensor | None:
        small = self.n * self.shape[1] <= MAX_CACHED_ENTRIES or self._dense.scaling is None
        return self._standardized(slice(None)).contiguous() if small else None

    @cached_property
    def _held_tiles(self) -> list[Tensor]:
        held = self._held
        return [] if held is None else [held[rows].T.contiguous() for rows in self._runs]

    def _standardized(self, rows: slice | Tensor) -> Tensor:
        X, scaling = self._dense
        if scaling is None:
            return X[rows].to(self.dtype)
        X = (X[rows] - scaling.center.to(self.dtype)).mul_(scaling.factor.to(self.dtype))
        return F.pad(X, (0, int(scaling.ones)), value=1.0)


Product = Callable[[Tensor], tuple[Tensor, Callable[[Tensor], Tensor]]]


def _exp_shifted(eta: Tensor) -> Tensor:
    """Subtract each row's largest predictor in place, and exponentiate, avoiding subnormals."""
    return eta.sub_(eta.amax(0)).clamp(min=-46).exp_()


def _flush_to_zero(x: Tensor) -> Tensor:
    """x with tiny values, as of a confident model, set to zero: subnormals slow a CPU tenfold."""
    return F.hardshrink(x, 1e-20)
