"""Objectives: the losses that solvers minimise."""

from .base import Objective, Point
from .function import Function
from .glm.base import GLM
from .glm.cox import Cox
from .glm.family import Family
from .glm.models import (
    Gamma,
    Huber,
    LeastSquares,
    Logistic,
    Multinomial,
    Poisson,
    Quantile,
    Tweedie,
)
from .glm.profiled.negative_binomial import NegativeBinomial
from .glm.profiled.ordinal import Ordinal
from .glm.ridge import StandardizedRidge
from .quadratic import Quadratic

__all__ = [
    "GLM",
    "Cox",
    "Family",
    "Function",
    "Gamma",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Multinomial",
    "NegativeBinomial",
    "Objective",
    "Ordinal",
    "Point",
    "Poisson",
    "Quadratic",
    "Quantile",
    "StandardizedRidge",
    "Tweedie",
]
