"""What `Exact` proves and how quickly, beside OKRidge; and how often `Auto` had the optimum."""

import contextlib
import gc
import io
import time
import warnings
from types import SimpleNamespace
from typing import Any
from unittest import mock

import numpy as np
import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, verdict
from benchmarks.harness.data import regression

GAP, L2, K = 1e-4, 1e-3, 10
SPEED_UP = 20
PROBLEMS = [(500, 100, 0.8, 1), (2000, 500, 0.9, 2), (5000, 3000, 0.5, 5)]  # n, p, rho, snr


def prove(objective: tso.Objective, k: int, limit: float) -> tso.Result:
    """`Exact`, for at most so many CPU seconds."""
    end = time.process_time() + limit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tso.ConvergenceWarning)
        return tso.solve(objective, k, tso.Exact(GAP), callback=lambda _: time.process_time() > end)


def okridge(X: np.ndarray, y: np.ndarray, limit: float) -> tuple[float, float, bool]:
    """Its CPU seconds, its gap on our scale, and whether it met its own test.

    It minimises ‖Xb‖² − 2yᵀXb + λ‖b‖², which is 2n times our loss less ‖y‖².
    """
    from okridge import tree

    X, y, began = X - X.mean(0), y - y.mean(), time.process_time()
    gc.freeze()  # it collects garbage at every node, and should not pay for torch's objects
    clock = mock.patch.object(tree, "time", SimpleNamespace(time=time.process_time))
    try:
        with clock, contextlib.redirect_stdout(io.StringIO()):
            search = tree.BNBTree(X, y, lambda2=len(X) * L2, max_memory_GB=4)
            left = max(0.0, limit - (time.process_time() - began))
            upper, _, own, lower, _ = search.solve(K, gap_tol=GAP, time_limit=left)
    finally:
        gc.unfreeze()
    return time.process_time() - began, min(1.0, (upper - lower) / (upper + y @ y)), own <= GAP


def least_squares_row(settings: Settings, n: int, p: int, rho: float, snr: float) -> list[Any]:
    data = tso.datasets.regression(n, p, K, rho=rho, snr=snr)
    X, y, began = data.X.to(settings.device), data.y.to(settings.device), time.process_time()
    fit = prove(tso.LeastSquares(X, y, l2=L2), K, 60)
    ours = time.process_time() - began
    limit = 1 if settings.quick else max(10, (SPEED_UP + 1) * ours)
    theirs, gap, closed = okridge(data.X.numpy(), data.y.numpy(), limit)
    ratio = f"{'' if closed else '> '}{theirs / ours:.1f}×"
    met = verdict(fit.converged and theirs >= SPEED_UP * ours)
    name = f"{n}×{p}, AR({rho}), snr {snr}"
    return [name, ours, f"{fit.gap:.1e}", theirs, f"{gap:.1e}", ratio, met]


def other_row(name: str, problems: list[tuple[tso.Objective, int]]) -> list[Any]:
    began = time.process_time()
    gap = max(prove(objective, k, 12).gap for objective, k in problems)
    return [name, time.process_time() - began, f"{gap:.1e}", None, None, None, verdict(gap <= GAP)]


@benchmark("proofs")
def proofs(settings: Settings) -> Table:
    """The time to prove a gap of 1e-4, beside OKRidge."""
    device = settings.device
    warm = tso.datasets.regression(50, 20, 3, device=device)
    prove(tso.LeastSquares(warm.X, warm.y), 3, 5)
    sizes = [(100, 20, 0.5, 5)] if settings.quick else PROBLEMS
    rows = [least_squares_row(settings, *size) for size in sizes]
    if not settings.quick:
        X, y = regression(settings, "cpu_act")
        objective = tso.LeastSquares(X, y, device=device)
        every = [(objective, k) for k in range(1, X.shape[1] + 1)]
        rows.append(other_row("cpu_act, no ridge, all 21 sizes", every))
        for seed in range(3):
            data = tso.datasets.logistic(1000, 200, 8, rho=0.5, seed=seed, device=device)
            name = f"logistic 1000×200, AR(0.5), k=8, l2=1e-2, seed {seed}"
            rows.append(other_row(name, [(tso.Logistic(data.X, data.y, l2=1e-2), 8)]))
    return Table(
        "Proving the best support",
        ["problem", "Exact, s", "gap", "OKRidge, s", "its gap", "speed-up", "target"],
        rows,
        f"CPU seconds of one run from the data, with `OMP_NUM_THREADS=1`; k={K} and l2={L2:g} "
        f"unless stated. The target is a gap of {GAP:g}, and {SPEED_UP} times OKRidge's speed. "
        "OKRidge is stopped after 21 times our time, or 10 s if that is more; > marks a run that "
        f"had not finished. It is asked for {GAP:g} on its own scale, the fall in the loss, and "
        "its gap is shown on ours. In the rows without it, a proof is stopped after 12 s.",
        ["okridge"],
    )


@benchmark("proved-optima")
def proved_optima(settings: Settings) -> Table:
    """How often the default solver's support is the one that is proved best."""
    count, limit, rng = 2 if settings.quick else 60, 2, np.random.default_rng(0)
    outcomes: dict[str, list[tuple[bool, float]]] = {"p ≤ n/4": [], "p > n/4": []}
    for seed in range(count):
        p = round(100 * 5 ** rng.random())
        n, k = round(p * 2 * 5 ** rng.random()), int(rng.integers(3, 13))
        rho, snr = rng.uniform(0, 0.9), 0.5 * 20 ** rng.random()
        data = tso.datasets.regression(n, p, k, rho=rho, snr=snr, seed=seed, device=settings.device)
        objective = tso.LeastSquares(data.X, data.y, l2=L2)
        k = round(k * rng.uniform(0.7, 1.3))
        fit, exact = tso.solve(objective, k), prove(objective, k, limit)
        excess = max(0.0, fit.loss / exact.loss - 1)
        outcomes["p ≤ n/4" if 4 * p <= n else "p > n/4"].append((exact.converged, excess))
    rows = []
    for name, found in outcomes.items():
        proved, excess = torch.tensor(found, dtype=torch.float64).view(-1, 2).T
        same = excess < 1e-9
        counts = [proved.sum(), (proved * same).sum(), ((1 - proved) * ~same).sum()]
        rows.append([name, len(found), *map(int, counts), f"{max([0, *excess.tolist()]):.2%}"])
    return Table(
        "Auto beside the proved optimum",
        ["shape", "problems", "proved", "Auto had it", "unproved, Auto beaten", "worst excess"],
        rows,
        "Least squares with l2=1e-3. p in 100–500, n/p in 2–10 and snr in 0.5–10, log-uniform; "
        "AR(0–0.9); 3–12 true features, and k from 0.7 to 1.3 times that. `Exact` has "
        f"{limit} CPU seconds to reach a gap of {GAP:g}. The excess is that of Auto's loss.",
    )
