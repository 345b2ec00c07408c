"""Many small supports fitted at once, for the price of a few tensor operations."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter

if TYPE_CHECKING:
    from .linear import LinearLoss

NEWTON_STEPS = 12
SETTLED = 0.02  # a full Newton step that gains less than this share of the loss is the last


class Fits(NamedTuple):
    """Supports of one size, each with its coefficients and its loss."""

    supports: Tensor  # (batch, k)
    x: Tensor  # (batch, k)
    losses: Tensor  # (batch,)

    def take(self, chosen: Tensor) -> Fits:
        return Fits(*(part.index_select(0, chosen) for part in self))


class Batch:
    """A one-output linear loss on the columns `indices`. Supports are positions among these."""

    def __init__(self, objective: LinearLoss, indices: Tensor) -> None:
        self.objective, self.total = objective, objective.total
        self.response = objective.response
        self.columns = objective.design.columns(indices)
        ridge = objective.ridge
        self.ridge = self.columns.new_zeros(len(indices)) if ridge is None else ridge[indices]
        self.spread = objective.spread[indices]
        self.squares = None if objective.quadratic else self.columns.square()

    def refit(self, supports: Tensor, x: Tensor, keep: int) -> Fits:
        """The best `keep` of these supports, in order, by Newton's method from x.

        Each support has its own step length. The worse half drops out after each step.
        """
        family, y, w = self.response.family, self.response.y, self.response.weights
        columns, ridge = self.columns[supports], self.ridge[supports]
        eta, losses = self._evaluate(columns, ridge, x)
        steps = torch.ones_like(losses)
        for _ in range(1 if self.objective.quadratic else NEWTON_STEPS):
            gradient = self.total(family.gradient(eta, y, w) @ columns.mT)[:, 0].addcmul_(ridge, x)
            _, factors = self._factor(columns, ridge, eta)
            direction = torch.cholesky_solve(gradient[..., None], factors)[..., 0]
            trial = x.addcmul(steps[:, None], direction, value=-1)
            trial_eta, trial_losses = self._evaluate(columns, ridge, trial)
            change, lower = losses - trial_losses, trial_losses < losses
            x, eta = trial.where(lower[:, None], x), trial_eta.where(lower[:, None, None], eta)
            losses = trial_losses.where(lower, losses)
            busy = (steps < 1) | ~(change.abs() <= SETTLED * (losses - (self.objective.floor or 0)))
            steps = torch.where(lower, 3 * steps, steps / 4).clamp_(max=1)
            if len(losses) > keep:
                best = losses.float().argsort(stable=True)[: max(keep, len(losses) // 2)]
                parts = (supports, columns, ridge, x, eta, losses, steps, busy)
                supports, columns, ridge, x, eta, losses, steps, busy = (
                    part.index_select(0, best) for part in parts
                )
            if not busy.any():
                break
        return Fits(supports, x, losses).take(losses.float().argsort(stable=True)[:keep])

    def inverse_hessians(self, fits: Fits) -> Tensor:
        """(batch, k, k)."""
        return torch.cholesky_inverse(self._local(fits)[2])

    def slopes(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """For each fit and outside column: the gradient, and the curvature left after a refit."""
        family, y, w = self.response.family, self.response.y, self.response.weights
        eta, weighted, factors = self._local(fits)
        gradient = self.total(family.gradient(eta, y, w)[:, 0] @ self.columns.T)
        curvature = (family.curvature(eta, y) * w).expand_as(eta)[:, 0]
        if self.squares is None:
            diagonal = self.spread * self.total(curvature.sum(1, keepdim=True)) + self.ridge
        else:
            diagonal = self.total(curvature @ self.squares.T) + self.ridge
        whitened = torch.linalg.solve_triangular(factors, weighted, upper=False)
        shadow = self.total(whitened.flatten(0, 1) @ self.columns.T).unflatten(0, fits.x.shape)
        left = diagonal - shadow.square_().sum(1)
        left.masked_fill_(~(left > 1e3 * jitter(left.dtype) * diagonal), torch.inf)
        return gradient.scatter_(1, fits.supports, 0), left

    def _predict(self, columns: Tensor, x: Tensor) -> Tensor:
        return self.response.complete(x[:, None] @ columns)

    def _evaluate(self, columns: Tensor, ridge: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        response, eta = self.response, self._predict(columns, x)
        losses = self.total(response.family.value(eta, response.y, response.weights))
        losses = losses.add(torch.linalg.vecdot(ridge * x, x), alpha=0.5)
        return eta, losses.nan_to_num_(torch.inf, torch.inf, torch.inf)

    def _factor(self, columns: Tensor, ridge: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The columns weighted by the curvature, and the Cholesky factors of the Hessians."""
        response = self.response
        weighted = columns * (response.family.curvature(eta, response.y).abs() * response.weights)
        H = self.total(weighted @ columns.mT)
        H.diagonal(dim1=1, dim2=2).add_(ridge)
        return weighted, torch.linalg.cholesky_ex(damped(H, jitter(H.dtype)))[0]

    def _local(self, fits: Fits) -> tuple[Tensor, Tensor, Tensor]:
        columns = self.columns[fits.supports]
        eta = self._predict(columns, fits.x)
        return eta, *self._factor(columns, self.ridge[fits.supports], eta)
