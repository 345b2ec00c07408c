"""The design matrix X in every form of storage, and its standardisation."""

from .operator import Operator
from .streamed import Streamed

__all__ = ["Operator", "Streamed"]
