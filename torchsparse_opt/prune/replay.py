"""Running a model again and again, ever further, without computing its finished part again."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from torch import nn

from torchsparse_opt.prune.calls import intercepted
from torchsparse_opt.prune.spool import Spool
from torchsparse_opt.prune.trace import Span


class Replay:
    """The outputs of finished modules on every batch, which later passes read and do not compute.

    The model's own `forward` still runs, so nothing is assumed about how it is put together. A
    finished module whose output only other finished modules use returns a placeholder. That is
    wrong for a module with side effects: callers compare the result with the trace.
    """

    def __init__(self) -> None:
        self._known: dict[Span, Spool | None] = {}
        self._next: dict[Span, Spool | None] = {}

    def begin(self, finished: Mapping[Span, bool]) -> None:
        """Start a pass over the batches that also records the modules newly `finished`."""
        self._known, stale = self._next, self._known
        _close(stale, but=self._known)
        self._next = {
            span: (self._known[span] if span in self._known else Spool()) if needed else None
            for span, needed in finished.items()
        }

    @contextmanager
    def batch(self, index: int) -> Iterator[None]:
        """The context in which to run the model on this batch."""
        handlers: dict[nn.Module, Callable[..., Any]] = {}
        for span, spool in self._next.items():
            if spool is not None:
                handlers[span.module] = partial(_record, spool, index)
        for span, spool in self._known.items():
            handlers[span.module] = partial(_play, span, spool, index)
        with intercepted(handlers):
            yield
        if any(spool is not None and len(spool) <= index for spool in self._next.values()):
            raise LookupError("a module of the first batch did not run on this one")

    def close(self) -> None:
        _close(self._known, but={})
        _close(self._next, but={})
        self._known, self._next = {}, {}


def _record(
    spool: Spool, index: int, forward: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    if len(spool) != index:
        raise LookupError("a module ran once on the first batch, and more often on this one")
    output = forward(*args, **kwargs)
    spool.append(output)
    return output


def _play(span: Span, spool: Spool | None, index: int, /, *args: Any, **kwargs: Any) -> Any:
    return span.placeholder if spool is None else spool[index]


def _close(spools: Mapping[Span, Spool | None], but: Mapping[Span, Spool | None]) -> None:
    for span, spool in spools.items():
        if spool is not None and spool is not but.get(span):
            spool.close()
