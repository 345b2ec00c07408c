"""Selection, symmetric solves, and design matrices."""

from .operator import Operator
from .streamed import Streamed

__all__ = ["Operator", "Streamed"]
