"""The built-in families."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.schur import dependence_tol
from torchsparse_opt.runtime.inputs import check_all

from .family import Curvature, Family, rows_of
from .labels import binary_targets, class_targets


class Gaussian(Family):
    convex = True
    quadratic = True
    degree = 2

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta - y).square_().mul_(0.5)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta - y

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.new_ones(())

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def least(self, y: Tensor) -> Tensor:
        return y.new_zeros(())


class Bernoulli(Family):
    separable = saturates = True
    convex = True

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        # In this order the two large terms cancel exactly, and a tiny loss keeps its digits.
        return eta.clamp(min=0).addcmul(y, eta, value=-1) + F.softplus(-eta.abs())

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.sigmoid() - y

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.sigmoid() * (-eta).sigmoid()

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def link(self, mean: Tensor) -> Tensor:
        return mean.logit(eps=1e-12)

    def least(self, y: Tensor) -> Tensor:
        return torch.special.entr(y) + torch.special.entr(1 - y)

    def targets(self, y: Any, device: torch.device) -> tuple[Tensor, list[Any] | None]:
        return binary_targets(y, device)

    def separates(self, eta: Tensor, y: Tensor) -> Tensor:
        return torch.where(eta > 0, y == 1, (eta < 0) & (y == 0))


class Categorical(Family):
    convex = True
    elementwise = False
    relative = True
    separable = saturates = True

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return -y * eta.log_softmax(-2)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.softmax(-2) - y

    def hessian(self, eta: Tensor, y: Tensor, w: Tensor) -> Curvature:
        return SoftmaxCurvature(eta.softmax(-2), w)

    def mean(self, eta: Tensor) -> Tensor:
        return eta.softmax(-2)

    def link(self, mean: Tensor) -> Tensor:
        logits = mean.clamp(min=1e-12).log()
        return logits - logits.mean()

    def least(self, y: Tensor) -> Tensor:
        return torch.special.entr(y)

    def targets(self, y: Any, device: torch.device) -> tuple[Tensor, list[Any] | None]:
        return class_targets(y, device)

    def separates(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta == eta.amax(-2, keepdim=True)) == (y == 1)


class SoftmaxCurvature(Curvature):
    """w·(diag(p) − ppᵀ) for each row."""

    def __init__(self, probabilities: Tensor, w: Tensor) -> None:
        # Where p nears 1 the two terms cancel, and their rounding must not leave a negative result.
        super().__init__(probabilities * (w * (1 + dependence_tol(torch.finfo(w.dtype).eps))))
        self.probabilities, self.w = probabilities, w

    @property
    def diagonal(self) -> Tensor:
        return self.weights * (1 - self.probabilities)

    def apply(self, u: Tensor) -> Tensor:
        return self.weights * (u - (self.probabilities * u).sum(-2, keepdim=True))

    def coupling(self, columns: Tensor, outputs: Tensor) -> Tensor:
        return rows_of(self.probabilities * self.w.sqrt(), outputs).mul_(columns)


class LogLink(Family):
    def mean(self, eta: Tensor) -> Tensor:
        return eta.exp()

    def link(self, mean: Tensor) -> Tensor:
        return torch.where(mean > 0, mean, 1e-12).log()


class PoissonFamily(LogLink):
    convex = True
    saturates = True

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.exp() - y * eta

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.exp() - y

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return eta.exp()

    def least(self, y: Tensor) -> Tensor:
        return y - y.xlogy(y)

    def targets(self, y: Any, device: torch.device) -> tuple[Tensor, None]:
        y, _ = super().targets(y, device)
        check_all(y >= 0, y, "y", "hold non-negative counts for the Poisson loss")
        return y, None


class GammaFamily(LogLink):
    convex = True

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return y * (-eta).exp() + eta

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return 1 - y * (-eta).exp()

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return y * (-eta).exp()

    def least(self, y: Tensor) -> Tensor:
        return 1 + y.log()

    def targets(self, y: Any, device: torch.device) -> tuple[Tensor, None]:
        y, _ = super().targets(y, device)
        check_all(y > 0, y, "y", "be positive for the gamma loss")
        return y, None


@dataclass(frozen=True)
class HuberFamily(Family):
    delta: float
    convex = True

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        clipped = self.slope(eta, y)
        return clipped * (eta - y - clipped / 2)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta - y).clamp(-self.delta, self.delta)

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return ((eta - y).abs() <= self.delta).to(eta.dtype)

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def least(self, y: Tensor) -> Tensor:
        return y.new_zeros(())


@dataclass(frozen=True)
class TweedieFamily(LogLink):
    """The log link with the variance φ·μ^power, for a power other than 1 and 2."""

    power: float

    @property
    def saturates(self) -> bool:  # type: ignore[override]
        return self.power < 2

    convex = saturates

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        observed, fitted = self._terms(eta, y)
        return fitted / (2 - self.power) - observed / (1 - self.power)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        observed, fitted = self._terms(eta, y)
        return fitted - observed

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        observed, fitted = self._terms(eta, y)
        return (2 - self.power) * fitted - (1 - self.power) * observed

    def least(self, y: Tensor) -> Tensor:
        return y.pow(2 - self.power) / ((2 - self.power) * (self.power - 1))

    def targets(self, y: Any, device: torch.device) -> tuple[Tensor, None]:
        y, _ = super().targets(y, device)
        valid, rule = (y >= 0, "non-negative") if self.power < 2 else (y > 0, "positive")
        check_all(valid, y, "y", f"be {rule} for the Tweedie loss of power {self.power:g}")
        return y, None

    def _terms(self, eta: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """y·μ^(1 − power), which is 0 where y is, and μ^(2 − power)."""
        return (y.log() + (1 - self.power) * eta).exp(), ((2 - self.power) * eta).exp()


@dataclass(frozen=True)
class QuantileFamily(Family):
    """The pinball loss (Koenker and Bassett, 1978)."""

    quantile: float
    smooth = False
    degree = 1
    convex = True

    def loss(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta - y) * self.slope(eta, y)

    def slope(self, eta: Tensor, y: Tensor) -> Tensor:
        return (eta - y).sign_().mul_(0.5).add_(0.5 - self.quantile)

    def curvature(self, eta: Tensor, y: Tensor) -> Tensor:
        return torch.zeros_like(eta)

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def least(self, y: Tensor) -> Tensor:
        return y.new_zeros(())
