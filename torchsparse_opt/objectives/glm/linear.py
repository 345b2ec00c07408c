"""The value and derivatives of a loss of linear predictors, for any family and any design."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.designs.base import Design
from torchsparse_opt.linalg.sampling import evenly_spread
from torchsparse_opt.objectives.base import Objective, Point, inherit, pick
from torchsparse_opt.runtime.evaluations import count_evaluations
from torchsparse_opt.runtime.memory import check_fits

from .family import Curvature, Family

SAMPLED_COLUMNS = 32  # columns sampled to estimate the typical kurtosis
# median kurtosis above which columns are heavy-tailed, like word counts
MAX_LIGHT_TAIL_KURTOSIS = 10
# The fraction of rows without curvature above which the Hessian is unreliable.
MAX_FLAT_FRACTION = 0.1


@dataclass(frozen=True)
class Response:
    """Everything about the rows except X."""

    family: Family
    y: Tensor  # (outputs, n)
    weights: Tensor  # (n,), one element if all are equal, or (outputs, n); each output's sum to 1
    offset: Tensor | None  # (1, n) or (outputs, n)
    present: Tensor | None  # (n,): 0 for rows of zero weight, whose loss might overflow
    outputs: int
    unbounded: bool  # there is no ridge, and the loss may tend to zero

    @cached_property
    def row_weights(self) -> Tensor:
        """The outputs' mean weights: (n,), or one element if all are equal."""
        return self.weights.mean(0) if self.weights.ndim == 2 else self.weights

    def to(self, dtype: torch.dtype) -> Response:
        """A copy with its tensors in this dtype."""
        tensors = {name: getattr(self, name) for name in ("y", "weights", "offset", "present")}
        return replace(self, **{name: x.to(dtype) for name, x in tensors.items() if x is not None})

    def means(self, values: Tensor) -> Tensor:
        """Each output's weighted sum of `values` (..., outputs, n) over the rows held here."""
        return (values * self.weights).sum(-1)

    def complete(self, product: Tensor) -> Tensor:
        """The predictor, from the product of the design and the coefficients."""
        eta = product if self.offset is None else product + self.offset
        return eta if self.present is None else eta * self.present

    def secant_curvature(
        self, eta: Tensor, total: Callable[[Tensor], Tensor], reweighted: bool = False
    ) -> Curvature:
        """Secant curvature over an interval that contains y, where such losses are nonsmooth.

        The span is at least a typical residual. If `reweighted` it is the row's own, which gives
        the weights of iteratively reweighted least squares.
        """
        distance = (eta - self.y).abs()
        typical = total((distance.sqrt() * self.weights).sum(-1, keepdim=True)).square()
        span = 1.01 * distance + (1e-3 if reweighted else 1.0) * typical
        rise = self.family.slope(eta + span, self.y) - self.family.slope(eta - span, self.y)
        return Curvature((rise / (2 * span)).abs_().nan_to_num_(0, 0) * self.weights)


class LinearLoss(Objective):
    """Σᵢ wᵢ·loss(Wxᵢ + offsetᵢ, yᵢ) + ½Σⱼ ridgeⱼ·xⱼ².

    Coordinate j is the entry `slots[j]` of the flattened matrix W (outputs, columns of the
    design). If `slots` is None they cover W: its rows in turn, but a column of intercepts last.
    """

    design: Design
    response: Response
    slots: Tensor | None = None
    intercept = False  # the design's last column is that of the intercepts
    ridge: Tensor | None  # (size,)
    column_spread: Tensor  # the mean square of each column of the design

    @cached_property
    def spread(self) -> Tensor:
        """The mean square of each coordinate's column: (size,)."""
        return self.coordinates(self.column_spread.expand(1, self.response.outputs, -1))[0]

    def at(self, x: Tensor) -> LinearPoint:
        return LinearPoint(self, x)

    def gradients(self, x: Tensor) -> Tensor:
        """The gradient at each row of x (batch, size)."""
        count_evaluations(len(x))
        response = self.response
        eta = response.complete(self.forward(x))
        gradients = self.adjoint(response.family.gradient(eta, response.y, response.weights))
        return gradients if self.ridge is None else gradients.addcmul_(self.ridge, x)

    def restrict(self, indices: Tensor) -> LinearLoss:
        part = LinearLoss()
        inherit(part, self, len(indices))
        part.response, features = self.response, indices
        part.ridge = None if self.ridge is None else pick(self.ridge, indices)
        if self.response.outputs > 1:
            outputs, features = self.locate(indices)
            features, positions = features.unique(return_inverse=True)
            part.slots = outputs * len(features) + positions
        part.design = self.design.subset(features)
        part.column_spread = pick(self.column_spread, features)
        return part

    @property
    def cost(self) -> int:
        return self.design.cost * self.response.outputs

    @property
    def convex(self) -> bool:
        return self.response.family.convex

    @property
    def gram_hessian(self) -> bool:
        """Whether the Hessian is applied as Xᵀ(W(Xv)), which is more accurate than its entries."""
        return self.response.outputs == 1 or self.response.family.elementwise

    @property
    def scalar(self) -> bool:
        """Whether each row has one predictor and a loss of its own."""
        return self.response.outputs == 1 and self.response.family.elementwise

    def total(self, partial: Tensor) -> Tensor:
        return self.design.total(partial)

    @cached_property
    def heavy_tails(self) -> bool:
        """Whether the median kurtosis of a few columns is far above the normal value of 3."""
        if self.quadratic or not self.design.stored:
            return False
        n, p = self.design.shape
        squares = self.design.columns(
            evenly_spread(min(SAMPLED_COLUMNS, p), p, self.device)
        ).square()
        moments = self.total(
            torch.stack([squares, squares.square()]) @ self.response.row_weights.expand(n)
        )
        return float((moments[1] / moments[0].square()).nanmedian()) > MAX_LIGHT_TAIL_KURTOSIS

    def locate(self, indices: Tensor | None) -> tuple[Tensor, Tensor]:
        """The output and the column of each of these coordinates."""
        width, outputs = max(1, self.design.shape[1]), self.response.outputs
        if self.slots is not None:
            slots = pick(self.slots, indices)
            return slots // width, slots % width
        indices = torch.arange(self.size, device=self.device) if indices is None else indices
        if outputs == 1 or not self.intercept:
            return indices // width, indices % width
        p = width - 1
        beyond = indices - outputs * p
        return (indices // p).where(beyond < 0, beyond), (indices % p).where(beyond < 0, p)

    def coordinates(self, matrices: Tensor) -> Tensor:
        """From matrices like W, (batch, outputs, columns), to coordinates (batch, size)."""
        if self.slots is not None:
            return matrices.flatten(1)[:, self.slots]
        if self.response.outputs == 1 or not self.intercept:
            return matrices.flatten(1)
        return torch.cat([matrices[..., :-1].flatten(1), matrices[..., -1]], 1)

    def forward(self, v: Tensor) -> Tensor:
        """The predictors of coordinates v: (batch, size) to (batch, outputs, n)."""
        (n, width), outputs = self.design.shape, self.response.outputs
        if outputs == 1:
            return self.design.matvec(v)[:, None]
        if self.slots is not None:
            v = v.new_zeros(len(v), outputs * width).index_copy_(1, self.slots, v)
        elif self.intercept:
            v = torch.cat([v[:, :-outputs].unflatten(1, (outputs, -1)), v[:, -outputs:, None]], 2)
        return self.design.matvec(v.reshape(len(v) * outputs, width)).view(len(v), outputs, n)

    def adjoint(self, r: Tensor) -> Tensor:
        """The transpose of `forward`."""
        product = self.design.rmatvec(r.flatten(0, 1))
        if self.response.outputs > 1:
            product = self.coordinates(product.unflatten(0, r.shape[:2]))
        return self.total(product)


class LinearPoint(Point):
    objective: LinearLoss

    def __init__(self, objective: LinearLoss, x: Tensor, eta: Tensor | None = None) -> None:
        super().__init__(objective, x)
        self.response = objective.response
        if eta is None:
            count_evaluations()
            eta = self.response.complete(objective.forward(x[None])[0])
        self.eta = eta

    @cached_property
    def value(self) -> float:
        response, ridge = self.response, self.objective.ridge
        value = self.objective.total(response.family.value(self.eta, response.y, response.weights))
        return float(value if ridge is None else value.add((ridge * self.x) @ self.x, alpha=0.5))

    @cached_property
    def gradient(self) -> Tensor:
        response = self.response
        slope = response.family.gradient(self.eta, response.y, response.weights)
        return self._ridged(self.objective.adjoint(slope[None])[0], self.x)

    def partial(self, indices: Tensor) -> Tensor:
        if "gradient" in vars(self):
            return self.gradient[indices]
        response, part = self.response, self.objective.restrict(indices)
        slope = response.family.gradient(self.eta, response.y, response.weights)
        gradient = part.adjoint(slope[None])[0]
        return gradient if part.ridge is None else gradient.addcmul(part.ridge, self.x[indices])

    @cached_property
    def eta_hessian(self) -> Curvature:
        """The Hessian in the predictor."""
        return self.response.family.hessian(self.eta, self.response.y, self.response.weights)

    @cached_property
    def diagonal(self) -> Tensor:
        objective = self.objective
        if objective.quadratic:
            return self.rough_diagonal
        squares = torch.stack([objective.design.sums(w)[1] for w in self.eta_hessian.diagonal])
        return self._ridged(objective.total(objective.coordinates(squares[None])[0]))

    @cached_property
    def rough_diagonal(self) -> Tensor:
        objective = self.objective
        mean = objective.total(self.eta_hessian.diagonal.expand_as(self.eta).sum(1))
        if self.response.outputs > 1:
            mean = mean[objective.locate(None)[0]]
        return self._ridged(objective.spread * mean)

    def _hvp(self, v: Tensor) -> Tensor:
        return self._ridged(
            self.objective.adjoint(self.eta_hessian.apply(self.objective.forward(v))), v
        )

    def curvature(self, v: Tensor) -> Tensor:
        u, ridge = self.objective.forward(v[None]), self.objective.ridge
        curvature = self.objective.total((u * self.eta_hessian.apply(u)).sum())
        return curvature if ridge is None else curvature + (ridge * v) @ v

    def hessian(self, rows: Tensor | None = None, cols: Tensor | None = None) -> Tensor:
        objective = self.objective
        if objective.scalar and (rows is None or cols is not None):
            block = objective.design.gram(self.eta_hessian.weights[0], rows, cols)
        elif objective.scalar and rows is not None and objective.design.holds(len(rows)):
            design = objective.design
            block = design.rmatvec(design.columns(rows) * self.eta_hessian.weights)
        elif rows is not None and cols is None:
            return super().hessian(rows)
        else:
            block = self._coupled_block(rows, cols)
        block, ridge = objective.total(block), objective.ridge
        if ridge is not None and rows is cols:
            block.diagonal().add_(pick(ridge, rows))
        elif ridge is not None:
            every = torch.arange(objective.size, device=objective.device)
            block.addcmul_(pick(every, rows)[:, None] == pick(every, cols), pick(ridge, cols))
        return block

    def _coupled_block(self, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        design, eta_hessian = self.objective.design, self.eta_hessian
        (row_outputs, left), (col_outputs, right) = map(self.objective.locate, (rows, cols))
        check_fits(len(left), len(right), design.device, "a block of the Hessian")
        if self.objective.quadratic:
            (left, i), (right, j) = (side.unique(return_inverse=True) for side in (left, right))
            gram = design.gram(eta_hessian.weights[0], left, right)
            return gram[i][:, j] * (row_outputs[:, None] == col_outputs)
        first = design.columns(left), row_outputs
        second = first if rows is cols else (design.columns(right), col_outputs)
        return eta_hessian.block(first, second)

    @cached_property
    def sketch(self) -> Tensor | None:
        """An estimate of the whole Hessian, if that is far cheaper than a large block of it."""
        if not (self.objective.scalar and self.objective.quadratic):
            return None
        gram = self.objective.design.sketch(self.eta_hessian.weights[0])
        if gram is None:
            return None
        # The sample may miss a rare column, and a little damping hides its rounding.
        diagonal = self.diagonal.maximum(self._ridged(gram.diagonal())) * (1 + 1e-4)
        return gram.diagonal_scatter(diagonal)

    def extended(self, whole: Objective, indices: Tensor) -> Point:
        if not isinstance(whole, LinearLoss):
            return super().extended(whole, indices)
        x = self.x.new_zeros(whole.size).index_copy_(0, indices, self.x)
        point = LinearPoint(whole, x, self.eta)
        if "value" in vars(self):
            point.value = self.value
        return point

    @cached_property
    def nonsmooth(self) -> bool:
        """Whether many rows lie where their loss is linear, as under a Huber or a pinball loss."""
        objective, response = self.objective, self.response
        if objective.quadratic or response.family.saturates or not response.family.elementwise:
            return False
        flat = (self.eta_hessian.weights == 0) * response.weights
        return (
            float(objective.total(flat.expand_as(self.eta).sum()))
            > MAX_FLAT_FRACTION * response.outputs
        )

    @cached_property
    def smoothed(self) -> LinearPoint:
        if not self.nonsmooth:
            return self
        other = copy.copy(self)
        other.eta_hessian = self.response.secant_curvature(self.eta, self.objective.total)
        for name in ("diagonal", "rough_diagonal"):
            vars(other).pop(name, None)
        return other

    def _ridged(self, term: Tensor, v: Tensor | None = None) -> Tensor:
        ridge = self.objective.ridge
        if ridge is None:
            return term
        return term + ridge if v is None else term.addcmul(ridge, v)
