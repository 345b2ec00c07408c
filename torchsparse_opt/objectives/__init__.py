"""What is minimised."""

from .base import Objective, Point
from .function import Function
from .glm.base import GLM
from .glm.cox import Cox
from .glm.family import Family
from .glm.models import Gamma, Huber, LeastSquares, Logistic, Multinomial, Poisson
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
    "Objective",
    "Point",
    "Poisson",
    "Quadratic",
]
