"""What the benchmarks share: registration, tables, measurement, data and the peers."""

from .core import (
    DOCS,
    FAILED,
    Benchmark,
    Settings,
    Skip,
    Table,
    Timing,
    benchmark,
    peak_memory,
    synchronize,
    timed,
)
from .targets import verdict, without_targets
from .worker import Crash, TimeLimit, Worker

__all__ = [
    "DOCS",
    "FAILED",
    "Benchmark",
    "Crash",
    "Settings",
    "Skip",
    "Table",
    "TimeLimit",
    "Timing",
    "Worker",
    "benchmark",
    "peak_memory",
    "synchronize",
    "timed",
    "verdict",
    "without_targets",
]
