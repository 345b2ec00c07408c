"""The perspective relaxation of a convex linear model with a ridge, by products with X alone."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.runtime.evaluations import count_evaluations

from .perspective import Perspective, Proximal
from .rank_one import RankOne
from .relaxation import rounding
from .units import OPEN, Units

FISTA_ITERATIONS = 8  # of FISTA in one round
MAX_NEWTON_STEPS = 8  # on the intercepts, at the most
ROW_LOSS_FLOPS = 100  # cost of evaluating one row's loss, in multiplications


class PredictorPerspective(Perspective):
    """The perspective relaxation of a GLM, solved by FISTA (Liu, Shafiee and Lodi, 2025).

    Each node has its own restarts and step size. The w of the relaxation is √ridge·x. An iterate is
    x, the previous x, the inverse step size, and the iterations since the last restart. The dual
    needs no conjugate of the family, since a value and a gradient give a tangent plane.

    `origin` is zero on the counted coordinates, and `best` is the incumbent. `spare` is a diagonal
    without which the loss is still convex. `ridge` is its sum with the loss's own, `penalty`.
    """

    def __init__(
        self, origin: LinearPoint, units: Units, best: Tensor, spare: Tensor | None = None
    ) -> None:
        loss, zeros = origin.objective, torch.zeros_like(best)
        self.loss, self.response, self.units = loss, loss.response, units
        self.origin, self.best = origin, best
        self.penalty = zeros if loss.ridge is None else loss.ridge
        self.spare = zeros if spare is None else spare
        self.ridge = self.penalty + self.spare
        self.intercepts = (self.ridge == 0).nonzero()[:, 0]
        basis = origin.x.new_zeros(len(self.intercepts), loss.size)
        self.ones = loss.forward(basis.scatter_(1, self.intercepts[:, None], 1.0))
        # Steps follow the curvature, which within a unit must be one multiple of the ridge.
        curvature = origin.smoothed.rough_diagonal.clamp(min=torch.finfo(basis.dtype).tiny ** 0.5)
        counted = self.ridge[units.fixed :]
        counted = units.spread(units.reduce(curvature[units.fixed :] / counted, "mean")) * counted
        self.metric = torch.cat([curvature[: units.fixed], counted])
        self.rounding = rounding(origin.eta.numel() + loss.size, basis.dtype)
        self.work = (
            4 * FISTA_ITERATIONS * (loss.cost + ROW_LOSS_FLOPS * (origin.eta.numel() + loss.size))
        )
        self.rank_one: RankOne | None = None
        # `rank_one` is built once the nodes have cost as much as that does, so short searches skip
        # it.
        self.rounds_to_wait = (
            loss.size / FISTA_ITERATIONS if RankOne.suits(loss, units) else math.inf
        )

    def start(self, x: Tensor) -> Tensor:
        return torch.cat([x, x, x.new_full((1,), 2.0), x.new_zeros(1)])[None]

    def iterate(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        self.rounds_to_wait -= len(choices)
        if self.rounds_to_wait < 0 and self.rank_one is None:
            self.rank_one = RankOne(self.loss.at(self.best), self.units)
        proximal, fixed, size = Proximal(self.units, choices), self.units.fixed, self.loss.size
        x, before, lipschitz, age = warm.split([size, size, 1, 1], 1)
        moved = self._moved(choices, x)
        ridge = self.penalty + moved
        root = ridge[:, fixed:].sqrt()
        steps = self.units.reduce((ridge / self.metric)[:, fixed:], "mean")
        image, image_before = self._image(x), self._image(before)
        for _ in range(FISTA_ITERATIONS):
            momentum = 1 + age / (age + 3)
            ahead, image_ahead = before.lerp(x, momentum), image_before.lerp(image, momentum)
            gradient, rise = self._linearized(image_ahead)
            metric = lipschitz * self.metric
            v = ahead - gradient.addcmul(moved, ahead, value=-1) / metric
            w, shares = proximal(v[:, fixed:] * root, steps / lipschitz)
            kept = v[:, :fixed] / (1 + ridge[:, :fixed] / metric[:, :fixed])
            trial = torch.cat([kept, w / root], 1)
            image_trial, step = self._image(trial), trial - ahead
            allowed = (metric * (step.square() + (self.rounding * trial).square())).sum(1)
            accepted = (rise(image_trial, step) <= allowed)[:, None] & allowed.isfinite()[:, None]
            downhill = (metric * step * (trial - x)).sum(1, keepdim=True) > 0
            x, before = trial.where(accepted, x), x
            image, image_before = image_trial.where(accepted, image), image
            lipschitz = torch.where(accepted, 0.9 * lipschitz, 2.5 * lipschitz).clamp_(min=1e-3)
            age = (age + 1) * (accepted & downhill)
        relaxed = self._unpenalized_loss(trial, image_trial) + proximal.penalty(w, shares)
        relaxed += ((kept.square() * ridge[:, :fixed]).sum(1) - (trial.square() * moved).sum(1)) / 2
        priority = self.units.reduce((x.square() * self.metric)[:, fixed:])
        return torch.cat([x, before, lipschitz, age], 1), relaxed, priority

    def tangent(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor]:
        x, fixed, response = warm[:, : self.loss.size], self.units.fixed, self.response
        eta, slope, noise, level = self._level(self._predict(x))
        spared = x.square() @ self.spare / 2
        value, gradient = self._value(eta), self.loss.adjoint(slope) - self.spare * x
        if self.rank_one:
            h = response.family.hessian(eta, response.y, response.weights).weights[:, 0]
            noise = noise + self.rank_one.noise(h, response.weights)
        error = torch.outer(noise, self.loss.spread.sqrt())
        gains = (gradient.abs() + error).square_().div_(2 * self.ridge)
        gains, x = (part.index_fill(1, self.intercepts, 0) for part in (gains, x))
        height = value - spared - (gradient * x + error * x.abs()).sum(1) - gains[:, :fixed].sum(1)
        height -= self.rounding * (value.abs() + spared + (slope * eta).abs().sum((1, 2)))
        height = height.where(level & height.isfinite(), -math.inf)
        x, gradient, error, gains = (part[:, fixed:] for part in (x, gradient, error, gains))
        if self.rank_one:
            less = self.rank_one.gains(x, gradient, error, h, self.units.room(choices))
            gains = less.where((choices == OPEN) & (less < gains), gains)
        return height, self.units.reduce(gains)

    def refit(self, supports: Tensor, warm: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        """Refit the `needed` supports and the most promising one of all, one at a time."""
        masks = self.units.padded(supports, True)
        x = warm[:, : self.loss.size] * masks
        truncated = self._value(self._predict(x)) + x.square() @ self.penalty / 2
        losses = torch.full_like(truncated, math.inf)
        # Dropping one of two coefficients that cancel can make an exponential loss huge.
        x = x.where((truncated <= self.origin.value)[:, None], self.origin.x)
        for row in needed.index_fill(0, truncated.argmin(), True).nonzero()[:, 0].tolist():
            inside = masks[row].nonzero()[:, 0]
            fit = minimize(self.loss.restrict(inside), x[row, inside], tol=1e-13)
            x[row, inside], losses[row] = fit.x, fit.value
        return x, losses

    def _moved(self, choices: Tensor, x: Tensor) -> Tensor:
        """The diagonal that each node's iterations take from the loss and add to the ridge."""
        if self.rank_one is None:
            return self.spare[None]
        units, undecided = self.units, choices == OPEN
        length = (x[:, units.fixed :].abs() * undecided).sum(1, keepdim=True)
        return units.padded(self.rank_one.curvature(length, units.room(choices)) * undecided, 0)

    def _image(self, x: Tensor) -> Tensor:
        """An affine function of the iterates, (nodes, any), from which their gradients follow."""
        return self._predict(x).flatten(1)

    def _linearized(self, image: Tensor) -> tuple[Tensor, Callable[[Tensor, Tensor], Tensor]]:
        """The gradient, and a function giving the rise in directional derivative over a step."""
        shape = self.origin.eta.shape
        slope = self._slope(image.unflatten(1, shape))

        def rise(other: Tensor, step: Tensor) -> Tensor:
            change = self._slope(other.unflatten(1, shape)) - slope
            return torch.linalg.vecdot(change.flatten(1), other - image)

        return self.loss.adjoint(slope), rise

    def _unpenalized_loss(self, x: Tensor, image: Tensor) -> Tensor:
        """The loss without its ridge."""
        return self._value(image.unflatten(1, self.origin.eta.shape))

    def _level(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Move the intercepts until the gradient along them is zero, as no ridge bounds them.

        Returns the predictors, the slopes there, the rounding error in the slopes' product with a
        column of unit mean square, and the mask of the nodes whose intercept gradient is within it.
        """
        response, ones = self.response, self.ones
        for remaining in reversed(range(MAX_NEWTON_STEPS)):
            slope = self._slope(eta)
            hessian = response.family.hessian(eta, response.y, response.weights)
            sizes = (slope.abs() + hessian.diagonal * eta.abs()).square_() / response.weights
            noise = self.rounding * sizes.where(response.weights > 0, 0).sum((1, 2)).sqrt()
            tilt = torch.einsum("bon,ion->bi", slope, ones)
            level = (tilt.abs() <= noise[:, None] / 2).all(1)
            if not remaining or level.all():
                break
            curved = hessian.apply(ones[:, None].expand(-1, *eta.shape))
            H = torch.einsum("ibon,jon->bij", curved, ones).nan_to_num_(0, 0, 0)
            step = torch.linalg.pinv(H, rtol=1e3 * self.rounding, hermitian=True) @ tilt[..., None]
            eta = eta - torch.einsum("bi,ion->bon", step[..., 0], ones)
        return eta, slope, noise, level

    def _predict(self, x: Tensor) -> Tensor:
        return self.response.complete(self.loss.forward(x))

    def _value(self, eta: Tensor) -> Tensor:
        count_evaluations(len(eta))
        return self.response.family.value(eta, self.response.y, self.response.weights)

    def _slope(self, eta: Tensor) -> Tensor:
        return self.response.family.gradient(eta, self.response.y, self.response.weights)
