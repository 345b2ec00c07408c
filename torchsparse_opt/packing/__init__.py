"""A `state_dict` without its zeros."""

from .api import pack, unpack

__all__ = ["pack", "unpack"]
