"""The named generalised linear models. All take the arguments of `GLM`."""

from typing import Any

from torchsparse_opt.runtime.inputs import as_number

from .base import GLM
from .families import Bernoulli, Categorical, GammaFamily, Gaussian, HuberFamily, PoissonFamily


class LeastSquares(GLM):
    """Half the mean squared error. A y of shape (n, outputs) fits several outputs at once."""

    family = Gaussian()


class Logistic(GLM):
    """The mean log-loss.

    y holds two labels of any kind, of which the greater is the positive class, or proportions:
    numbers in [0, 1] of which any is a fraction. A y of shape (n, outputs) with entries in [0, 1]
    is a multi-label problem.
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
    """Half the squared residual up to `delta`, in the units of y, and linear beyond it."""

    def __init__(self, X: Any, y: Any, *, delta: float = 1.0, **options: Any) -> None:
        family = HuberFamily(as_number(delta, "delta", positive=True))
        super().__init__(X, y, family=family, **options)
