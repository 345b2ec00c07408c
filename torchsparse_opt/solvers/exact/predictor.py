"""The perspective relaxation of a convex linear model with a ridge, by products with X alone."""

import math

import torch
from torch import Tensor

from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.runtime.evaluations import count_evaluations

from .perspective import Perspective, Proximal
from .relaxation import rounding
from .units import Units

ITERATIONS = 12  # in a round
NEWTON_STEPS = 8  # on the intercepts, at the most
LOSS = 100  # multiplications that take as long as one row's loss


class PredictorPerspective(Perspective):
    """FISTA with restarts and a step for each node, as in Liu, Shafiee and Lodi (2025).

    The w of the relaxation is √ridge·x. An iterate is x, the x before it, the inverse of the step,
    and the iterations since the last restart. The dual needs no conjugate of the family, since a
    tangent plane is given by a value and a gradient.
    """

    def __init__(self, origin: LinearPoint, units: Units) -> None:
        loss = origin.objective
        assert loss.ridge is not None
        self.loss, self.response, self.units, self.ridge = loss, loss.response, units, loss.ridge
        self.origin = origin
        self.root = loss.ridge[units.fixed :].sqrt()
        self.intercepts = (loss.ridge == 0).nonzero()[:, 0]
        basis = origin.x.new_zeros(len(self.intercepts), loss.size)
        self.ones = loss.forward(basis.scatter_(1, self.intercepts[:, None], 1.0))
        # Steps follow the curvature, which within a unit must be one multiple of the ridge.
        curvature = origin.smoothed.rough_diagonal.clamp(min=torch.finfo(basis.dtype).tiny ** 0.5)
        self.stiffness = units.reduce(curvature[units.fixed :] / self.root**2, "mean")
        counted = units.spread(self.stiffness) * self.root**2
        self.metric = torch.cat([curvature[: units.fixed], counted])
        self.rounding = rounding(origin.eta.numel() + loss.size, basis.dtype)
        self.work = 4 * ITERATIONS * (loss.cost + LOSS * (origin.eta.numel() + loss.size))

    def start(self, x: Tensor) -> Tensor:
        return torch.cat([x, x, x.new_full((1,), 2.0), x.new_zeros(1)])[None]

    def iterate(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        proximal, fixed, size = Proximal(self.units, choices), self.units.fixed, self.loss.size
        x, before, lipschitz, age = warm.split([size, size, 1, 1], 1)
        eta, eta_before = self._predict(x), self._predict(before)
        for _ in range(ITERATIONS):
            momentum = 1 + age / (age + 3)
            ahead, eta_ahead = before.lerp(x, momentum), eta_before.lerp(eta, momentum[..., None])
            gradient = self.loss.adjoint(self._slope(eta_ahead))
            metric = lipschitz * self.metric
            v = ahead - gradient / metric
            w, shares = proximal(v[:, fixed:] * self.root, 1 / (lipschitz * self.stiffness))
            kept = v[:, :fixed] / (1 + self.ridge[:fixed] / metric[:, :fixed])
            trial = torch.cat([kept, w / self.root], 1)
            eta_trial, step = self._predict(trial), trial - ahead
            model, value = self._value(eta_ahead), self._value(eta_trial)
            model += self.rounding * model.abs() + (step * (gradient + metric * step / 2)).sum(1)
            accepted = ((value <= model) & value.isfinite())[:, None]
            downhill = (metric * step * (trial - x)).sum(1, keepdim=True) > 0
            x, before = trial.where(accepted, x), x
            eta, eta_before = eta_trial.where(accepted[..., None], eta), eta
            lipschitz = torch.where(accepted, 0.9 * lipschitz, 2.5 * lipschitz).clamp_(min=1e-3)
            age = (age + 1) * (accepted & downhill)
        relaxed = value + proximal.penalty(w, shares) + kept.square() @ self.ridge[:fixed] / 2
        priority = self.units.reduce((x.square() * self.metric)[:, fixed:])
        return torch.cat([x, before, lipschitz, age], 1), relaxed, priority

    def tangent(self, warm: Tensor) -> tuple[Tensor, Tensor]:
        x, fixed = warm[:, : self.loss.size], self.units.fixed
        eta, slope, noise, level = self._level(self._predict(x))
        value, gradient = self._value(eta), self.loss.adjoint(slope)
        error = torch.outer(noise, self.loss.spread.sqrt())
        gains = (gradient.abs() + error).square_().div_(2 * self.ridge)
        gains, x = (part.index_fill(1, self.intercepts, 0) for part in (gains, x))
        height = value - (gradient * x + error * x.abs()).sum(1) - gains[:, :fixed].sum(1)
        height -= self.rounding * (value.abs() + (slope * eta).abs().sum((1, 2)))
        height = height.where(level & height.isfinite(), -math.inf)
        return height, self.units.reduce(gains[:, fixed:])

    def refit(self, supports: Tensor, warm: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        """One at a time: those that are needed, and the most promising of all."""
        masks = self.units.padded(supports, True)
        x = warm[:, : self.loss.size] * masks
        truncated = self._value(self._predict(x)) + x.square() @ self.ridge / 2
        losses = torch.full_like(truncated, math.inf)
        # Without one of two coefficients that cancel, an exponential loss is astronomical.
        x = x.where((truncated <= self.origin.value)[:, None], self.origin.x)
        for row in needed.index_fill(0, truncated.argmin(), True).nonzero()[:, 0].tolist():
            inside = masks[row].nonzero()[:, 0]
            fit = minimize(self.loss.restrict(inside), x[row, inside], tol=1e-13)
            x[row, inside], losses[row] = fit.x, fit.value
        return x, losses

    def _level(self, eta: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Move the intercepts until the planes are level along them, as no ridge bounds those.

        Returns the predictors, the slopes there, the rounding in the slopes' product with a column
        of unit mean square, and the mask of the planes that are level to within that.
        """
        response, ones = self.response, self.ones
        for remaining in reversed(range(NEWTON_STEPS)):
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
