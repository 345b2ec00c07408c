"""The scale of the noise, where a loss does not fix it."""

import math

from torch import Tensor

from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.families import GammaFamily, HuberFamily

from .packed import PackedResult, predictors

CLIP = 4.0  # a robust variance counts no squared residual for more than this many times itself


def rounding(objective: GLM) -> float:
    """The variance below which a fit is exact, so that the smallest exact model wins."""
    response, eps = objective.response, objective.eps
    null = abs(objective.at(objective.zeros()).value)
    if isinstance(objective.family, GammaFamily):
        return 100 * eps * (1 + null)
    square = _mean(objective, response.y.square())
    return max(100 * eps * (null + eps * square), math.ulp(0.0))


def huber_dispersion(objective: GLM, model: PackedResult) -> float:
    """E(ψ²)/E(ψ′), which does for the Huber loss what the variance does for squares.

    E(ψ′) is the share of residuals within delta. That is too noisy to count if delta is small, so
    it is taken from a normal law with the residuals' robust variance.
    """
    assert isinstance(objective.family, HuberFamily)
    delta, response, least = objective.family.delta, objective.response, rounding(objective)
    (eta,) = predictors(objective, [model])
    squares = (eta[0] - response.y).square_().masked_fill_(response.weights == 0, 0)
    within = math.erf(delta / math.sqrt(2 * max(_robust_variance(objective, squares), least)))
    return max(_mean(objective, squares.clamp(max=delta**2)) / within, least)


def _robust_variance(objective: GLM, squares: Tensor) -> float:
    """The s² that solves s² = mean(min(r², CLIP·s²)), by Newton's method from above."""
    variance = _mean(objective, squares)
    while True:
        far = squares > CLIP * variance
        room = 1 - CLIP * _mean(objective, far)
        if room <= 0 or not (lower := _mean(objective, squares * ~far) / room) < variance:
            return variance
        variance = lower


def _mean(objective: GLM, values: Tensor) -> float:
    return float(objective.total((values * objective.response.weights).sum(1).mean()))
