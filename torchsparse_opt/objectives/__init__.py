"""What is minimised."""

from .base import Objective, Point
from .cox import Cox
from .family import Family
from .function import Function
from .glm import GLM
from .models import Gamma, Huber, LeastSquares, Logistic, Multinomial, Poisson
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
