"""Finding the live objects of a class.

A parameter does not refer to its module, nor an optimizer to its scheduler, so only the garbage
collector can lead from the one to the other. A search takes about 0.15 s for the half
million objects of torch, transformers and Lightning.
"""

import gc
from collections.abc import Iterator
from itertools import compress
from typing import Any


def instances(*kinds: type) -> list[Any]:
    """All live objects of these classes or subclasses, except those hidden by `gc.freeze`."""
    wanted, objects = {id(x) for kind in kinds for x in _descendants(kind)}, gc.get_objects()
    return list(compress(objects, map(wanted.__contains__, map(id, map(type, objects)))))


def gc_is_frozen() -> bool:
    """Whether `gc.freeze` has been called since this package was imported."""
    return not any(x is _descendants for x in gc.get_objects())


def _descendants(kind: type) -> Iterator[type]:
    yield kind
    children: list[type] = type.__subclasses__(kind)
    for child in children:
        yield from _descendants(child)
