"""The negative binomial model for overdispersed counts."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives.base import Point
from torchsparse_opt.objectives.glm.base import GLM
from torchsparse_opt.objectives.glm.families import LogLink
from torchsparse_opt.objectives.glm.family import Family
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.glm.prediction import Link
from torchsparse_opt.runtime.inputs import as_number, check_all

from .base import NewtonStep, Profiled

MAX_LOG_DISPERSION = math.log(1e6)  # an estimated dispersion stays between 1e-6 and 1e6
MAX_LOG_STEP = 2.0  # the largest Newton step in the log of the dispersion


class NegativeBinomial(GLM):
    """The mean negative log-likelihood of counts with mean μ = exp η and variance μ + α·μ².

    Args:
        X, y: as in `GLM`, whose other arguments it takes too.
        dispersion: α. By default it is estimated together with each model's coefficients, one for
            each output, and the result has it as `dispersion`. Rows that are split by a
            `process_group` need it given.
    """

    def __init__(self, X: Any, y: Any, *, dispersion: float | None = None, **options: Any) -> None:
        self.estimated = dispersion is None
        if self.estimated and options.get("process_group") is not None:
            raise ValueError("with a process_group, NegativeBinomial needs its dispersion= given")
        alpha = 1.0 if self.estimated else as_number(dispersion, "dispersion", positive=True)
        super().__init__(X, y, family=NegativeBinomialFamily(alpha), **options)

    def fitted_link(self, point: Point) -> Link:
        if not isinstance(self.family, EstimatedDispersion):
            return self.link
        assert isinstance(point, LinearPoint)
        dispersion = self.family.parameters(point.eta).exp().cpu()
        return replace(self.link, family=NegativeBinomialFamily(dispersion))

    def _family_for(self, shares: Tensor) -> Family:
        return EstimatedDispersion(self._y, shares) if self.estimated else self.family


class Counts(LogLink):
    saturates = True

    def least(self, y: Tensor) -> Tensor:
        """The least Poisson loss: a lower bound, since this is a mixture of Poissons."""
        return _stirling_excess(y)

    def targets(self, y: Any, device: torch.device) -> tuple[Tensor, None]:
        y, _ = super().targets(y, device)
        check_all(y >= 0, y, "y", "hold non-negative counts for the negative binomial loss")
        return y, None


@dataclass(frozen=True, eq=False)
class NegativeBinomialFamily(Counts):
    """The loss for a known dispersion: a number, or (..., outputs, 1)."""

    dispersion: float | Tensor
    convex = True

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        size, logit = self._size_and_logit(eta)
        return _normalizer(y, size) - y * F.logsigmoid(logit) - size * F.logsigmoid(-logit)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        size, logit = self._size_and_logit(eta)
        return size * logit.sigmoid() - y * (-logit).sigmoid()

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        size, logit = self._size_and_logit(eta)
        return (y + size) * logit.sigmoid() * (-logit).sigmoid()

    def _size_and_logit(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        alpha = torch.as_tensor(self.dispersion, dtype=eta.dtype, device=eta.device)
        return 1 / alpha, eta + alpha.log()


class EstimatedDispersion(Profiled, Counts):
    """The loss at the best dispersion, whose logarithm is the nuisance parameter.

    The Hessian is that for a fixed dispersion. It is never indefinite, and near a fit it is nearly
    exact, since the dispersion and the mean are orthogonal (Lawless, 1987).
    """

    def __init__(self, y: Tensor, shares: Tensor) -> None:
        self.y, self.w = y, shares.expand(y.shape[1])
        self.counts, codes = y.unique(return_inverse=True)  # spares most of the gamma functions
        self.masses = y.new_zeros(len(y), len(self.counts))
        self.masses.scatter_add_(1, codes, self.w.expand_as(y))

    def given(self, parameters: Tensor) -> NegativeBinomialFamily:
        return NegativeBinomialFamily(parameters.exp())

    def guess(self, eta: Tensor) -> Tensor:
        """The greater of two moment estimates, which emphasise the large and the small means."""
        mean = eta.exp()
        excess = (self.y - mean).square() - self.y
        large, small = (
            excess @ self.w / (mean.square() @ self.w),
            (excess / mean) @ self.w / (mean @ self.w),
        )
        alpha = large.maximum(small).nan_to_num(1.0).clamp(math.exp(-MAX_LOG_DISPERSION), 10)
        return alpha.log()[..., None]

    def newton(self, eta: Tensor, parameters: Tensor) -> NewtonStep:
        y, size, logit = self.y, (-parameters).exp(), eta + parameters
        share, rest, soft = logit.sigmoid(), (-logit).sigmoid(), -F.logsigmoid(-logit)
        first = size * ((self.counts + size).digamma() - size.digamma())
        second = size.square() * ((self.counts + size).polygamma(1) - size.polygamma(1))
        value = self._sum(size * soft - y * F.logsigmoid(logit), _normalizer(self.counts, size))
        slope = self._sum(size * (share - soft) - y * rest, first)
        rows = (y + size) * share * rest + size * (soft - 2 * share)
        curvature = self._sum(rows, -first - second)
        step = (slope / curvature.clamp(min=0)).nan_to_num(0).clamp(-MAX_LOG_STEP, MAX_LOG_STEP)
        step = parameters - (parameters - step).clamp(-MAX_LOG_DISPERSION, MAX_LOG_DISPERSION)
        return NewtonStep(value, step, slope * step / 2)

    def _sum(self, by_row: Tensor, by_count: Tensor) -> Tensor:
        return (by_row @ self.w + (by_count * self.masses).sum(-1))[..., None]


def _normalizer(y: Tensor, size: Tensor) -> Tensor:
    """log(y!·Γ(size)/Γ(y + size)), without the large terms that would cancel."""
    excess = _stirling_excess(y) + _stirling_excess(size) - _stirling_excess(y + size)
    return excess - (size - 1) * (y / size).log1p() - torch.special.xlog1py(y, size / y)


def _stirling_excess(x: Tensor) -> Tensor:
    """log x! − (x·log x − x). For a large x, Stirling's series keeps the digits."""
    r = x.reciprocal()
    series = (2 * math.pi * x).log() / 2 + r * (1 / 12 - r**2 * (1 / 360 - r**2 / 1260))
    return series.where(x > 50, (x + 1).lgamma() - x.xlogy(x) + x)
