"""Counting of a run's loss evaluations, and its evaluation and time limits."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Literal


class LimitReached(Exception):
    """The run has no time or no evaluation left. Its loop catches this, and ends."""


@dataclass
class Evaluations:
    """The evaluation count and the limits of a run, shared with the runs nested in it.

    They are not stored on the objective, which threads may share.

    Attributes:
        deadline: on `time.perf_counter`.
        on_any_rank: whether any of the processes that share the run raises a flag, if there are
            several and one has a deadline. Their clocks differ, and they must stop together.
        reached: the limit that has cut some work short, even if that work returned normally.
    """

    count: int = 0
    limit: float = math.inf
    deadline: float = math.inf
    on_any_rank: Callable[[bool], bool] | None = None
    reached: Literal["count", "time"] | None = None

    @contextmanager
    def counting(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)

    def check_time(self) -> None:
        late = time.perf_counter() >= self.deadline
        if late if self.on_any_rank is None else self.on_any_rank(late):
            self.reached = "time"
            raise LimitReached


_current: ContextVar[Evaluations | None] = ContextVar("evaluations", default=None)


def count_evaluations(count: int = 1) -> None:
    """Count `count` loss evaluations before making them. Raises `LimitReached` at either limit."""
    if (evaluations := _current.get()) is not None:
        evaluations.check_time()
        if evaluations.count + count > evaluations.limit:
            evaluations.reached = "count"
            raise LimitReached
        evaluations.count += count


def check_time() -> None:
    """Raise `LimitReached` if time is up. Call it in each turn of a long loop with no evaluation.

    Processes that share a run may differ in such loops, so they stop at the next evaluation.
    """
    if (evaluations := _current.get()) is not None and evaluations.on_any_rank is None:
        evaluations.check_time()


@contextmanager
def without_deadline() -> Iterator[None]:
    """Lift the deadline, for the little work that turns an unfinished step into a point."""
    evaluations = _current.get() or Evaluations()
    deadline, evaluations.deadline = evaluations.deadline, math.inf
    try:
        yield
    finally:
        evaluations.deadline = deadline


def current_evaluations() -> Evaluations | None:
    """The `Evaluations` of the run that is taking a step, for a nested run to share."""
    return _current.get()


def evaluations_so_far() -> int:
    evaluations = _current.get()
    return 0 if evaluations is None else evaluations.count
