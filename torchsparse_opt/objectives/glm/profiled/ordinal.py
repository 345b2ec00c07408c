"""The proportional-odds model for ordered classes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter, solve_factored
from torchsparse_opt.objectives.base import Point
from torchsparse_opt.objectives.glm.base import GLM
from torchsparse_opt.objectives.glm.family import Curvature, Family
from torchsparse_opt.objectives.glm.labels import ordered_targets
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.glm.prediction import Link
from torchsparse_opt.runtime.memory import check_fits

from .base import NewtonStep, Profiled


class Ordinal(GLM):
    """The mean negative log-likelihood of P(y ≤ c) = sigmoid(threshold[c] − η) (McCullagh, 1980).

    `coef` is (features,), and a positive one favours higher classes. The thresholds take the place
    of an intercept; the result has them as `thresholds`, and `predict` gives a probability for each
    of its `classes`.

    Args:
        X: (n, p), in any form that `GLM` takes.
        y: (n,) labels: numbers, or an ordered categorical of pandas, polars or Arrow.
        classes: the labels from the lowest to the highest, where y does not tell their order.
        l2, weights, offset, standardize, device: see `GLM`.
    """

    shift_invariant = True
    family: ProportionalOdds

    def __init__(self, X: Any, y: Any, *, classes: Any = None, **options: Any) -> None:
        if "intercept" in options:
            raise TypeError("Ordinal takes no intercept=: its thresholds are always fitted")
        if options.get("process_group") is not None:
            raise ValueError("Ordinal fits its thresholds to all the rows: pass no process_group")
        self._order = classes
        unfitted = CumulativeLogit(torch.empty(0, device="cpu"))
        super().__init__(X, y, family=unfitted, intercept=False, **options)

    def __repr__(self) -> str:
        n, p = self.raw.shape
        return f"Ordinal({n}×{p}, {len(self.link.classes or ())} classes, l2={self.l2:g})"

    def fitted_link(self, point: Point) -> Link:
        assert isinstance(point, LinearPoint)
        shift = self.decode(point.x)[0] @ self._center
        thresholds = self.family.for_all_classes(self.family.parameters(point.eta)[0] + shift)
        return replace(self.link, family=CumulativeLogit(thresholds.cpu()))

    def _targets(self, y: Any) -> tuple[Tensor, list[Any] | None]:
        codes, classes = ordered_targets(y, vars(self).pop("_order"), self.device)
        return super()._targets(codes)[0], classes

    def _family_for(self, shares: Tensor) -> Family:
        return ProportionalOdds(self._y, shares, len(self.link.classes or ()))


@dataclass(frozen=True, eq=False)
class CumulativeLogit(Family):
    """The loss for known `thresholds` (..., classes − 1). y holds the classes' numbers.

    With u and l the distances from η to the thresholds above and below a row's class, its loss
    −log(σ(u) − σ(l)) is −log σ(u) − log σ(−l) − log(1 − exp(l − u)), which loses no digits.
    """

    thresholds: Tensor

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        lower, upper = self.distances(eta, y)
        return -(F.logsigmoid(upper) + F.logsigmoid(-lower) + (lower - upper).expm1().neg().log())

    def value(self, eta: Tensor, y: Tensor, w: Tensor) -> Tensor:
        return (self.loss(eta, y) * w).masked_fill_(w == 0, 0).sum((-2, -1))

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        lower, upper = self.distances(eta, y)
        return (-upper).sigmoid() - lower.sigmoid()

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        lower, upper = self.distances(eta, y)
        return _density(lower) + _density(upper)

    def mean(self, eta: Tensor) -> Tensor:
        classes = torch.arange(len(self.thresholds) + 1, device=eta.device)
        each = [self.loss(eta, c.expand(eta.shape)).neg().exp() for c in classes]
        return torch.cat(each, -2).nan_to_num_(0)

    def distances(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """l and u for each row; infinite beyond the first and the last threshold."""
        edges, codes = _with_ends(self.thresholds.to(eta)), y[0].long()
        return edges[..., :-1][..., codes] - eta, edges[..., 1:][..., codes] - eta


class ProportionalOdds(Profiled):
    """`CumulativeLogit` at its best thresholds, between the classes that have any weight."""

    separable = saturates = convex = True

    def __init__(self, y: Tensor, shares: Tensor, n_classes: int) -> None:
        self.w = shares.expand(y.shape[1])
        advice = "merge neighbouring classes, or fit y as a quantity"
        check_fits(n_classes, n_classes, y.device, "the Hessian of the thresholds", advice)
        masses = shares.new_zeros(n_classes).index_add_(0, y[0].long(), self.w)
        self.masses, self.places = masses[masses > 0], (masses > 0).cumsum(0)
        if len(self.masses) < 2:
            raise ValueError("weights leave one class only; at least two are needed")
        self.y = (self.places - 1).clamp(min=0)[y.long()]

    def given(self, parameters: Tensor) -> CumulativeLogit:
        return CumulativeLogit(parameters)

    def for_all_classes(self, thresholds: Tensor) -> Tensor:
        """The thresholds of all classes, where those without weight get an empty interval."""
        return _with_ends(thresholds)[self.places[:-1]]

    def guess(self, eta: Tensor) -> Tensor:
        """The quantiles of a logistic law with the mean and variance of η plus its noise."""
        mean = (eta @ self.w)[..., None]
        variance = ((eta - mean).square() @ self.w)[..., None]
        return mean + self.masses.cumsum(0)[:-1].logit() * (1 + 3 / math.pi**2 * variance).sqrt()

    def newton(self, eta: Tensor, parameters: Tensor) -> NewtonStep:
        lower, upper = self.given(parameters).distances(eta, self.y)
        gaps, inner = parameters.diff(), self.masses[1:-1]
        value = (F.logsigmoid(upper) + F.logsigmoid(-lower)) @ self.w
        value += (-gaps).expm1().neg().log() @ inner
        push = F.pad(inner / gaps.expm1(), (1, 1))  # of each class, on the thresholds around it
        gradient = self.by_threshold(lower.sigmoid(), -(-upper).sigmoid()) + push.diff()
        H = self._threshold_hessian(_density(lower), _density(upper), gaps)
        step = solve_factored(torch.linalg.cholesky_ex(H)[0], gradient)
        reach = 4 + (eta.amax(-1, keepdim=True) - eta.amin(-1, keepdim=True)) / 2
        step *= (reach / step.abs().amax(-1, keepdim=True)).clamp(max=1)
        return NewtonStep(-value[..., None], step, (gradient * step).sum(-1, keepdim=True) / 2)

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        thresholds = self.parameters(eta)
        below, above = map(_density, self.given(thresholds).distances(eta, self.y))
        H = self._threshold_hessian(below, above, thresholds.diff())
        return ThresholdCurvature(self, below, above, H[..., 0, :, :])

    def least(self, y: Tensor) -> Tensor:
        return y.new_zeros(())

    def separates(self, eta: Tensor, y: Tensor) -> Tensor:
        lower, upper = self.given(self.parameters(eta)).distances(eta, self.y)
        return (lower < 0) & (upper > 0)

    def by_threshold(self, below: Tensor, above: Tensor) -> Tensor:
        """Weighted sums of the rows' values for the threshold below and the one above them."""
        sums = below.new_zeros(*below.shape[:-1], len(self.masses) + 1)
        codes = self.y[0].expand(below.shape)
        sums[..., :-1].scatter_add_(-1, codes, below * self.w)
        sums[..., 1:].scatter_add_(-1, codes, above * self.w)
        return sums[..., 1:-1]

    def _threshold_hessian(self, below: Tensor, above: Tensor, gaps: Tensor) -> Tensor:
        coupling = self.masses[1:-1] / (2 * (gaps / 2).sinh()).square()
        diagonal = (
            self.by_threshold(below, above) + F.pad(coupling, (1, 0)) + F.pad(coupling, (0, 1))
        )
        H = diagonal.diag_embed() - coupling.diag_embed(1) - coupling.diag_embed(-1)
        return damped(H, jitter(H.dtype))


class ThresholdCurvature(Curvature):
    """The Hessian in the predictor with the thresholds profiled out: a Schur complement."""

    def __init__(self, family: ProportionalOdds, below: Tensor, above: Tensor, H: Tensor) -> None:
        super().__init__((below + above) * family.w)
        self.family, self.below, self.above = family, below, above
        identity = torch.eye(H.shape[-1], dtype=H.dtype, device=H.device)
        factor = torch.linalg.cholesky_ex(H)[0]
        self.whitening = torch.linalg.solve_triangular(factor, identity, upper=False)

    def apply(self, u: Tensor) -> Tensor:
        moves, codes = F.pad(self._whitened(u) @ self.whitening, (1, 1)), self.family.y[0]
        followed = self.below * moves[..., codes] + self.above * moves[..., codes + 1]
        return self.weights * u - followed * self.family.w

    def coupling(self, columns: Tensor, outputs: Tensor) -> Tensor:
        return self._whitened(columns)

    def _whitened(self, u: Tensor) -> Tensor:
        return self.family.by_threshold(self.below * u, self.above * u) @ self.whitening.mT


def _with_ends(thresholds: Tensor) -> Tensor:
    return F.pad(F.pad(thresholds, (1, 0), value=-math.inf), (0, 1), value=math.inf)


def _density(distance: Tensor) -> Tensor:
    return distance.sigmoid() * (-distance).sigmoid()
