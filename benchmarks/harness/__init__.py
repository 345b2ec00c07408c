"""What the benchmarks share: registration, tables, measurement, data and the peers."""

from .core import (
    DOCS,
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
