"""Caching the outputs of finished modules, so that repeated forward passes skip them."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn

from .calls import intercepted
from .disk_list import DeviceMemoryLimit, DiskList
from .padding.tracking import Padding
from .trace import Span


class Replay:
    """The outputs of finished modules on every batch, which later passes read and do not compute.

    The model's own `forward` still runs, so nothing is assumed about how it is put together. A
    finished module whose output only other finished modules use returns a placeholder. That is
    wrong for a module with side effects: callers compare the result with the trace.
    """

    def __init__(self, room: DeviceMemoryLimit) -> None:
        self._room = room
        self._known: dict[Span, DiskList | None] = {}
        self._next: dict[Span, DiskList | None] = {}

    def begin(self, finished: Mapping[Span, bool]) -> None:
        """Start a pass over the batches that also records the modules newly `finished`."""
        self._known, stale = self._next, self._known
        _close(stale, but=self._known)
        self._next = {
            span: self._store(span) if needed else None for span, needed in finished.items()
        }

    def _store(self, span: Span) -> DiskList | None:
        return self._known[span] if span in self._known else DiskList(self._room)

    @contextmanager
    def batch(self, index: int, padding: Padding) -> Iterator[None]:
        """The context in which to run the model on this batch. Outputs keep their `padding`."""
        handlers: dict[nn.Module, Callable[..., Any]] = {}
        for span, store in self._next.items():
            if store is not None:
                handlers[span.module] = partial(_record, store, index, padding)
        for span, store in self._known.items():
            handlers[span.module] = partial(_play, span, store, index, padding)
        with intercepted(handlers):
            yield
        if any(store is not None and len(store) <= index for store in self._next.values()):
            raise LookupError("a module of the first batch did not run on this one")

    def close(self) -> None:
        _close(self._known, but={})
        _close(self._next, but={})
        self._known, self._next = {}, {}


def _record(
    store: DiskList,
    index: int,
    padding: Padding,
    forward: Callable[..., Any],
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    if len(store) != index:
        raise LookupError("a module ran once on the first batch, and more often on this one")
    output = forward(*args, **kwargs)
    store.append((output, padding.saved(output)))
    return output


def _play(
    span: Span, store: DiskList | None, index: int, padding: Padding, /, *args: Any, **kwargs: Any
) -> Any:
    if store is None:
        return span.placeholder
    output, marks = store[index]
    padding.restore(output, marks)
    return output


def _close(spools: Mapping[Span, DiskList | None], but: Mapping[Span, DiskList | None]) -> None:
    for span, store in spools.items():
        if store is not None and store is not but.get(span):
            store.close()
