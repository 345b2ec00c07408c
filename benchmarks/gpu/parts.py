"""How a part of `python -m benchmarks gpu` runs: on CUDA, and in a process of its own."""

import importlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch

from benchmarks.harness import Benchmark, Settings, Table, Worker
from benchmarks.harness.simulation import is_simulated
from tests.guards import SIMULATED

LIMIT = 300  # seconds for a part


class GPUBenchmark(Benchmark):
    """A CUDA error spoils its process, so each of these gets a new one."""

    def adapted(self, settings: Settings) -> Settings:
        device = settings.device if settings.device.type == "cuda" else torch.device("cuda")
        if is_simulated(device):
            return replace(settings, device=device, quick=True, record=False)
        return replace(settings, device=device)

    def __call__(self, settings: Settings) -> list[Table]:
        place = self.function.__module__, self.function.__name__
        with Worker() as worker:
            return worker.call(_run, *place, settings, settings.device, limit=LIMIT)


def gpu_benchmark(name: str) -> Callable[[Callable[[Settings], Table]], Benchmark]:
    """`benchmark`, for a function that takes `settings.device` to be a CUDA device."""
    return lambda function: GPUBenchmark(name, function)


def _run(module: str, name: str, settings: Settings, device: torch.device) -> list[Table]:
    """The worker simulates a `device` among its arguments, if that is absent."""
    return [getattr(importlib.import_module(module), name).function(settings)]


class Launches(NamedTuple):
    kernels: int
    syncs: int


def launches(call: Callable[[], object]) -> Launches:
    """The kernels and host syncs of a call. Profiling slows later calls, so time them first."""
    if SIMULATED:
        with SIMULATED[-1].counting() as counts:
            call()
        return Launches(counts.kernels, counts.syncs)
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CUDA], acc_events=True
    ) as profile:
        call()
    names = [event.name() for event in profile.profiler.kineto_results.events()]
    waits = sum(name.endswith("Synchronize") or name == "cudaMemcpy" for name in names)
    return Launches(sum("LaunchKernel" in name for name in names), waits - 1)  # the profiler's own
