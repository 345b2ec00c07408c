"""Estimating the dispersion, or noise scale, where a loss does not fix it."""

import math
from collections.abc import Sequence
from functools import cached_property, singledispatch
from statistics import NormalDist
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from torchsparse_opt.linalg.spectrum import pinv
from torchsparse_opt.objectives import GLM, Family
from torchsparse_opt.objectives.glm.families import (
    Bernoulli,
    GammaFamily,
    Gaussian,
    HuberFamily,
    PoissonFamily,
    QuantileFamily,
    TweedieFamily,
)

from .observations import is_integer_valued
from .packed import PackedResult, predictors

VARIANCE_CLIP = 4.0  # the robust variance clips each squared residual at this multiple of itself
# cap on the leverage that is corrected for: a row with a column of its own has 1
MAX_LEVERAGE = 0.9
MIN_OVERDISPERSION_Z = 3.0  # standard errors by which counts must be overdispersed to be treated so


F = TypeVar("F", bound=Family)


class Dispersion(Generic[F]):
    """The dispersion φ of a family's model. This base class is for a loss that fixes it at 1.

    Attributes:
        free: whether the loss leaves the variance of y open.
        estimated: whether `estimate` gives φ. If not, a free one is profiled out.
        profile_weight: makes n·log(loss) a deviance for normal errors; 0 where outliers swamp it.
    """

    free = estimated = False
    profile_weight = 1.0

    def __init__(self, family: F, objective: GLM) -> None:
        self.family, self.objective = family, objective

    def estimate(self, model: PackedResult, n: float) -> float:
        """φ from a model's residuals, on n observations."""
        return 1.0

    def floor(self) -> float:
        """The variance below which a fit is exact, so that the smallest exact model wins."""
        objective = self.objective
        square = _mean(objective, objective.response.y.square())
        return max(100 * objective.eps * (self._empty_loss + objective.eps * square), math.ulp(0.0))

    @cached_property
    def _empty_loss(self) -> float:
        return abs(self.objective.at(self.objective.zeros()).value)


@singledispatch
def _for_family(family: Family, objective: GLM) -> Dispersion[Any]:
    return Dispersion(family, objective)


def dispersion_of(objective: GLM) -> Dispersion[Any]:
    """The dispersion of the class that is registered for the objective's family."""
    return _for_family(objective.family, objective)


@_for_family.register(Gaussian)
class _Normal(Dispersion[Gaussian]):
    free = True


@_for_family.register(GammaFamily)
class _Gamma(Dispersion[GammaFamily]):
    free = True

    def floor(self) -> float:
        return 100 * self.objective.eps * (1 + self._empty_loss)


@_for_family.register(HuberFamily)
class _Huber(Dispersion[HuberFamily]):
    free = estimated = True
    profile_weight = 0.0

    def estimate(self, model: PackedResult, n: float) -> float:
        """E(ψ²)/E(ψ′), which is to the Huber loss what the variance is to least squares.

        E(ψ′) is the share of residuals within delta. That is too noisy to count if delta is small,
        so it is taken from a normal distribution with the residuals' robust variance.
        """
        objective = self.objective
        delta, response, least = self.family.delta, objective.response, self.floor()
        (eta,) = predictors(objective, [model])
        squares = (eta[0] - response.y).square_().masked_fill_(response.weights == 0, 0)
        within = math.erf(delta / math.sqrt(2 * max(_robust_variance(objective, squares), least)))
        return max(_mean(objective, squares.clamp(max=delta**2)) / within, least)


@_for_family.register(QuantileFamily)
class _Quantile(Dispersion[QuantileFamily]):
    free = estimated = True

    def __init__(self, family: QuantileFamily, objective: GLM) -> None:
        super().__init__(family, objective)
        level, normal = family.quantile, NormalDist()
        self.profile_weight = 2 * normal.pdf(normal.inv_cdf(level)) ** 2 / (level * (1 - level))

    def floor(self) -> float:
        eps, size = self.objective.eps, _mean(self.objective, self.objective.response.y.abs())
        return max(eps**0.5 * self._empty_loss, 100 * eps * size, math.ulp(0.0))

    def estimate(self, model: PackedResult, n: float) -> float:
        """τ(1 − τ) over the residuals' density at their quantile (Koenker and Machado, 1999).

        The density is a difference quotient of quantiles, with Hall and Sheather's (1988)
        bandwidth, widened by the residuals that the fit has made zero.
        """
        objective = self.objective
        level, response, normal = self.family.quantile, objective.response, NormalDist()
        z, rows = normal.inv_cdf(level), objective.rows or 1
        width = (1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / rows) ** (1 / 3)
        width = min(width, 0.9 * level, 0.9 * (1 - level))
        zeros = min(0.5, (len(model.support) / response.outputs + objective.intercept) / rows)
        (eta,) = predictors(objective, [model])
        residuals = (response.y - eta[0]).masked_fill_(response.weights == 0, 0)
        low = objective.quantiles(residuals, (level - width) * (1 - zeros))
        high = objective.quantiles(residuals, (level + width) * (1 - zeros) + zeros)
        spacing, least = float((high - low).mean()), self.floor()
        if spacing <= least:  # tied responses have no density: use the scale that the loss implies
            return max(_mean(objective, objective.family.loss(eta[0], response.y)), least)
        return level * (1 - level) * spacing / (2 * width)


@_for_family.register(PoissonFamily)
class _Quasi(Dispersion[Family]):
    """Counts, whose dispersion is 1 unless they are fractional or overdispersed."""

    estimated = True
    discrete = True  # whole responses are counts

    def __init__(self, family: Family, objective: GLM) -> None:
        super().__init__(family, objective)
        self.free = not (self.discrete and is_integer_valued(objective, objective.response.y))

    def floor(self) -> float:
        return 100 * self.objective.eps * (1 + self._empty_loss)

    def estimate(self, model: PackedResult, n: float) -> float:
        """The quasi-likelihood dispersion: a null feature's score variance over its nominal one.

        For counts that is Σr²/Σμ, which unlike Pearson's statistic stays right when the variance
        grows faster than the mean. A fit bends towards rows of high leverage, so r is the residual
        that the row would have if it were left out (MacKinnon and White, 1985). Counts, and
        proportions of known trials, get 1 unless the estimate is significantly greater.
        """
        objective = self.objective
        family, y, shares = objective.family, objective.response.y, objective.response.weights
        weights, (eta,) = objective.weights, predictors(objective, [model])
        eta = eta[0].masked_fill(shares == 0, 0)
        mass = None if weights is None else float(objective.total(weights.sum()))
        counted = weights is not None and n == mass and is_integer_valued(objective, weights)
        whole = not (self.discrete and self.free)
        # A weight that counts is a row's repeats, or the trials whose mean is a fractional y.
        trials = weights.clamp(min=1) if counted and weights is not None else 1.0
        repeats = trials if whole else 1.0
        curvature = shares * family.curvature(eta, y)
        leverage = (_leverages(objective, model, curvature) / repeats).clamp_(max=MAX_LEVERAGE)
        expected = shares * curvature / trials
        found = (shares * family.slope(eta, y) / (1 - leverage)).square() / repeats
        variance = expected * (2 * expected + (shares / trials).square()) / repeats
        sums = objective.total(torch.stack([expected, found, variance]).sum((1, 2))).tolist()
        estimate = sums[1] / sums[0] if sums[0] else 1.0
        if self.discrete and (whole or counted):
            return (
                estimate
                if (estimate - 1) * sums[0] > MIN_OVERDISPERSION_Z * math.sqrt(sums[2])
                else 1.0
            )
        return max(estimate, self.floor())


@_for_family.register(Bernoulli)
class _Binomial(_Quasi):
    """Labels have no dispersion, but proportions do."""

    def __init__(self, family: Family, objective: GLM) -> None:
        super().__init__(family, objective)
        self.estimated = self.free


@_for_family.register(TweedieFamily)
class _Tweedie(_Quasi):
    discrete = False

    def floor(self) -> float:
        return max(100 * self.objective.eps * self._empty_loss, math.ulp(0.0))


def log_variances(objective: GLM, models: Sequence[PackedResult]) -> Tensor:
    """(models,): the sum over the outputs of the logarithm of each one's mean squared residual."""
    y, means, eps = objective.response.y, objective.response.means, objective.eps
    squares = [means((eta - y).square_()) for eta in predictors(objective, models)]
    null = objective.total(means((objective.at(objective.zeros()).eta - y).square()))
    exact = 100 * eps * (null / 2 + eps * objective.total(means(y.square())))
    varying = null > exact  # a constant output has only rounding to explain
    return objective.total(torch.cat(squares)).maximum(exact)[:, varying].log().sum(1)


def _leverages(objective: GLM, model: PackedResult, curvature: Tensor) -> Tensor:
    """The diagonal of each output's hat matrix, for the rows' weighted curvatures (outputs, n)."""
    p, support = objective.shape[-1], model.support
    ones, leverages = support.new_full((int(objective.intercept),), p), []
    for output, weights in enumerate(curvature.abs()):
        columns = objective.design.columns(torch.cat([support[support // p == output] % p, ones]))
        inverse = pinv(objective.total((columns * weights) @ columns.T), hermitian=True)
        leverages.append((inverse @ columns).mul_(columns).sum(0) * weights)
    return torch.stack(leverages)


def _robust_variance(objective: GLM, squares: Tensor) -> float:
    """The s² that solves s² = mean(min(r², VARIANCE_CLIP·s²)), by Newton's method from above."""
    variance = _mean(objective, squares)
    while True:
        far = squares > VARIANCE_CLIP * variance
        room = 1 - VARIANCE_CLIP * _mean(objective, far)
        if room <= 0 or not (lower := _mean(objective, squares * ~far) / room) < variance:
            return variance
        variance = lower


def _mean(objective: GLM, values: Tensor) -> float:
    return float(objective.total((values * objective.response.weights).sum(1).mean()))
