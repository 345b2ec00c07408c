"""What the default solver would ask of a GPU, counted on a simulated one."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, verdict
from tests.simulated_device import SimulatedDevice
from torchsparse_opt import datasets
from torchsparse_opt.solvers.auto import descent, solver
from torchsparse_opt.solvers.auto.local import LocalModel

KERNEL, SYNC = 8e-3, 20e-3  # milliseconds, as assumed for an A100


def host_seconds(solve: Callable[[], Any]) -> float:
    """What a solve on the CPU spends in the descent, but for its passes and refits."""
    total = 0.0

    def timed(function: Callable, sign: int, *args: Any) -> Any:
        nonlocal total
        began = time.perf_counter()
        result = function(*args)
        total += sign * (time.perf_counter() - began)
        return result

    with ExitStack() as stack:
        for owner, name in (solver, "descend"), (descent, "screen"), (LocalModel, "adopt"):
            wrapped = partial(timed, getattr(owner, name), 1 if owner is solver else -1)
            stack.enter_context(mock.patch.object(owner, name, autospec=True, side_effect=wrapped))
        solve()
    return total


@benchmark("kernels")
def kernels(settings: Settings) -> Table:
    """Kernels and host syncs of whole solves, on a simulated CUDA device."""
    squares, logistic = tso.LeastSquares, partial(tso.Logistic, l2=1e-3)
    regression = partial(datasets.regression, snr=10)
    cases: list[tuple[str, Callable, Callable, tuple[int, int, int], float, tuple[int, int]]] = [
        ("wide", squares, regression, (1000, 10_000, 50), 0.5, (400, 30)),
        ("correlated", squares, regression, (500, 2000, 40), 0.9, (3000, 100)),
        ("logistic", logistic, datasets.logistic, (2000, 5000, 50), 0.5, (2500, 150)),
    ]
    rows = []
    for name, model, draw, sizes, rho, target in cases:
        n, p, k = (60, 100, 3) if settings.quick else sizes
        data = draw(n, p, k, rho=rho, dtype=torch.float32)
        with SimulatedDevice() as device:
            X, y = data.X.cuda(), data.y.cuda()
            with device.counting() as counts:
                tso.solve(model(X, y), k)
        met = counts.kernels <= target[0] and counts.syncs <= target[1]
        overhead = f"{KERNEL * counts.kernels + SYNC * counts.syncs:.0f}"
        solve = partial(tso.solve, model(data.X, data.y), k)
        host = f"{1e3 * min(host_seconds(solve) for _ in range(3)):.0f}"
        note = f"≤ {target[0]}, {target[1]}: {verdict(met)}"
        title = f"{name}: {n}×{p}, k={k}"
        rows.append([title, counts.kernels, counts.syncs, overhead, host, note])
    return Table(
        "One solve in float32, with the building of its objective",
        ["problem", "kernels", "syncs", "modelled overhead, ms", "on the host, ms", "target"],
        rows,
        "Each operation on the device that is no view counts as one kernel, though a sort or a "
        "factorisation launches several. Each read, copy to or from the host, and result whose "
        "shape depends on values counts as a sync. The overhead is modelled, not measured: 8 µs a "
        "kernel and 20 µs a sync. The descent's moves on its working set go to the host; their "
        "time is measured in the same solve on the CPU.",
    )
