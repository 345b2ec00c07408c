"""A GLM with many outputs, evaluated a few rows at a time and at the precision of its data."""

from collections.abc import Callable, Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.designs.dense import Dense
from torchsparse_opt.designs.standardized import Standardized
from torchsparse_opt.objectives.base import Objective

from .base import GLM

TILE = 2**21  # entries of a tile of X, and of its predictors


class Tiled:
    """Unlike a `Point`, it never holds an (outputs, n) array. Vectors are in search coordinates."""

    def __init__(self, objective: GLM) -> None:
        self.objective, self.family = objective, objective.response.family
        self.dtype = torch.promote_types(objective.dtype, torch.float32)
        self.outputs, self.p = objective.response.outputs, objective.shape[-1]
        ridge = objective.ridge
        self.ridge = objective.spread.new_zeros(()) if ridge is None else ridge

    @staticmethod
    def serves(objective: Objective) -> bool:
        dense = isinstance(objective, GLM) and isinstance(objective.raw, Dense)
        return dense and isinstance(objective, GLM) and objective.family.by_rows

    def on(self, indices: Tensor) -> Callable[[Tensor], tuple[float, Tensor]]:
        """The value and gradient as a function of x[indices], with all else at zero."""

        def evaluate(values: Tensor) -> tuple[float, Tensor]:
            x = values.new_zeros(self.objective.size).index_copy_(0, indices, values)
            value, slope = x.new_zeros(()), self._zeros()
            for X, eta, y, w in self._tiles(x):
                value += self.family.value(eta, y, w)
                slope.addmm_(_flushed(self.family.gradient(eta, y, w)), X)
            value = self.objective.total(value) + (self.ridge * x) @ x / 2
            return float(value), (self._flat(slope) + self.ridge * x)[indices]

        return evaluate

    def derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gradient; each coefficient's curvature when its intercept moves with it; and a
        smooth, positive estimate of the Hessian's diagonal."""
        slope, first, second = self._zeros(), self._zeros(), self._zeros()
        mass = slope.new_zeros(self.outputs, 1)
        for X, eta, y, w in self._tiles(x):
            slope.addmm_(_flushed(self.family.gradient(eta, y, w)), X)
            eta_hessian = _flushed(self.family.hessian(eta, y, w).diagonal).expand_as(eta)
            mass += eta_hessian.sum(1, keepdim=True)
            first.addmm_(eta_hessian, X)
            second.addmm_(eta_hessian, X.square())
        mass = self.objective.total(mass)
        mass = mass + 1e-3 * mass.mean() + torch.finfo(mass.dtype).eps ** 2
        curvature = self._flat(second)
        if self.objective.intercept:
            curvature -= self._flat(first).square_() / self._flat(mass.expand_as(first), False)
        metric = self._flat(mass.expand_as(first), False) * self.objective.spread + self.ridge
        gradient = self._flat(slope) + self.ridge * x
        return gradient, curvature.clamp_(min=0) + self.ridge, metric + (metric == 0)

    def _tiles(self, x: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
        """For each run of rows: the design, the predictors, the targets and the weights."""
        response, n_coef = self.objective.response, self.outputs * self.p
        parts = x[:n_coef].view(self.outputs, -1), x[n_coef:].view(self.outputs, -1)
        W = torch.cat(parts, 1).to(self.dtype)
        n, height = self.objective.design.shape[0], max(1, TILE // max(W.shape))
        for start in range(0, n, height):
            rows = slice(start, start + height)
            X = self._rows(rows)
            eta = W @ X.T
            if response.offset is not None:
                eta += response.offset[:, rows]
            if response.present is not None:
                eta *= response.present[rows]
            w = response.weights.expand(n)[rows]
            yield X, eta, response.y[:, rows].to(self.dtype), w.to(self.dtype)

    def _rows(self, rows: slice) -> Tensor:
        design = self.objective.design
        if isinstance(design, Dense):
            return design.X[rows].to(self.dtype)
        assert isinstance(design, Standardized) and isinstance(design.raw, Dense)
        X = (design.raw.X[rows] - design.center.to(self.dtype)).mul_(design.factor.to(self.dtype))
        return F.pad(X, (0, int(design.ones)), value=1.0)

    def _zeros(self) -> Tensor:
        shape = self.outputs, self.objective.design.shape[1]
        return torch.zeros(shape, dtype=self.dtype, device=self.objective.device)

    def _flat(self, matrix: Tensor, partial: bool = True) -> Tensor:
        """From (outputs, columns) to search coordinates, summed over processes if `partial`."""
        flat = torch.cat([matrix[:, : self.p].flatten(), matrix[:, self.p :].flatten()])
        flat = flat.to(self.ridge.dtype)
        return self.objective.total(flat) if partial else flat


def _flushed(x: Tensor) -> Tensor:
    """Zero for the vanishing probabilities of a confident model: subnormals slow a CPU tenfold."""
    return F.hardshrink(x, 1e-30)
