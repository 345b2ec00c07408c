"""The default solver."""

from .solver import Auto

__all__ = ["Auto"]
