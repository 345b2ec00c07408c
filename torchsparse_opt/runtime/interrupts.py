"""Ctrl-C reaches the caller, and carries what had been found."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def attaching(so_far: Callable[[Any], Any]) -> Iterator[None]:
    """Give a `KeyboardInterrupt` from the block the attribute `result`, and let it go on.

    That is what the call would return for the work done so far, or None. `so_far` makes it, and
    is given what a call inside the block has attached, or None.
    """
    try:
        yield
    except KeyboardInterrupt as interrupt:
        attributes = vars(interrupt)
        attributes["result"] = so_far(attributes.get("result"))
        raise
