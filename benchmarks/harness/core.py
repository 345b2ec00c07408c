"""What every benchmark uses: registration, settings, tables and measurement."""

import contextlib
import ctypes
import gc
import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch

T = TypeVar("T")
DOCS = Path(__file__).resolve().parents[2] / "docs"
FAILED = "**failed**"  #: a cell that makes its benchmark fail, once the table has been printed


class Skip(Exception):
    """Raised by a benchmark that cannot run here. The message says what is missing."""


@dataclass(frozen=True)
class Settings:
    """The command line. `quick` asks for a smoke run of a few seconds, which is never recorded."""

    data: Path = Path("data")
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    quick: bool = False
    record: bool = False

    def file(self, name: str) -> Path:
        """The path of a file in the data directory; skips the benchmark if it is absent."""
        path = self.data / name
        if not path.exists():
            raise Skip(
                f"{path} is absent; pass --data DIR (docs/benchmarks/index.md lists the files)"
            )
        return path

    def save_figure(self, figure: Any, name: str) -> None:
        """Write a matplotlib figure to docs/img/NAME.png, if this run is being recorded."""
        if self.record:
            (DOCS / "img").mkdir(exist_ok=True)
            figure.savefig(DOCS / "img" / f"{name}.png", dpi=110, bbox_inches="tight")


@dataclass(frozen=True)
class Table:
    """Figures, with how they were measured (`method`) and the distributions they depend on."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    method: str = ""
    packages: Sequence[str] = ()

    def markdown(self) -> str:
        """Floats get four significant digits, and None an empty cell."""
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        if any(len(line) != len(self.columns) for line in lines):
            raise ValueError(f"every row of {self.title!r} must have {len(self.columns)} cells")
        grid = "\n".join("| " + " | ".join(map(_cell, line)) + " |" for line in lines)
        return f"**{self.title}**\n\n{grid}\n\n{self.method}".strip()


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "" if value is None else str(value).replace("|", r"\|")


@dataclass(frozen=True)
class Benchmark:
    """A named function from `Settings` to a `Table`, or to several."""

    name: str
    function: Callable[[Settings], Any]

    @property
    def summary(self) -> str:
        return (self.function.__doc__ or "").strip().partition("\n")[0]

    def adapted(self, settings: Settings) -> Settings:
        """The settings under which it runs, given those of the command line."""
        return settings

    def __call__(self, settings: Settings) -> list[Table]:
        tables = self.function(settings)
        return [tables] if isinstance(tables, Table) else list(tables)


def benchmark(name: str) -> Callable[[Callable[[Settings], Any]], Benchmark]:
    """Mark a module-level function as a benchmark. `--list` shows its docstring's first line."""
    return lambda function: Benchmark(name, function)


@dataclass(frozen=True)
class Timing(Generic[T]):
    """The median wall-clock time of `runs` calls, and what the last one returned."""

    seconds: float
    value: T
    runs: int


def synchronize(device: torch.device | None) -> None:
    """Wait for the work queued on an accelerator."""
    if device is not None and device.type != "cpu":
        torch.accelerator.synchronize(device)


def timed(
    call: Callable[[], T],
    *,
    repeats: int = 5,
    warmup: int = 1,
    budget: float = 5.0,
    device: torch.device | None = None,
) -> Timing[T]:
    """Time `call` after `warmup` calls; repeat it until `repeats` runs or `budget` seconds."""
    for _ in range(warmup):
        call()
    times: list[float] = []
    while True:
        synchronize(device)
        start = time.perf_counter()
        value = call()
        synchronize(device)
        times.append(time.perf_counter() - start)
        if len(times) >= repeats or sum(times) >= budget:
            return Timing(statistics.median(times), value, len(times))


def peak_memory(call: Callable[[], T], device: torch.device | None = None) -> tuple[int, T]:
    """The most bytes that `call` held beyond what was in use before it, and its value.

    On the CPU this is the resident set (Linux only), so it counts numpy's and BLAS's memory too.
    """
    gc.collect()
    if device is not None and device.type != "cpu":
        backend = torch.get_device_module(device)
        backend.reset_peak_memory_stats(device)
        before = backend.memory_allocated(device)
        value = call()
        return backend.max_memory_allocated(device) - before, value
    # Memory that malloc has kept from earlier calls would otherwise be reused unseen.
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    try:
        Path("/proc/self/clear_refs").write_text("5")
    except OSError as error:
        raise Skip("measuring peak memory on the CPU needs Linux's /proc") from error
    before = _resident("VmRSS")
    value = call()
    return max(_resident("VmHWM") - before, 0), value


def _resident(key: str) -> int:
    status = Path("/proc/self/status").read_text()
    return int(status.partition(f"{key}:")[2].split()[0]) * 1024
