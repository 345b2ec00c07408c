"""Partial results on Ctrl-C: the `KeyboardInterrupt` reaches the caller with them attached."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def result_on_interrupt(so_far: Callable[[Any], Any]) -> Iterator[None]:
    """Attach a `result` attribute to a `KeyboardInterrupt` from the block, and re-raise it.

    `result` is what the call would return for the work done so far, or None. `so_far` computes it
    from the result that a nested call has attached, or from None.
    """
    try:
        yield
    except KeyboardInterrupt as interrupt:
        attributes = vars(interrupt)
        attributes["result"] = so_far(attributes.get("result"))
        raise
