"""Newton's method on many supports of a linear model at once."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.box import times
from torchsparse_opt.objectives.batch import ENTRY, OPERATION, Batch, Expansion, Fits, padded
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.runtime.evaluations import count_evaluations

from .family import Columns, Curvature, rows_of

if TYPE_CHECKING:
    from .linear import LinearPoint

# Each step tries several points a·x + b·(Newton's target) at once, in place of a line search. The
# first also tries a smaller model: after a removal, a nearly separating fit is far too confident.
FIRST_TRIALS = ((1.0, 0.0), (0.0, 1.0), (0.75, 0.25), (0.0, 0.5))
LATER_TRIALS = ((-1.0, 2.0), (0.0, 1.0), (0.75, 0.25))
NEWTON_STEPS = 3
OPTIONS = 80
REWEIGHTED_STEPS = 16  # where the loss has kinks, and convergence is only linear
LOSS = 12 * ENTRY  # the work of one row's loss


class LinearBatch(Batch):
    """A fixed number of steps, with no host sync. After each, half of the options drop out."""

    overhead = 500 * OPERATION

    def options(self, size: int) -> int:
        return max(2, min(6, OPTIONS * self.response.outputs // max(1, size)))

    def __init__(self, point: LinearPoint, indices: Tensor, region: Region | None) -> None:
        super().__init__(point, indices, region)
        objective = point.objective
        self.response, self.total, self.eta = objective.response, objective.total, point.eta
        self.kinked = point.kinked
        self.steps = REWEIGHTED_STEPS if self.kinked else NEWTON_STEPS
        self.rows = (objective.rows or 1) * (1 if self.response.family.elementwise else 2)
        outputs, features = objective.locate(indices)
        features, column = features.unique(return_inverse=True)
        self.X = F.pad(objective.design.columns(features), (0, 0, 0, 1))  # a blank for the padding
        self.column, self.output = F.pad(column, (0, 1), value=len(features)), padded(outputs)
        self.slot = self.output * len(self.X) + self.column
        ridge = objective.ridge
        self.ridge = torch.zeros_like(self.x) if ridge is None else padded(ridge[indices])
        self.trials = self.x.new_tensor(FIRST_TRIALS), self.x.new_tensor(LATER_TRIALS)
        self.work += 20 * OPERATION + 3 * ENTRY * len(features) * self.rows

    def start(self, inside: Tensor) -> Fits:
        return Fits(inside, self.x[inside], self.x.new_full((1,), self.point.value), self.eta[None])

    def refit(self, inside: Tensor, near: Fits) -> tuple[Fits, Tensor]:
        batch, options, size = inside.shape
        count_evaluations(batch * options)
        x = self.spread(near).gather(1, inside.flatten(1)).view(batch * options, size)
        losses = x.new_full((len(x),), math.inf)
        fits = Fits(inside.flatten(0, 1), x, losses, near.cache.repeat_interleave(options, 0))
        places = torch.arange(len(x), device=x.device)
        reach = torch.ones_like(losses)
        steps = self.steps if options == 1 or self.kinked else 1 + math.ceil(math.log2(options))
        for step in range(steps):
            fits, reach = self._step(fits, reach, first=not step)
            if (left := len(places) // batch) > 1 and steps - step <= 4:
                keep = 1 if step == steps - 1 else -(-left // 2)
                best = fits.losses.view(batch, left).argsort(dim=1, stable=True)[:, :keep]
                best = (
                    best + torch.arange(0, len(places), left, device=x.device)[:, None]
                ).flatten()
                fits, places, reach = fits.take(best), places[best], reach[best]
        return fits, places % options

    def expand(self, fits: Fits) -> Expansion:
        response, (batch, size) = self.response, fits.x.shape
        curvature, (columns, outputs) = self._curvature(fits.cache), self._columns(fits.inside)
        slope = response.family.gradient(fits.cache, response.y, response.weights)
        gradient = self._by_position(slope, self.X).addcmul_(self.ridge, self.spread(fits))
        if self._shares_columns(size):
            every = torch.arange(self.padding + 1, device=outputs.device).expand(batch, -1)
            rows = self._block_by_grams(curvature, fits.inside, every)
        else:
            directions = columns.transpose(0, 1)[:, :, None]
            if response.outputs > 1:
                directions = directions * self._indicators(outputs).transpose(0, 1)[..., None]
            rows = (
                self._by_position(curvature.apply(directions), self.X).transpose(0, 1).contiguous()
            )
        rows.scatter_add_(2, fits.inside[..., None], self.ridge[fits.inside, None])
        diagonal = self._by_position(curvature.diagonal.expand_as(slope), self._squares)
        block = rows.gather(2, fits.inside[:, None].expand(-1, size, -1))
        self.work += (
            90 * OPERATION + ENTRY * self.rows * len(self.X) + batch * self.expand_work(size)
        )
        return Expansion(self._factored(block), rows, gradient, self._damped(diagonal + self.ridge))

    def factor(self, inside: Tensor, near: Fits) -> Tensor:
        self.work += 20 * OPERATION + len(inside) * self.refit_work(inside.shape[1]) / self.steps
        columns, curvature = self._columns(inside), self._curvature(near.cache)
        return self._factored(self._hessian(curvature, columns, inside))

    def refit_work(self, size: int) -> float:
        per_row = size * (size + 4 * ENTRY) + 5 * LOSS * self.response.outputs
        return self.steps * (OPERATION / 2 + self.rows * per_row)

    def expand_work(self, size: int) -> float:
        products = (size + 2) * self.response.outputs * self.rows * (len(self.X) + 4 * ENTRY)
        return products + size * self.padding * (2 * size + 8 * ENTRY)

    def _step(self, fits: Fits, reach: Tensor, first: bool) -> tuple[Fits, Tensor]:
        """One Newton step. The first uses the expansion at the fit from which the support came."""
        family, y, w = self.response.family, self.response.y, self.response.weights
        inside, x, losses, eta = fits
        self.work += 100 * OPERATION + len(x) * self.refit_work(x.shape[1]) / self.steps
        columns, ridge = self._columns(inside), self.ridge[inside]
        curvature, slope = self._curvature(eta, reweighted=True), family.gradient(eta, y, w)
        if first:
            slope = slope + curvature.apply(self._predict(columns, x[:, None])[:, 0] - eta)
        if self.response.outputs > 1:
            slope = rows_of(slope, columns[1])
            gradient = torch.linalg.vecdot(slope, columns[0])
        else:
            gradient = (slope @ columns[0].mT)[:, 0]
        H = self._hessian(curvature, columns, inside)
        factor = self._factored(H)
        b = times(H, x) - self.total(gradient).addcmul_(ridge, x)
        target = x.lerp(self._solve(H, factor, b, inside), reach[:, None])
        trials = self.trials[not first] @ torch.stack([x, target.nan_to_num_(0, 0, 0)], 1)
        if self.bounds is not None:
            trials = trials.clamp(*(side[inside][:, None] for side in self.bounds))
        etas = self._predict(columns, trials)
        values = self.total(family.value(etas, y, w))
        values = values.add(torch.linalg.vecdot(trials * ridge[:, None], trials), alpha=0.5)
        least, best = values.nan_to_num_(math.inf, math.inf, math.inf).min(1)
        each, lower = torch.arange(len(x), device=x.device), least < losses
        x = trials[each, best].where(lower[:, None], x)
        eta = etas[each, best].where(lower[:, None, None], eta)
        reach = torch.where(lower, 4 * reach, reach / 16).clamp_(max=1)
        return Fits(inside, x, least.minimum(losses), eta), reach

    def _columns(self, inside: Tensor) -> Columns:
        columns = self.X.index_select(0, self.column[inside.flatten()])
        return columns.view(*inside.shape, self.X.shape[1]), self.output[inside]

    def _predict(self, columns: Columns, x: Tensor) -> Tensor:
        """From coefficients (batch, trials, s) to predictors (batch, trials, outputs, n)."""
        shape = (*x.shape[:2], self.response.outputs, self.X.shape[1])
        if self.response.outputs > 1:
            x = (x[:, :, None] * self._indicators(columns[1]).mT[:, None]).flatten(1, 2)
        return self.response.complete((x @ columns[0]).view(shape))

    def _indicators(self, outputs: Tensor) -> Tensor:
        return outputs[..., None] == torch.arange(self.response.outputs, device=outputs.device)

    def _by_position(self, values: Tensor, X: Tensor) -> Tensor:
        """The products of `values` (..., outputs, n) with each coordinate's row of X: (..., m)."""
        products = self.total(values @ X.T).flatten(-2)
        return products.gather(-1, self.slot.expand(*products.shape[:-1], -1))

    def _curvature(self, eta: Tensor, reweighted: bool = False) -> Curvature:
        response = self.response
        if self.kinked:
            return response.secant_curvature(eta, self.total, reweighted)
        curvature = response.family.hessian(eta, response.y, response.weights)
        if response.family.elementwise and not response.family.convex:
            return Curvature(curvature.weights.abs())
        return curvature

    def _hessian(self, curvature: Curvature, columns: Columns, inside: Tensor) -> Tensor:
        if self._shares_columns(inside.shape[1]):
            H = self._block_by_grams(curvature, inside, inside)
        else:
            H = self.total(curvature.block(columns, columns))
        H.diagonal(dim1=1, dim2=2).add_(self.ridge[inside])
        return H

    def _shares_columns(self, size: int) -> bool:
        """Whether a Gram matrix of all the columns for each output is the cheaper way."""
        return self.response.outputs > 1 and self.response.outputs * len(self.X) ** 2 < size**2

    def _block_by_grams(self, curvature: Curvature, left: Tensor, right: Tensor) -> Tensor:
        grams = ((curvature.weights[:, :, None] * self.X) @ self.X.T).flatten(1, 2)
        block = grams.take_along_dim(self.slot[left, None], 1)
        block = block.gather(2, self.column[right][:, None].expand(-1, left.shape[1], -1))
        block *= self.output[left, None] == self.output[right][:, None]
        coupled = curvature.coupling(*self._columns(left))
        other = coupled if right is left else curvature.coupling(*self._columns(right))
        return self.total(block.baddbmm_(coupled, other.mT, alpha=-1))

    def _factored(self, H: Tensor) -> Tensor:
        """H is damped in place."""
        diagonal = H.diagonal(dim1=1, dim2=2)
        diagonal.copy_(self._damped(diagonal))
        return torch.linalg.cholesky_ex(H)[0]

    def _damped(self, diagonal: Tensor) -> Tensor:
        return torch.where(diagonal > 0, diagonal * (1 + self.damping), 1.0)

    @cached_property
    def _squares(self) -> Tensor:
        return self.X.square()
