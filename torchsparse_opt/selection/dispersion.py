"""Estimating the dispersion, or noise scale, where a loss does not fix it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import NormalDist

import torch
from torch import Tensor

from torchsparse_opt.linalg.spectrum import pinv
from torchsparse_opt.objectives import GLM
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
OVERDISPERSION_Z = 3.0  # standard errors by which counts must be overdispersed to be treated so


def has_free_scale(objective: GLM) -> bool:
    """Whether the loss leaves the variance of y open, so that it must be estimated."""
    if isinstance(objective.family, Bernoulli | PoissonFamily):
        return not is_integer_valued(objective, objective.response.y)
    return isinstance(
        objective.family, Gaussian | GammaFamily | TweedieFamily | HuberFamily | QuantileFamily
    )


def dispersion_estimator(objective: GLM, n: float) -> Callable[[PackedResult], float] | None:
    """A function from a model to its dispersion φ; None if φ is 1, or is profiled out."""
    family = objective.family
    if isinstance(family, HuberFamily):
        return partial(huber_dispersion, objective)
    if isinstance(family, QuantileFamily):
        return partial(quantile_dispersion, objective)
    proportions = isinstance(family, Bernoulli) and has_free_scale(objective)
    if proportions or isinstance(family, PoissonFamily | TweedieFamily):
        return partial(quasi_dispersion, objective, n)
    return None


def profile_weight(objective: GLM) -> float:
    """The factor that makes n·log(loss) a deviance for normal errors; 0 where outliers swamp it."""
    if not isinstance(objective.family, QuantileFamily):
        return float(not isinstance(objective.family, HuberFamily))
    level, normal = objective.family.quantile, NormalDist()
    return 2 * normal.pdf(normal.inv_cdf(level)) ** 2 / (level * (1 - level))


def variance_floor(objective: GLM) -> float:
    """The variance below which a fit is exact, so that the smallest exact model wins."""
    response, eps = objective.response, objective.eps
    null = abs(objective.at(objective.zeros()).value)
    if isinstance(objective.family, GammaFamily | PoissonFamily | Bernoulli):
        return 100 * eps * (1 + null)
    if isinstance(objective.family, TweedieFamily):
        return max(100 * eps * null, math.ulp(0.0))
    if isinstance(objective.family, QuantileFamily):
        return max(eps**0.5 * null, 100 * eps * _mean(objective, response.y.abs()), math.ulp(0.0))
    square = _mean(objective, response.y.square())
    return max(100 * eps * (null + eps * square), math.ulp(0.0))


def log_variances(objective: GLM, models: Sequence[PackedResult]) -> Tensor:
    """(models,): the sum over the outputs of the logarithm of each one's mean squared residual."""
    y, means, eps = objective.response.y, objective.response.means, objective.eps
    squares = [means((eta - y).square_()) for eta in predictors(objective, models)]
    null = objective.total(means((objective.at(objective.zeros()).eta - y).square()))
    exact = 100 * eps * (null / 2 + eps * objective.total(means(y.square())))
    varying = null > exact  # a constant output has only rounding to explain
    return objective.total(torch.cat(squares)).maximum(exact)[:, varying].log().sum(1)


def huber_dispersion(objective: GLM, model: PackedResult) -> float:
    """The dispersion E(ψ²)/E(ψ′) of the Huber loss, analogous to the variance for least squares.

    E(ψ′) is the share of residuals within delta. That is too noisy to count if delta is small, so
    it is taken from a normal distribution with the residuals' robust variance.
    """
    assert isinstance(objective.family, HuberFamily)
    delta, response, least = objective.family.delta, objective.response, variance_floor(objective)
    (eta,) = predictors(objective, [model])
    squares = (eta[0] - response.y).square_().masked_fill_(response.weights == 0, 0)
    within = math.erf(delta / math.sqrt(2 * max(_robust_variance(objective, squares), least)))
    return max(_mean(objective, squares.clamp(max=delta**2)) / within, least)


def quasi_dispersion(objective: GLM, n: float, model: PackedResult) -> float:
    """The quasi-likelihood dispersion: a null feature's score variance, over its nominal value.

    For counts that is Σr²/Σμ, which unlike Pearson's statistic stays right when the variance grows
    faster than the mean. A fit bends towards rows of high leverage, so r is the residual that the
    row would have if it were left out (MacKinnon and White, 1985). Counts, and proportions of known
    trials, get 1 unless the estimate is significantly greater.
    """
    family, y, shares = objective.family, objective.response.y, objective.response.weights
    weights, (eta,) = objective.weights, predictors(objective, [model])
    eta = eta[0].masked_fill(shares == 0, 0)
    mass = None if weights is None else float(objective.total(weights.sum()))
    counted = weights is not None and n == mass and is_integer_valued(objective, weights)
    whole = isinstance(family, TweedieFamily) or is_integer_valued(objective, y)
    # A weight that counts is the row's repeats, or the trials of which a fractional y is the mean.
    trials = weights.clamp(min=1) if counted and weights is not None else 1.0
    repeats = trials if whole else 1.0
    curvature = shares * family.curvature(eta, y)
    leverage = (_leverages(objective, model, curvature) / repeats).clamp_(max=MAX_LEVERAGE)
    expected = shares * curvature / trials
    found = (shares * family.slope(eta, y) / (1 - leverage)).square() / repeats
    variance = expected * (2 * expected + (shares / trials).square()) / repeats
    sums = objective.total(torch.stack([expected, found, variance]).sum((1, 2))).tolist()
    estimate = sums[1] / sums[0] if sums[0] else 1.0
    if not isinstance(family, TweedieFamily) and (whole or counted):
        return estimate if (estimate - 1) * sums[0] > OVERDISPERSION_Z * math.sqrt(sums[2]) else 1.0
    return max(estimate, variance_floor(objective))


def quantile_dispersion(objective: GLM, model: PackedResult) -> float:
    """τ(1 − τ) over the residuals' density at their quantile (Koenker and Machado, 1999).

    The density is a difference quotient of quantiles, with Hall and Sheather's (1988) bandwidth,
    widened by the residuals that the fit has made zero.
    """
    assert isinstance(objective.family, QuantileFamily) and objective.rows is not None
    level, response, normal = objective.family.quantile, objective.response, NormalDist()
    z, rows = normal.inv_cdf(level), objective.rows
    width = (1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z**2 + 1) / rows) ** (1 / 3)
    width = min(width, 0.9 * level, 0.9 * (1 - level))
    zeros = min(0.5, (len(model.support) / response.outputs + objective.intercept) / rows)
    (eta,) = predictors(objective, [model])
    residuals = (response.y - eta[0]).masked_fill_(response.weights == 0, 0)
    low = objective.quantiles(residuals, (level - width) * (1 - zeros))
    high = objective.quantiles(residuals, (level + width) * (1 - zeros) + zeros)
    spacing, least = float((high - low).mean()), variance_floor(objective)
    if spacing <= least:  # tied responses have no density: use the scale that the loss implies
        return max(_mean(objective, objective.family.loss(eta[0], response.y)), least)
    return level * (1 - level) * spacing / (2 * width)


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
