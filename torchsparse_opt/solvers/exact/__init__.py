"""Branch and bound, which proves how far a fit is from the best one."""

from .solver import Exact

__all__ = ["Exact"]
