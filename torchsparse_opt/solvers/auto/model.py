"""The quadratic model of the loss on a working set, and its fits in closed form."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter, positive_definite
from torchsparse_opt.objectives import Point

from . import effort
from .budget import Budget
from .effort import Meter
from .fit import Fit
from .schur import DEPENDENT, Schur, group_gains


class Model:
    """The second-order expansion c − bᵀx + ½xᵀHx at a point whose support lies in `indices`."""

    def __init__(
        self, point: Point, H: Tensor, budget: Budget, resolution: float, meter: Meter
    ) -> None:
        assert budget.indices is not None
        self.budget, self.indices, self.meter = budget, budget.indices, meter
        # Fixed coordinates count from where they stand, or a huge intercept would drown all gains.
        x = point.x[self.indices]
        self.origin = x * budget.entries(budget.fixed)
        self.x, self.gradient = x - self.origin, point.partial(self.indices)
        self.value, self.resolution = point.value, resolution
        self.convex = True  # until a factorization fails
        self._expand(damped(H.nan_to_num(0, 0, 0), jitter(H.dtype)))

    @cached_property
    def start(self) -> ModelFit:
        """The fit on the point's own support."""
        return self.fit(self.budget.units(self.x != 0))

    def fit(self, mask: Tensor) -> ModelFit:
        """The minimiser on these units, less any coordinate that repeats those before it."""
        budget = self.budget
        inside = budget.entries(mask).nonzero()[:, 0]
        self.meter.work += effort.factorization(len(inside))
        rows = self.H.index_select(0, inside)
        block = rows.gather(1, inside.expand(rows.shape[0], -1))
        factor, failed = torch.linalg.cholesky_ex(block)
        repeated = factor.diagonal() < self.least_pivot.index_select(0, inside)
        if failed:
            self.convex = False
            self._expand(positive_definite(self.H))
            return self.fit(mask)
        if budget.unit is None and repeated.any():
            return self.fit(mask.index_fill(0, inside[repeated], False))
        return ModelFit(self, mask, rows, Schur(factor, inside))

    def _expand(self, H: Tensor) -> None:
        self.H, self.diagonal = H, H.diagonal().contiguous()
        self.b = H @ self.x - self.gradient
        self.constant = self.value + float(self.x @ (self.b - self.gradient)) / 2
        self.least_pivot = (DEPENDENT * jitter(H.dtype) * self.diagonal).abs().sqrt()
        if self.budget.unit is None:
            self.least_pivot.masked_fill_(self.budget.fixed, 0)


class ModelFit(Fit):
    def __init__(self, model: Model, mask: Tensor, rows: Tensor, schur: Schur) -> None:
        self.model, self.mask, self.rows, self.schur = model, mask, rows, schur
        self.budget = model.budget
        b = model.b.index_select(0, schur.inside)[:, None]
        self.whitened = torch.linalg.solve_triangular(schur.factor, b, upper=False)[:, 0]
        drop = float(self.whitened @ self.whitened) / 2
        self.loss = model.constant - drop
        self.resolution = max(model.resolution, 64 * torch.finfo(b.dtype).eps * drop)
        if self.budget.unit is None:
            self.size = rows.shape[0]

    @cached_property
    def x(self) -> Tensor:
        """The values of the coordinates inside, from the model's origin."""
        return self.whitened @ self.schur.root

    def moved(self, mask: Tensor) -> ModelFit:
        return self.model.fit(mask)

    @cached_property
    def costs(self) -> Tensor:
        return self.schur.costs(self.x, self.budget)

    @cached_property
    def gains(self) -> Tensor:
        if self.budget.unit is None:
            return self.pull.square() / (2 * self.remainder)
        gains = group_gains(self.model.H, self.shadow, self.pull, self.budget)
        return gains.masked_fill_(self.mask, 0)

    @cached_property
    def pull(self) -> Tensor:
        """Minus the gradient."""
        return torch.addmv(self.model.b, self.rows.T, self.x, alpha=-1)

    @cached_property
    def shadow(self) -> Tensor:
        self.model.meter.work += effort.table(*self.rows.shape)
        return self.schur.root @ self.rows

    @cached_property
    def remainder(self) -> Tensor:
        return self.schur.remainder(self.model.diagonal, self.shadow)

    def best_swaps(self) -> tuple[Tensor, Tensor]:
        """For each coordinate inside, its best replacement and the gain of that swap."""
        self.model.meter.work += effort.table(*self.rows.shape)
        budget, inside = self.budget, self.schur.inside
        remainder = self.remainder.nan_to_num(posinf=0) + self.model.least_pivot.square()
        remainder.masked_fill_(self.mask, torch.inf)
        table, held = self.schur.swaps(self.x, self.shadow, self.pull, remainder)
        if budget.labels is not None:
            table.mul_(budget.labels[inside, None] == budget.labels)
        best, entering = table.max(1)
        return entering, ((best - held) / 2).masked_fill_(budget.fixed[inside], -torch.inf)
