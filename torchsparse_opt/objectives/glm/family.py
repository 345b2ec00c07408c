"""A loss as a function of the linear predictor."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_finite
from torchsparse_opt.runtime.modes import wide_dtype

# Coefficients, as their columns of X (..., m, n) and their outputs (..., m).
Columns = tuple[Tensor, Tensor]


class Family(ABC):
    """The loss of one prediction. A subclass writes `loss`; autograd can do the rest.

    The predictor `eta` is (..., outputs, n) and the targets `y` are (outputs, n). The row weights
    `w` sum to 1; they are (n,), or one element if all are equal. A family whose loss couples
    outputs or rows overrides `value`, `gradient` and `hessian`.
    """

    quadratic = False  # the curvature is constant
    convex = False  # the loss is known to be convex in eta, which saves some checks
    elementwise = True  # each entry of eta has a loss of its own
    by_rows = True  # the loss is a sum over rows, which may then be split among processes
    separable = False  # without a ridge, the loss may tend to zero and never reach it
    saturates = False  # the loss of some rows may keep falling as their predictors go to infinity
    smooth = True  # the slope is continuous
    relative = False  # only the differences between a row's outputs matter
    degree: int | None = None  # d, if the loss is of eta − y alone, and homogeneous of degree d

    @abstractmethod
    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        """The loss of each entry."""

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        """The first derivative of `loss`."""
        with torch.enable_grad():
            eta = eta.detach().requires_grad_()
            return torch.autograd.grad(self.loss(eta, y).sum(), eta)[0]

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        """The second derivative of `loss`; one element if it is constant."""
        with torch.enable_grad():
            eta = eta.detach().requires_grad_()
            (slope,) = torch.autograd.grad(self.loss(eta, y).sum(), eta, create_graph=True)
            if not slope.requires_grad:
                return torch.zeros_like(eta)
            return torch.autograd.grad(slope.sum(), eta, materialize_grads=True)[0]

    def mean(self, eta: Tensor) -> Tensor:
        """The prediction on the response's scale."""
        return eta

    def link(self, mean: Tensor) -> Tensor:
        """The inverse of `mean`. It only chooses where the intercept starts."""
        return torch.zeros_like(mean)

    def least(self, y: Tensor) -> Tensor | None:
        """The lowest loss that each target allows, if that is known."""
        return None

    def targets(self, y: Any, device: torch.device) -> tuple[Tensor, list[Any] | None]:
        """The user's y as a checked (n,) or (n, outputs) tensor, and the classes if any."""
        return as_finite(y, "y", wide_dtype(device), device), None

    def separates(self, eta: Tensor, y: Tensor) -> Tensor:
        """For a `separable` family, the entries whose loss falls as eta is scaled up."""
        return torch.zeros_like(eta, dtype=torch.bool)

    def value(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """The weighted sum over the rows and outputs: (...)."""
        return (self.loss(eta, y) * w).sum((-2, -1))

    def gradient(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        """The gradient of `value` in eta."""
        return self.slope(eta, y) * w

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        """The Hessian of `value` in eta, or one for each of a batch of them."""
        weights = self.curvature(eta, y) * w
        shared = self.quadratic and weights.ndim < 2  # by the outputs, and by the batch
        return Curvature(weights if shared else weights.expand_as(eta))


class Curvature:
    """A Hessian in the predictor, diag(weights) − BᵀB. B is zero unless a subclass couples."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = torch.atleast_2d(weights)  # broadcasts to the shape of eta

    @property
    def diagonal(self) -> Tensor:
        """The diagonal, or an upper bound on it."""
        return self.weights

    def apply(self, u: Tensor) -> Tensor:
        """The Hessian times each u (count, ..., outputs, n)."""
        return self.weights * u

    def coupling(self, columns: Tensor, outputs: Tensor) -> Tensor:
        """B times each of `columns` (..., m, n), placed in the output that `outputs` names."""
        return columns[..., :0]

    def block(self, left: Columns, right: Columns) -> Tensor:
        """The Hessian between two sets of coefficients: (..., left, right).

        With several outputs, `weights` must have a row for each.
        """
        (columns, outputs), (others, other_outputs) = left, right
        weights = self.weights
        if weights.shape[-2] > 1:
            weights = rows_of(weights, outputs)
        block = (weights * columns) @ others.mT
        if weights is not self.weights:
            block *= outputs[..., None] == other_outputs[..., None, :]
        coupled = self.coupling(*left)
        if not coupled.shape[-1]:
            return block
        return block.sub_(coupled @ (coupled if right is left else self.coupling(*right)).mT)


def rows_of(values: Tensor, outputs: Tensor) -> Tensor:
    """From (..., outputs, n), the row that each of `outputs` (..., m) names: (..., m, n)."""
    if values.ndim == 2:
        return values[outputs]
    return values[torch.arange(len(values), device=values.device)[:, None], outputs]
