"""What the default solver would ask of a GPU, counted on a simulated one."""

from collections.abc import Callable
from functools import partial

import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, verdict
from tests.simulated_device import SimulatedDevice
from torchsparse_opt import datasets

KERNEL, SYNC = 8e-3, 20e-3  # milliseconds, as assumed for an A100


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
        note = f"≤ {target[0]}, {target[1]}: {verdict(met)}"
        rows.append([f"{name}: {n}×{p}, k={k}", counts.kernels, counts.syncs, overhead, note])
    return Table(
        "One solve in float32, with the building of its objective",
        ["problem", "kernels", "syncs", "modelled overhead, ms", "target"],
        rows,
        "Each operation on the device that is no view counts as one kernel, though a sort or a "
        "factorisation launches several. Each read, copy to or from the host, and result whose "
        "shape depends on values counts as a sync. The overhead is modelled, not measured: 8 µs a "
        "kernel and 20 µs a sync. No algebra is moved to the host.",
    )
