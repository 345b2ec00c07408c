"""One job on the GPU, on the CPU and by a baseline: a row of a table."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import FAILED, Settings, Table, Timing, peak_memory, timed

from .parts import launches

COLUMNS = (
    *("job", "GPU, ms", "CPU ÷ GPU", "baseline ÷ GPU", "loss", "CPU's", "baseline's"),
    *("kernels", "syncs", "peak MB"),
)
METHOD = (
    "Float32, with the data on the device beforehand. Times are medians of up to 5 calls within a "
    "second, after a warm-up. The baseline is plain torch on the same GPU. Kernels and host syncs "
    "are counted by the profiler, and the peak is what torch allocates beyond the data. A row "
    "fails if its loss is more than 2% above the CPU's."
)
TOLERANCE = 0.02  # the devices round differently and draw other numbers, so searches may part


@dataclass(frozen=True)
class Job:
    """`ours` and `baseline` take the `data`, on one device, and return a loss."""

    name: str
    data: tuple[Tensor, ...]
    ours: Callable[..., Any]
    baseline: Callable[..., Any]

    def on(self, device: torch.device | str, method: Callable[..., Any]) -> Callable[[], float]:
        data = [tensor.to(device) for tensor in self.data]
        return lambda: float(method(*data))


def compared(title: str, jobs: Iterable[Job], settings: Settings, method: str) -> Table:
    """A row for each job. One that raises or disagrees with the CPU says so, and the rest go on."""
    rows: dict[Job, list[object]] = {}
    for job in jobs:
        rows[job] = [job.name, FAILED, *[None] * (len(COLUMNS) - 2)]
        with _reported():
            rows[job][1:] = _measured(job, settings)
    for job, row in rows.items():
        if FAILED not in row:
            row[-3:-1] = launches(job.on(settings.device, job.ours))
    return Table(title, COLUMNS, list(rows.values()), f"{method} {METHOD}")


def _measured(job: Job, settings: Settings) -> list[object]:
    device = settings.device
    time = partial(timed, repeats=1, warmup=0) if settings.quick else partial(timed, budget=1.0)
    call = job.on(device, job.ours)
    gpu, peak = time(call, device=device), peak_memory(call, device)[0]
    cpu = _on_host(job.on("cpu", job.ours), settings)
    plain = time(job.on(device, job.baseline), device=device)
    agrees = gpu.value <= cpu.value + TOLERANCE * abs(cpu.value)
    ratios = (f"{other.seconds / gpu.seconds:.2f}" for other in (cpu, plain))
    losses = gpu.value, cpu.value, plain.value
    return [1e3 * gpu.seconds, *ratios, *losses, None if agrees else FAILED, None, peak / 1e6]


def _on_host(call: Callable[[], float], settings: Settings) -> Timing[float]:
    """A first call of over a second is not repeated: its warm-up is a small part of it."""
    first = timed(call, repeats=1, warmup=0)
    return first if settings.quick or first.seconds > 1 else timed(call, warmup=0, budget=1.0)


@contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except Exception:
        traceback.print_exc()
