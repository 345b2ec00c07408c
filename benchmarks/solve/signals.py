"""Sparse coding: many signals on one dictionary, beside libraries made for it."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed, verdict


def signals(count: int, k: int) -> tuple[Tensor, Tensor]:
    """A dictionary (64, 256) of unit columns, and noisy mixtures of k of them, (64, count)."""
    rng = np.random.default_rng([count, k])
    D = rng.normal(size=(64, 256))
    D /= np.linalg.norm(D, axis=0)
    codes = rng.normal(size=(count, 256)) * (rng.random((count, 256)).argsort(1) < k)
    Y = D @ codes.T + 0.01 * rng.normal(size=(64, count))
    return torch.from_numpy(D), torch.from_numpy(Y)


def _ours(solver: tso.Solver, device: torch.device, D: Tensor, Y: Tensor, k: int) -> Tensor:
    objective = tso.LeastSquares(D, Y, intercept=False, device=device)
    return tso.solve(objective, tso.PerGroup(k, dim=0), solver).coef


def _spams(threads: int, D: Tensor, Y: Tensor, k: int) -> object:
    import spams

    Y, D = np.asfortranarray(Y.numpy()), np.asfortranarray(D.numpy())
    return spams.omp(Y, D, L=k, numThreads=threads).T


def _batched_omp(D: Tensor, Y: Tensor, k: int) -> Tensor:
    from orthogonal_matching_pursuit_gpu import run_omp

    return run_omp(D, Y.T.contiguous(), n_nonzero_coefs=k, normalize=False, fit_intercept=False)


@benchmark("many-signals")
def many_signals(settings: Settings) -> Table:
    """`PerGroup(dim=0)` on 100 and 5000 signals, beside SPAMS and a batched OMP."""
    methods: dict[str, Callable] = {
        "batched OMP": _batched_omp,
        "`OMP`": partial(_ours, tso.OMP(), settings.device),
        "`effort=0`": partial(_ours, tso.Auto(0), settings.device),
        "default": partial(_ours, tso.Auto(), settings.device),
    }
    rows = []
    for count, k in [(20, 4)] if settings.quick else [(100, 8), (100, 16), (5000, 8), (5000, 16)]:
        (D, Y), figures = signals(count, k), []
        # Thread pools take many short calls to settle, and may cost SPAMS more than they save.
        time = partial(timed, repeats=1 if settings.quick else 500, budget=1.5)
        spams = [time(partial(_spams, n, D, Y, k)) for n in {1, torch.get_num_threads()}]
        others = [time(partial(fit, D, Y, k), device=settings.device) for fit in methods.values()]
        for timing in min(spams, key=lambda timing: timing.seconds), *others:
            codes = timing.value
            codes = codes.cpu().numpy() if isinstance(codes, Tensor) else codes.toarray()
            figures.append((timing.seconds, np.square(Y.numpy() - D.numpy() @ codes.T).sum()))
        ratios = np.array(figures[1:]) / figures[0]
        peer, _, plain, default = ratios
        quick = plain[0] <= min(2.5, peer[0]) and plain[1] <= 1.001
        good = verdict(default[0] <= 6 and default[1] <= 0.5) if k == 16 else None
        cells = [f"{slower:.1f}×, {loss:.2f}" for slower, loss in ratios]
        rows.append([count, k, f"{1e3 * figures[0][0]:.1f} ms", *cells, verdict(quick), good])
    return Table(
        "Time and loss, as multiples of SPAMS's",
        ["signals", "k", "SPAMS", *methods, "target, `effort=0`", "target, default"],
        rows,
        "A Gaussian dictionary of 64×256 in float64; each signal is k columns with Gaussian "
        "weights, plus noise of 0.01. Times are medians within 1.5 s, and include building the "
        "objective. SPAMS runs on one thread or on all, whichever is faster. The batched OMP is "
        "`orthogonal-matching-pursuit-gpu`, on the CPU. Targets: `effort=0` reaches SPAMS's loss "
        "in 2.5 times its time, and sooner than the batched OMP; at k=16 the default reaches half "
        "of that loss in 6 times.",
        ["spams-bin", "orthogonal-matching-pursuit-gpu"],
    )
