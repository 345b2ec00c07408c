"""How time, memory and host syncs grow, and where the restricted solve should go matrix-free."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch

import torchsparse_opt as tso
from benchmarks.designs.storage import text
from benchmarks.harness import Settings, Table, benchmark, peak_memory, timed
from tests.guards import counting
from torchsparse_opt import datasets
from torchsparse_opt.objectives.minimize import newton as minimize
from torchsparse_opt.solvers.registry import SOLVERS

# What must grow with ten times the size: a pass reads X, and a support's Hessian costs nk².
NEEDS = {"n": "10×", "p": "10×", "k": "10× to 100×"}


def _dense(device: torch.device, n: int, p: int, k: int) -> Callable[[float], tso.Result]:
    data = datasets.regression(n, p, k, rho=0.5, snr=10, device=device)
    return lambda effort: tso.solve(tso.LeastSquares(data.X, data.y), k, tso.Auto(effort))


def _sparse(device: torch.device, n: int, p: int, k: int) -> Callable[[float], tso.Result]:
    task, _ = text(n, p, 100, k)
    build = partial(tso.Logistic, task.X, task.y, l2=task.l2, device=device)
    return lambda effort: tso.solve(build(), k, tso.Auto(effort))


@benchmark("scaling")
def scaling(settings: Settings) -> Table:
    """Time and memory at ten times the rows, the columns and the budget."""
    shrink, device, rows = 10 if settings.quick else 1, settings.device, []
    for name, build, base in [
        ("dense least squares", _dense, {"n": 3000, "p": 3000, "k": 20}),
        ("sparse logistic", _sparse, {"n": 5000, "p": 100_000, "k": 20}),
    ]:
        base, first = {key: size // shrink for key, size in base.items()}, None
        for grown in (None, *NEEDS):
            sizes = {key: size * (10 if key == grown else 1) for key, size in base.items()}
            solve = build(device, **sizes)
            memory, _ = peak_memory(partial(solve, 0), device)
            seconds = timed(partial(solve, 0), warmup=0, budget=0.3, device=device).seconds
            default = timed(partial(solve, 1), warmup=0, repeats=1, device=device).seconds
            first = first or (seconds, max(memory, 1))
            growth = [f"{seconds / first[0]:.1f}×", f"{memory / first[1]:.1f}×", NEEDS.get(grown)]
            figures = [seconds, round(memory / 1e6), *(growth if grown else [None] * 3)]
            rows.append([None if grown else name, *sizes.values(), *figures, default])
    return Table(
        "Ten times each size",
        ["problem", *NEEDS, "s", "extra MB", "time", "memory", "the job", "s at default effort"],
        rows,
        "`Auto(effort=0)`, from the data to the result; by default it searches on where the answer "
        "is in doubt, which hides the growth. Dense: AR(0.5) columns, signal-to-noise ratio 10. "
        "Sparse: 100 Zipf-distributed words a row. Extra memory is the peak beyond the data.",
    )


def _refit_seconds(objective: Any, direct: float) -> tuple[float, float]:
    with mock.patch.object(minimize, "MAX_CHOLESKY_SIZE", direct):
        refit = partial(minimize.minimize, objective, objective.zeros())
        timing = timed(refit, warmup=0, repeats=3, budget=0.2, device=objective.device)
    return timing.seconds, timing.value.value


@benchmark("matrix-free")
def matrix_free(settings: Settings) -> Table:
    """The restricted solve by Cholesky and by conjugate gradients, as the support grows."""
    n, sizes = (200, (10, 30)) if settings.quick else (5000, (100, 300, 1000, 2000))
    rows, worst = [], 0.0
    for name, rho in [(name, rho) for name in ("least squares", "logistic") for rho in (0, 0.9)]:
        data = datasets.regression(n, sizes[-1], sizes[-1], rho=rho, snr=10, device=settings.device)
        whole = (
            tso.Logistic(data.X, data.y > 0, l2=1e-3)
            if name == "logistic"
            else tso.LeastSquares(data.X, data.y)
        )
        ratios = []
        for size in sizes:
            part = whole.restrict(torch.arange(size, device=settings.device))
            (direct, exact), (free, loss) = (_refit_seconds(part, d) for d in (math.inf, 0))
            ratios.append(f"{direct / free:.2f}")
            worst = max(worst, abs(loss / exact - 1))
        rows.append([name, rho, *ratios])
    return Table(
        "Time by Cholesky, over time by conjugate gradients",
        ["loss", "ρ", *(f"{size} columns" for size in sizes)],
        rows,
        f"A fit from zero on {n} dense rows with AR(ρ) columns; above 1, matrix-free is quicker. "
        f"The losses agree to {worst:.0e}.",
    )


@benchmark("host-syncs")
def host_syncs(settings: Settings) -> Table:
    """The operations in each solver's iteration that would make the host wait for a GPU."""
    n, p = (60, 100) if settings.quick else (1000, 3000)
    data = datasets.regression(n, p, 10, rho=0.5, snr=10, device=settings.device)
    builders = [
        partial(tso.LeastSquares, data.X, data.y),
        partial(tso.Logistic, data.X, data.y > 0, l2=1e-3),
    ]
    rows = []
    for kind in SOLVERS.values():
        if kind is tso.Exact:  # it refuses least squares this wide without a ridge
            continue
        rows.append([kind.__name__])
        for build in builders:
            objective = build()
            with warnings.catch_warnings(), counting() as guard:
                warnings.simplefilter("ignore", tso.ConvergenceWarning)
                steps = max(1, tso.solve(objective, 10, kind(), max_iter=10).n_iter)
            rows[-1] += [steps, round(guard.syncs / steps), round(guard.ops / steps)]
    return Table(
        "Host syncs and tensor operations in an iteration",
        [
            "solver",
            "least squares: iterations",
            "syncs",
            "ops",
            "logistic: iterations",
            "syncs",
            "ops",
        ],
        rows,
        f"{n} × {p}, k = 10, at most ten iterations; the whole of `solve` over its iterations. A "
        "sync is a scalar read, or an operation whose result's size depends on the data.",
    )
