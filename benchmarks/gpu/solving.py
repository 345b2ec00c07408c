"""`solve`, `path` and `sparse_pca` on a GPU."""

import importlib.util
from collections.abc import Iterator
from functools import partial

import torch
from torch import Tensor

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table
from benchmarks.solve.signals import signals
from torchsparse_opt import datasets

from .baselines import batched_omp, htp, truncated_power
from .comparison import Job, compared
from .parts import gpu_benchmark

L2 = 1e-3


def _squares(X: Tensor, y: Tensor, k: int, solver: str | None = None) -> float:
    return tso.solve(tso.LeastSquares(X, y), k, solver).loss


def _logistic(X: Tensor, y: Tensor, k: int) -> float:
    return tso.solve(tso.Logistic(X, y, l2=L2), k).loss


def _path(X: Tensor, y: Tensor, k: int) -> float:
    return tso.path(tso.LeastSquares(X, y), range(1, k + 1))[k].loss


def _htp_path(X: Tensor, y: Tensor, k: int) -> Tensor:
    return [htp(X, y, size) for size in range(1, k + 1)][-1]


def _unexplained(X: Tensor, k: int) -> Tensor:
    return -tso.sparse_pca(X, k).explained_variance[0]


def _problems(settings: Settings) -> Iterator[Job]:
    regression = partial(datasets.regression, snr=10)
    named = [partial(_squares, solver=name) for name in ("sdar", "nhtp", "grasp")]
    logistic = _logistic, partial(htp, l2=L2)
    for name, draw, sizes, rho, ours, baseline in [
        ("large", datasets.sdar_banded, (5000, 50_000, 400), 0.4, _squares, htp),
        ("wide", regression, (1000, 10_000, 50), 0.5, _squares, htp),
        ("wide, SDAR", regression, (1000, 10_000, 50), 0.5, named[0], htp),
        ("wide, NHTP", regression, (1000, 10_000, 50), 0.5, named[1], htp),
        ("wide, GraSP", regression, (1000, 10_000, 50), 0.5, named[2], htp),
        ("tall", regression, (500_000, 400, 30), 0.9, _squares, htp),
        ("correlated", regression, (500, 2000, 40), 0.9, _squares, htp),
        ("logistic", datasets.logistic, (2000, 10_000, 100), 0.5, *logistic),
        ("small logistic", datasets.logistic, (200, 300, 8), 0.7, *logistic),
        ("`Exact`", regression, (500, 40, 6), 0.8, partial(_squares, solver="exact"), htp),
        ("`path`", regression, (1000, 10_000, 20), 0.5, _path, _htp_path),
    ]:
        n, p, k = (60, 12, 2) if settings.quick else sizes
        data = draw(n, p, k, rho=rho, dtype=torch.float32)
        methods = partial(ours, k=k), partial(baseline, k=k)
        yield Job(f"{name}: {n}×{p}, k={k}", (data.X, data.y.float()), *methods)
    n, p, k = (60, 12, 2) if settings.quick else (2000, 10_000, 20)
    X = regression(n, p, k, rho=0.8, dtype=torch.float32).X
    methods = partial(_unexplained, k=k), lambda X: -truncated_power(X, k)
    yield Job(f"`sparse_pca`: {n}×{p}, k={k}", (X,), *methods)


@gpu_benchmark("gpu-solve")
def solve(settings: Settings) -> Table:
    """`solve`, `path` and `sparse_pca`, beside the CPU and plain torch."""
    method = (
        "The default solver unless one is named, on least squares unless the loss is named. The "
        "baseline is hard thresholding pursuit, with Newton steps for the logistic loss. For "
        "`sparse_pca` it is the truncated power method, and the loss is minus the variance."
    )
    return compared("One problem", _problems(settings), settings, method)


def _codes(D: Tensor, Y: Tensor, k: int, solver: tso.Solver) -> Tensor:
    objective = tso.LeastSquares(D, Y, intercept=False)
    return (Y - D @ tso.solve(objective, tso.PerGroup(k, dim=0), solver).coef.T).square().mean()


def _plain_codes(D: Tensor, Y: Tensor, k: int) -> Tensor:
    return batched_omp(D, Y, k).square().mean()


def _peer(D: Tensor, Y: Tensor, k: int) -> Tensor:
    from orthogonal_matching_pursuit_gpu import run_omp

    codes = run_omp(D, Y.T.contiguous(), n_nonzero_coefs=k, normalize=False, fit_intercept=False)
    return (Y - D @ codes.T.to(D)).square().mean()


def _codings(settings: Settings) -> Iterator[Job]:
    count, k = (20, 3) if settings.quick else (100_000, 16)
    data = tuple(part.float() for part in signals(count, k))
    solvers = {"`OMP`": tso.OMP(), "`effort=0`": tso.Auto(0), "default": tso.Auto()}
    for name, solver in solvers.items():
        yield Job(name, data, partial(_codes, k=k, solver=solver), partial(_plain_codes, k=k))
    if importlib.util.find_spec("orthogonal_matching_pursuit_gpu"):
        ours = partial(_codes, k=k, solver=tso.Auto(0))
        yield Job("`effort=0`, beside the peer", data, ours, partial(_peer, k=k))


@gpu_benchmark("gpu-signals")
def many_signals(settings: Settings) -> Table:
    """Sparse coding of 100,000 signals, beside the CPU and a batched OMP."""
    method = (
        "The signals are drawn as in `many-signals`, and the loss is the mean squared residual. "
        "The baseline is a batched OMP; the peer, if installed, `orthogonal-matching-pursuit-gpu`."
    )
    return compared("100,000 signals on 64×256, k=16", _codings(settings), settings, method)
