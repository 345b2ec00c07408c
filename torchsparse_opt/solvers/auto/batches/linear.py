"""Newton's method on many supports of a linear model at once."""

from __future__ import annotations

import math
from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.box import scaled_into_ball, solve_in_ball, times
from torchsparse_opt.objectives.glm.family import Columns, Curvature, rows_of
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.runtime.evaluations import count_evaluations
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS, ROW_LOSS_FLOPS

from .base import Batch, Expansion, Fits, padded
from .work import STEP_FLOPS, LinearWork

# Each step tries several points a·x + b·(Newton's target) at once, in place of a line search. The
# first also tries a smaller model: after a removal, a nearly separating fit is far too confident.
FIRST_TRIALS = ((1.0, 0.0), (0.0, 1.0), (0.75, 0.25), (0.0, 0.5))
LATER_TRIALS = ((-1.0, 2.0), (0.0, 1.0), (0.75, 0.25))
LINE_TRIALS = (2.0, 8.0)  # multiples of the Newton step along one column
CANDIDATE_UNITS = 80  # the total size, in units, of the two to six candidates for one move
# The most FLOPs for the candidates' first steps: with so many rows, the scores are reliable.
MAX_CANDIDATE_FLOPS = 2e8
MAX_CPU_PRODUCTS = 2**19  # products formed at a time on a CPU; more would need fresh memory pages


class LinearBatch(Batch):
    """Batched refits by a fixed number of Newton steps, with successive halving of candidates.

    Only bounds and a radius make it wait for the device. Refits respect a radius, and scores treat
    it as the equivalent ridge at the batch's own point.
    """

    overhead = 500 * OP_FLOPS

    def options(self, size: int) -> int:
        wanted = max(2, min(6, CANDIDATE_UNITS * self.response.outputs // max(1, size)))
        return max(1, min(wanted, int(MAX_CANDIDATE_FLOPS / self.costs.step(size))))

    def __init__(self, point: LinearPoint, indices: Tensor, region: Region | None) -> None:
        super().__init__(point, indices, region)
        objective = point.objective
        self.response, self.total, self.eta = objective.response, objective.total, point.eta
        self.nonsmooth, self.constant_hessian = (
            point.nonsmooth,
            objective.quadratic and objective.scalar,
        )
        outputs, features = objective.locate(indices)
        column = torch.arange(len(indices), device=indices.device)
        if self.response.outputs > 1:
            features, column = features.unique(return_inverse=True)
        self.X = F.pad(objective.design.columns(features), (0, 0, 0, 1))  # a zero row for padding
        self.column, self.output = F.pad(column, (0, 1), value=len(features)), padded(outputs)
        self.slot = self.output * len(self.X) + self.column
        ridge = objective.ridge
        self.ridge = torch.zeros_like(self.x) if ridge is None else padded(ridge[indices])
        self.radius, self.scoring_ridge = None if region is None else region.radius, self.ridge
        if region is not None and region.radius is not None:
            part = region.restrict(indices)
            self.metric = padded(part.metric)
            self.scoring_ridge = self.ridge + padded(
                part.ridge(self.x[:-1], point.partial(indices), loose=True)
            )
        self.trials = self.x.new_tensor(FIRST_TRIALS), self.x.new_tensor(LATER_TRIALS)
        self.costs = LinearWork.of(point, len(features))
        self.work += self.costs.setup

    def start(self, inside: Tensor) -> Fits:
        return Fits(inside, self.x[inside], self.x.new_full((1,), self.point.value), self.eta[None])

    def refit(self, inside: Tensor, near: Fits) -> tuple[Fits, Tensor]:
        batch, options, size = inside.shape
        x = self.spread(near).gather(1, inside.flatten(1)).view(batch * options, size)
        eta = near.cache.repeat_interleave(options, 0)
        steps = self.costs.steps
        if options > 1 and not self.nonsmooth:
            steps = 1 + math.ceil(math.log2(options))
        last = inside.new_zeros(batch, options, dtype=torch.bool)
        fits, places = self._successive_halving(inside.flatten(0, 1), x, eta, steps, last, 1)
        return fits, places % options

    def best(self, inside: Tensor, near: Fits, keep: int, last: Tensor) -> tuple[Fits, Tensor]:
        x = times((inside[..., None] == near.inside[:, None]).to(near.x), near.x)
        return self._successive_halving(
            inside, x, near.cache, self.costs.rough_steps, last[None], keep
        )

    def slopes(self, fits: Fits) -> tuple[Tensor, Tensor]:
        """The gradient and each position's curvature after a refit, without `expand`'s rows."""
        response, eta = self.response, fits.cache
        curvature = self._scoring_curvature(eta)
        slope = response.family.gradient(eta, response.y, response.weights)
        columns = self._columns(fits.inside)
        factor = self._factored(self._hessian(curvature, columns, fits.inside, self.scoring_ridge))
        images = curvature.apply(self._directions(columns)).transpose(0, 1)
        whitened = torch.linalg.solve_triangular(factor, images.flatten(2), upper=False)
        vectors = torch.cat([slope[:, None], whitened.view_as(images)], 1)
        width = MAX_CPU_PRODUCTS // vectors.shape[:-1].numel() + 1 if eta.is_cpu else len(self.X)
        parts = [self._spanned(vectors, X) for X in self.X.split(width)]
        gradient, spanned = (torch.cat(part, -1) for part in zip(*parts, strict=True))
        diagonal = curvature.diagonal.expand_as(slope)[: 1 if response.family.quadratic else None]
        diagonal = self.total(diagonal @ self._squares.T)
        left = (diagonal - spanned).clamp_(min=self.damping * diagonal)
        self.work += STEP_FLOPS + len(eta) * self.costs.scores(fits.x.shape[1])
        return self._at_slots(gradient), self._at_slots(left).add_(self.scoring_ridge)

    def line_ratios(self, fits: Fits, places: Tensor, slopes: Tensor) -> Tensor:
        """The ratio of true to predicted gain for moving each of `places` (batch, c) alone.

        For one output only. The prediction comes from `slopes`. The ratio is large if the rows that
        set the curvature saturate.
        """
        family, y, w = self.response.family, self.response.y, self.response.weights
        eta, columns, ridge = fits.cache, self._columns(places)[0], self.ridge[places]
        weights = self._scoring_curvature(eta).diagonal.expand_as(eta)
        newton = -slopes / (self.total(columns.square() @ weights.mT)[..., 0] + ridge)
        steps = torch.stack([multiple * newton for multiple in LINE_TRIALS])
        etas = eta[:, None].addcmul(steps[..., None, None], columns[:, :, None])
        changes = self.total(family.value(etas, y, w) - family.value(eta, y, w)[:, None])
        changes = changes.addcmul_(steps.square(), ridge, value=0.5).nan_to_num_(0, 0).amin(0)
        self.work += STEP_FLOPS + ROW_LOSS_FLOPS * etas.numel()
        return (2 * changes / (slopes * newton)).nan_to_num_(1, 1).clamp_(min=1)

    def expand(self, fits: Fits) -> Expansion:
        response, (batch, size) = self.response, fits.x.shape
        curvature, columns = self._curvature(fits.cache), self._columns(fits.inside)
        slope = response.family.gradient(fits.cache, response.y, response.weights)
        gradient = self._by_position(slope, self.X).addcmul_(self.ridge, self.spread(fits))
        images = curvature.apply(self._directions(columns)).transpose(0, 1)
        rows = self._by_position(images, self.X)
        rows.scatter_add_(2, fits.inside[..., None], self.scoring_ridge[fits.inside, None])
        diagonal = self._by_position(curvature.diagonal.expand_as(slope), self._squares)
        block = rows.gather(2, fits.inside[:, None].expand(-1, size, -1))
        self.work += STEP_FLOPS + ENTRY_FLOPS * self.X.numel() + batch * self.expand_flops(size)
        diagonal = self._damped(diagonal + self.scoring_ridge)
        return Expansion(self._factored(block), rows, gradient, diagonal)

    def factor(self, inside: Tensor, near: Fits) -> Tensor:
        self.work += 20 * OP_FLOPS + len(inside) * self.costs.step(inside.shape[1])
        columns, curvature = self._columns(inside), self._curvature(near.cache)
        return self._factored(self._hessian(curvature, columns, inside, self.scoring_ridge))

    def coupling(self, inside: Tensor, other: Tensor) -> Tensor:
        """Hessian entries between each support and one variable, for one-output least squares."""
        right = self._columns(other)[0] * self._row_weights
        return self.total(right @ self._columns(inside)[0].mT)[:, 0]

    def hvp(self, inside: Tensor, v: Tensor) -> Tensor:
        """Hessian-vector products for one-output least squares, on few rows cheaper than a Gram."""
        eta = F.embedding_bag(self.column[inside], self.X, mode="sum", per_sample_weights=v)
        image = self._by_position(eta.mul_(self._row_weights)[:, None], self.X)
        return image.scatter_add_(1, inside, self.ridge[inside] * v)

    def hvp_flops(self, size: int) -> float:
        return self.costs.rows * (0.75 * self.padding + size * ENTRY_FLOPS)

    def refit_flops(self, size: int) -> float:
        return self.costs.steps * self.costs.step(size)

    def expand_flops(self, size: int) -> float:
        return self.costs.scores(size) + size * self.padding * (2 * size + 5 * ENTRY_FLOPS)

    def _spanned(self, vectors: Tensor, X: Tensor) -> tuple[Tensor, Tensor]:
        """The products of some columns with the first vector; the sum of squares with the rest."""
        products = self.total(vectors @ X.T)
        return products[:, 0].clone(), products.square_()[:, 1:].sum(1)

    def _successive_halving(
        self, inside: Tensor, x: Tensor, eta: Tensor, steps: int, last: Tensor, keep: int
    ) -> tuple[Fits, Tensor]:
        """Successive halving: each group's `keep` best fits and indices. `last`: (groups, c)."""
        runs = len(last)
        count_evaluations(len(x))
        fits = Fits(inside, x, x.new_full((len(x),), math.inf), eta)
        places, reach = torch.arange(len(x), device=x.device), torch.ones_like(fits.losses)
        for step in range(steps):
            fits, reach = self._step(fits, reach, first=not step)
            if (left := len(places) // runs) > 1 and steps - step <= 4:
                count = keep if step == steps - 1 else max(keep, -(-left // 2))
                losses = fits.losses.masked_fill(last.take(places), math.inf)
                best = losses.view(runs, left).argsort(dim=1, stable=True)[:, :count]
                best = (
                    best + torch.arange(0, len(places), left, device=x.device)[:, None]
                ).flatten()
                fits, places, reach = fits.take(best), places[best], reach[best]
        return fits, places

    def _step(self, fits: Fits, reach: Tensor, first: bool) -> tuple[Fits, Tensor]:
        """One Newton step. The first uses the expansion at the fit from which the support came."""
        family, y, w = self.response.family, self.response.y, self.response.weights
        inside, x, losses, eta = fits
        self.work += STEP_FLOPS + len(x) * self.costs.step(x.shape[1])
        columns, ridge = self._columns(inside), self.ridge[inside]
        curvature, slope = self._curvature(eta, reweighted=True), family.gradient(eta, y, w)
        if first:
            slope = slope + curvature.apply(self._predict(columns, x[:, None])[:, 0] - eta)
        if self.response.outputs > 1:
            slope = rows_of(slope, columns[1])
            gradient = torch.linalg.vecdot(slope, columns[0])
        else:
            gradient = (slope @ columns[0].mT)[:, 0]
        H = self._hessian(curvature, columns, inside, self.ridge)
        b = times(H, x) - self.total(gradient).addcmul_(ridge, x)
        target = x.lerp(self._target(H, b, inside), reach[:, None])
        trials = self.trials[not first] @ torch.stack([x, target.nan_to_num_(0, 0, 0)], 1)
        if self.bounds is not None:
            trials = trials.clamp(*(side[inside][:, None] for side in self.bounds))
        if self.radius is not None:
            trials = scaled_into_ball(trials, self.metric[inside][:, None], self.radius)
        etas = self._predict(columns, trials)
        values = self.total(family.value(etas, y, w))
        values = values.add(torch.linalg.vecdot(trials * ridge[:, None], trials), alpha=0.5)
        least, best = values.nan_to_num_(math.inf, math.inf, math.inf).min(1)
        each, lower = torch.arange(len(x), device=x.device), least < losses
        x = trials[each, best].where(lower[:, None], x)
        eta = etas[each, best].where(lower[:, None, None], eta)
        reach = torch.where(lower, 4 * reach, reach / 16).clamp_(max=1)
        return Fits(inside, x, least.minimum(losses), eta), reach

    def _target(self, H: Tensor, b: Tensor, inside: Tensor) -> Tensor:
        """The minimisers of ½xᵀHx − bᵀx within the bounds and the radius."""
        if self.radius is None:
            return self._solve(H, self._factored(H), b, inside)
        self.work += STEP_FLOPS if self.bounds is None else 4 * STEP_FLOPS
        bounds = self.bounds and (self.bounds[0][inside], self.bounds[1][inside])
        return solve_in_ball(self._damp_(H), b, self.metric[inside], self.radius, bounds)

    def _columns(self, inside: Tensor) -> Columns:
        columns = self.X.index_select(0, self.column[inside.flatten()])
        return columns.view(*inside.shape, self.X.shape[1]), self.output[inside]

    def _predict(self, columns: Columns, x: Tensor) -> Tensor:
        """From coefficients (batch, trials, s) to predictors (batch, trials, outputs, n)."""
        shape = (*x.shape[:2], self.response.outputs, self.X.shape[1])
        if self.response.outputs > 1:
            x = (x[:, :, None] * self._indicators(columns[1]).mT[:, None]).flatten(1, 2)
        return self.response.complete((x @ columns[0]).view(shape))

    def _directions(self, columns: Columns) -> Tensor:
        """How each coefficient of each support moves the predictor: (s, batch, outputs, n)."""
        directions = columns[0].transpose(0, 1)[:, :, None]
        if self.response.outputs == 1:
            return directions
        return directions * self._indicators(columns[1]).transpose(0, 1)[..., None]

    def _indicators(self, outputs: Tensor) -> Tensor:
        return outputs[..., None] == torch.arange(self.response.outputs, device=outputs.device)

    def _by_position(self, values: Tensor, X: Tensor) -> Tensor:
        """The products of `values` (..., outputs, n) with each coordinate's row of X: (..., m)."""
        # With other strides, matmul takes a slow product for each vector.
        return self._at_slots(self.total(values.contiguous() @ X.T))

    def _at_slots(self, table: Tensor) -> Tensor:
        """Each position's entry of a table: (..., outputs, rows of X) to (..., m)."""
        table = table.flatten(-2)
        if self.response.outputs == 1:
            return table
        return table.gather(-1, self.slot.expand(*table.shape[:-1], -1))

    def _curvature(self, eta: Tensor, reweighted: bool = False) -> Curvature:
        response = self.response
        if self.nonsmooth:
            return response.secant_curvature(eta, self.total, reweighted)
        curvature = response.family.hessian(eta, response.y, response.weights)
        if response.family.elementwise and not response.family.convex:
            return Curvature(curvature.weights.abs())
        return curvature

    def _scoring_curvature(self, eta: Tensor) -> Curvature:
        """The curvature for ranking additions; at eta/2 if separable, or it would be too small."""
        return self._curvature(eta / 2 if self.response.family.separable else eta)

    def _hessian(
        self, curvature: Curvature, columns: Columns, inside: Tensor, ridge: Tensor
    ) -> Tensor:
        H = self.total(curvature.block(columns, columns))
        H.diagonal(dim1=1, dim2=2).add_(ridge[inside])
        return H

    def _factored(self, H: Tensor) -> Tensor:
        """The Cholesky factors of H, which is damped in place."""
        return torch.linalg.cholesky_ex(self._damp_(H))[0]

    def _damp_(self, H: Tensor) -> Tensor:
        diagonal = H.diagonal(dim1=1, dim2=2)
        diagonal.copy_(self._damped(diagonal))
        return H

    def _damped(self, diagonal: Tensor) -> Tensor:
        return torch.where(diagonal > 0, diagonal * (1 + self.damping), 1.0)

    @cached_property
    def _row_weights(self) -> Tensor:
        return self._curvature(self.eta).weights[0]

    @cached_property
    def _squares(self) -> Tensor:
        return self.X.square()
