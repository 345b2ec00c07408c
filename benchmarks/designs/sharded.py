"""Rows split over two processes on loopback, and what that predicts for many machines."""

import multiprocessing
import os
import socket
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any
from unittest import mock

import torch
import torch.distributed as dist

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed
from benchmarks.harness.simulation import call_in_child

K = 20
MACHINES = 64
NETWORKS = {"10 Gbit/s, 50 µs": (1.25e9, 50e-6), "100 Gbit/s, 5 µs": (12.5e9, 5e-6)}
LOSSES = ("least squares", "logistic")


@dataclass
class Measured:
    """One fit, with its calls of all-reduce and their bytes."""

    seconds: float = 0.0
    loss: float = 0.0
    calls: int = 0
    sent: int = 0


def _half(index: int, n: int, p: int) -> tuple[torch.Tensor, torch.Tensor]:
    generator = torch.Generator().manual_seed(index)
    X = torch.rand(n // 2, p, generator=generator).double().sub_(0.5)
    return X, 4 * X[:, :K].sum(1) + 2 * torch.randn(n // 2, generator=generator)


def _measure(loss: str, X: torch.Tensor, y: torch.Tensor, group: Any) -> Measured:
    """The run of median time among three."""
    runs = sorted((_run(loss, X, y, group) for _ in range(3)), key=lambda run: run.seconds)
    return runs[1]


def _run(loss: str, X: torch.Tensor, y: torch.Tensor, group: Any) -> Measured:
    measured, all_reduce = Measured(), dist.all_reduce

    def counted(tensor: torch.Tensor, **options: Any) -> Any:
        measured.calls += 1
        measured.sent += tensor.nbytes
        return all_reduce(tensor, **options)

    def solve() -> tso.Result:
        if loss == "logistic":
            return tso.solve(tso.Logistic(X, y > 0, l2=1e-3, process_group=group), K)
        return tso.solve(tso.LeastSquares(X, y, process_group=group), K)

    with mock.patch.object(dist, "all_reduce", counted):
        timing = timed(solve, warmup=0, repeats=1, device=X.device)
    measured.seconds, measured.loss = timing.seconds, timing.value.loss
    return measured


def _on_rank(rank: int, store: str, n: int, p: int, device: torch.device) -> dict[str, Any]:
    """Both ranks fit their halves together; then rank 0, alone, fits its half and the whole."""
    torch.set_num_threads(1)
    os.environ["GLOO_SOCKET_IFNAME"] = next(n for _, n in socket.if_nameindex() if n[:2] == "lo")
    dist.init_process_group("gloo", f"file://{store}", world_size=2, rank=rank)
    X, y = (part.to(device) for part in _half(rank, n, p))
    together = {loss: _measure(loss, X, y, dist.group.WORLD) for loss in LOSSES}
    dist.destroy_process_group()
    if rank:
        return {}
    half = {loss: _measure(loss, X, y, None) for loss in LOSSES}
    X, y = (torch.cat([a, b.to(device)]) for a, b in zip((X, y), _half(1, n, p), strict=True))
    return {loss: (_measure(loss, X, y, None), together[loss], half[loss]) for loss in LOSSES}


def _ring_seconds(two: Measured, bandwidth: float, latency: float) -> float:
    return 2 * (MACHINES - 1) * (two.calls * latency + two.sent / MACHINES / bandwidth)


@benchmark("sharded")
def sharded(settings: Settings) -> Iterator[Table]:
    """Time and traffic with the rows split over two processes."""
    n, p = (1000, 100) if settings.quick else (40_000, 3000)
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as directory, ProcessPoolExecutor(2, context) as pool:
        shared = (f"{directory}/store", n, p, settings.device)
        futures = [pool.submit(call_in_child, _on_rank, rank, *shared) for rank in range(2)]
        results, _ = (future.result() for future in futures)
    yield Table(
        f"Measured: {n:,} × {p:,} ({8 * n * p / 1e6:.0f} MB), k = {K}",
        ["loss", "1 process, s", "2, s", "speed-up", "a half alone, s", "all-reduces", "MB", "gap"],
        [
            [
                loss,
                one.seconds,
                two.seconds,
                f"{one.seconds / two.seconds:.2f}×",
                half.seconds,
                two.calls,
                two.sent / 1e6,
                f"{abs(two.loss / one.loss - 1):.0e}",
            ]
            for loss, (one, two, half) in results.items()
        ],
        "Auto, with gloo on loopback and one thread in each process. A half alone is one process "
        "on half of the rows, with the machine to itself: the best that two could do. MB is the "
        "total size of the tensors that a rank reduces, and gap the relative difference in loss.",
    )
    rows = []
    for loss, (_, two, half) in results.items():
        for network, figures in NETWORKS.items():
            computing, talking = half.seconds, _ring_seconds(two, *figures)
            share = f"{computing / (computing + talking):.0%}"
            rows.append([loss, network, computing, talking, share])
    yield Table(
        f"Predicted, not measured: {MACHINES} machines with {n // 2:,} such rows each",
        ["loss", "network", "computing, s", "talking, s", "efficiency"],
        rows,
        "Computing is the measured time of a half alone. Talking is the ring formula "
        "with the measured calls and bytes. It assumes the same iterations, and no stragglers.",
    )
