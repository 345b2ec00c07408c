"""The named generalised linear models. All take the arguments of `GLM`."""

from dataclasses import replace
from typing import Any

from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.runtime.modes import plain_mode

from .base import GLM
from .families import (
    Bernoulli,
    Categorical,
    GammaFamily,
    Gaussian,
    HuberFamily,
    PoissonFamily,
    QuantileFamily,
    TweedieFamily,
)
from .robust_scale import residual_scale

HUBER_CONSTANT = 1.345  # Huber's constant, for 95% efficiency under normal noise


class LeastSquares(GLM):
    """Half the mean squared error. A y of shape (n, outputs) fits several outputs at once."""

    family = Gaussian()


class Logistic(GLM):
    """The mean log-loss.

    y holds two labels of any kind, of which the greater (for an ordered categorical, the later) is
    the positive class, or proportions: numbers in [0, 1] of which any is a fraction. A y of shape
    (n, outputs) with entries in [0, 1] is a multi-label problem.
    """

    family = Bernoulli()


class Multinomial(GLM):
    """The mean softmax cross-entropy; `coef` has a row for each class, in sorted order.

    y holds labels of any kind, or a row of class probabilities for each observation.
    """

    family = Categorical()


class Poisson(GLM):
    """The mean of exp(η) − yη, for counts. Pass the logarithm of an exposure as `offset`."""

    family = PoissonFamily()


class Gamma(GLM):
    """The mean of y·exp(−η) + η, for positive responses whose spread grows with their mean."""

    family = GammaFamily()


class Huber(GLM):
    """Half the squared residual up to `delta`, in the units of y, and linear beyond it.

    By default `delta` is 1.345 robust standard deviations of the residuals of a sparse pilot fit,
    which costs 5% of efficiency if the noise is normal (Huber, 1964).
    """

    family: HuberFamily

    def __init__(self, X: Any, y: Any, *, delta: float | None = None, **options: Any) -> None:
        family = HuberFamily(1.0 if delta is None else as_number(delta, "delta", positive=True))
        super().__init__(X, y, family=family, **options)
        if delta is None:
            with plain_mode(self.device):
                self._set_scale(residual_scale(self, self._with_scale))

    @property
    def delta(self) -> float:
        """The threshold between quadratic and linear loss, as given or estimated."""
        return self.family.delta

    def _with_scale(self, scale: float) -> "Huber":
        other = self.ridged(0)
        other._set_scale(scale)
        return other

    def _set_scale(self, scale: float) -> None:
        self.family = HuberFamily(HUBER_CONSTANT * scale)
        self.response = replace(self.response, family=self.family)
        self.link = replace(self.link, family=self.family)


class Tweedie(GLM):
    """The log link with a variance proportional to μ^power, fitted by quasi-likelihood.

    The loss is the mean of μ^(2 − power)/(2 − power) − y·μ^(1 − power)/(1 − power). A power between
    1 and 2 suits amounts with exact zeros, such as insurance claims. 1 gives `Poisson`'s loss and 2
    `Gamma`'s; from 2 on, y must be positive.
    """

    def __init__(self, X: Any, y: Any, *, power: float = 1.5, **options: Any) -> None:
        if (power := as_number(power, "power")) < 1:
            raise ValueError(f"power must be at least 1, got {power:g}; for 0 use LeastSquares")
        limits = {1.0: PoissonFamily(), 2.0: GammaFamily()}
        super().__init__(X, y, family=limits.get(power, TweedieFamily(power)), **options)


class Quantile(GLM):
    """The mean pinball loss, whose best prediction is the given quantile of y."""

    family: QuantileFamily

    def __init__(self, X: Any, y: Any, *, quantile: float = 0.5, **options: Any) -> None:
        if not 0 < (level := as_number(quantile, "quantile")) < 1:
            raise ValueError(f"quantile must lie between 0 and 1, such as 0.9, got {quantile}")
        super().__init__(X, y, family=QuantileFamily(level), **options)

    def _set_weights(self, weights: Any) -> None:
        super()._set_weights(weights)
        y = self._y if self._offset is None else self._y - self._offset
        self._baseline = self.quantiles(y, self.family.quantile)
