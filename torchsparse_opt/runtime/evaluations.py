"""The count of a run's evaluations of the loss, and the limit on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


class EvaluationLimit(Exception):
    """One more evaluation would exceed the limit."""


@dataclass
class Evaluations:
    """Belongs to a run and not to its objective, which threads may share."""

    count: int = 0
    limit: float = math.inf
    deadline: float = math.inf  # on `time.perf_counter`, for the runs inside this one too

    @contextmanager
    def counting(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current: ContextVar[Evaluations | None] = ContextVar("evaluations", default=None)


def count_evaluations(count: int = 1) -> None:
    """Call it before evaluating a loss at so many points."""
    if (evaluations := _current.get()) is not None:
        if evaluations.count + count > evaluations.limit:
            raise EvaluationLimit
        evaluations.count += count


def current_evaluations() -> Evaluations | None:
    """Those of the run that is taking a step, for a run inside it to share."""
    return _current.get()


def evaluations_so_far() -> int:
    evaluations = _current.get()
    return 0 if evaluations is None else evaluations.count
