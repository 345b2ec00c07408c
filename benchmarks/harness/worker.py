"""Calls with a time limit."""

import faulthandler
import multiprocessing
import pickle
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any, TypeVar

from .simulation import call_in_child

T = TypeVar("T")
START_METHOD = "spawn"  # a fork cannot use CUDA if its parent has looked for it


class TimeLimit(Exception):
    """A call in a `Worker` was stopped. `str()` of it is fit for a table cell."""


class Crash(Exception):
    """A call in a `Worker` killed its process. The next call gets a new one."""


class Worker:
    """A second process, for calls that need a time limit: compiled code ignores signals.

    Use it as a context manager. Functions and arguments must pickle; call `timed` inside the
    function, so that the transfer is not counted.
    """

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def call(self, function: Callable[..., T], *args: Any, limit: float) -> T:
        """`function(*args)`; raises `TimeLimit` if it has not returned in `limit` seconds."""
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context(START_METHOD))
        # Large arrays pass through a file many times faster than through the pool's pipe.
        with tempfile.TemporaryDirectory() as directory:
            job = Path(directory, "job")
            with job.open("wb") as file:
                pickle.dump((function, args), file, protocol=5)
            try:
                return self._pool.submit(_call_or_exit, job, limit).result()
            except BrokenProcessPool:
                self.close()
                log = job.with_suffix(".log")
                if log.exists() and log.read_text().startswith("Timeout"):
                    raise TimeLimit(f"stopped at {limit:g} s") from None
                raise Crash("crashed") from None

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _call_or_exit(job: Path, limit: float) -> Any:
    with job.open("rb") as file:
        function, args = pickle.load(file)
    with job.with_suffix(".log").open("w") as log:
        faulthandler.dump_traceback_later(limit, exit=True, file=log)
        try:
            return call_in_child(function, *args)
        finally:
            faulthandler.cancel_dump_traceback_later()
