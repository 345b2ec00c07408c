"""A `state_dict` without its zeros."""

from .api import is_packed, pack, unpack

__all__ = ["is_packed", "pack", "unpack"]
