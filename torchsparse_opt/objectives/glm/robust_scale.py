"""The scale of a regression's noise, which neither outliers nor the signal inflate."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.objectives.minimize.newton import minimize

from .base import GLM
from .linear import LinearPoint

NORMAL_MAD = 0.6745  # the median of |z| for a standard normal z
MEDIAN_LEVEL = 0.5 - 1e-6  # so that rounding does not decide between the two middle rows
MAX_ROUNDS = 8
CONVERGED_RATIO = 0.8  # a scale that falls by less than this factor has converged
MIN_RELATIVE_SCALE = 1e-3  # the least scale relative to y's, for fits that are exact in most rows


def residual_scale(objective: GLM, with_scale: Callable[[float], GLM]) -> float:
    """The normalised median absolute residual of a robust pilot fit; the least, of several outputs.

    The pilot takes the features whose score statistics exceed 2·log p (Foster and George, 1994), a
    growing number at a time, and is refitted at the scale of its latest residuals.

    Args:
        with_scale: the objective with a loss that is robust at this scale of the noise.
    """
    x, size, n = objective.zeros(), objective.shape.numel(), objective.observations
    outputs, response = objective.response.outputs, objective.response
    if objective.intercept:
        y = response.y if response.offset is None else response.y - response.offset
        x[size:] = objective.quantiles(y, MEDIAN_LEVEL)
    scale = _spread(objective, objective.at(x)) or 1.0
    floor, active = MIN_RELATIVE_SCALE * scale, torch.arange(len(x), device=x.device) >= size
    for step in range(MAX_ROUNDS):
        robust = with_scale(scale)
        scores = n * _scores(robust, robust.at(x)).masked_fill_(active, 0)
        room = min(2**step * outputs, size, int(n * outputs / 4) - int(active.sum()))
        best, entering = scores.topk(max(0, room))
        entering = entering[best > 2 * math.log(size + 1)]
        indices = active.index_fill_(0, entering, True).nonzero()[:, 0]
        fit = minimize(robust.restrict(indices), x[indices], tol=1e-4)
        assert isinstance(fit, LinearPoint)
        x = torch.zeros_like(x).index_copy_(0, indices, fit.x)
        previous, scale = scale, max(_spread(objective, fit), floor)
        if not len(entering) and scale > CONVERGED_RATIO * previous:
            break
    return scale


def _scores(objective: GLM, point: LinearPoint) -> Tensor:
    """Each coordinate's squared slope, over the variance that one row of noise would give it."""
    response = objective.response
    squares = response.family.slope(point.eta, response.y).square() * response.weights
    variance = objective.total(squares.sum(1))[objective.locate(None)[0]] * objective.spread
    return (point.gradient.square() / variance).nan_to_num_(0, 0)


def _spread(objective: GLM, point: LinearPoint) -> float:
    """The residual scale, by the median absolute residual, or the mean if most are zero."""
    distances = (point.eta - objective.response.y).abs()
    median = objective.quantiles(distances, MEDIAN_LEVEL) / NORMAL_MAD
    mean = objective.total((distances * objective.response.weights).sum(1))
    scales = median.where(median > objective.eps**0.75 * mean, mean)
    return float(scales[scales > 0].min()) if scales.any() else 0.0
