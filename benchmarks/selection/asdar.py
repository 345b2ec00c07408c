"""ASDAR on the problems of Huang et al. (2018): table 1, and figure 3 with fewer runs."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

import numpy as np
import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark
from torchsparse_opt import datasets

PAPER = {0.2: 7.5e-4, 0.4: 6.0e-4, 0.6: 4.3e-4}
METHODS = ("ASDAR, HBIC", "ASDAR, HBIC or residual rule", "LARS, told K")


@benchmark("asdar-table")
def asdar_table(settings: Settings) -> Table:
    """The ASDAR rows of the SDAR paper's table 1, beside the oracle fit."""
    rows = [_table_row(settings, rho) for rho in PAPER]
    columns = ["ρ", "stopped at", "true found", "SDAR iterations", "error", "oracle", "paper"]
    method = (
        "§7.2 of the paper: 5000×50000, K = 400, σ = 1, `step=50, noise=1`; one data set for each "
        "ρ. The error is ‖β − β*‖/‖β*‖, and the oracle is least squares on the true support. The "
        "paper's errors are below the oracle's on the generator that it describes."
    )
    return Table("ASDAR on the paper's table 1", columns, rows, method)


def _table_row(settings: Settings, rho: float) -> list[object]:
    n, p, k = (500, 1000, 16) if settings.quick else (5000, 50000, 400)
    data = datasets.sdar_banded(n, p, k, rho=rho, device=settings.device)
    objective = tso.LeastSquares(data.X, data.y, intercept=False)
    path = tso.asdar(objective, step=k // 8, noise=1.0, progress=False)
    oracle = torch.zeros_like(data.coef)
    oracle[data.support] = torch.linalg.lstsq(data.X[:, data.support], data.y).solution
    errors = [(coef - data.coef).norm() / data.coef.norm() for coef in (path.best.coef, oracle)]
    found = int(torch.isin(data.support, path.best.support).sum())
    iterations = sum(fit.n_iter for fit in path.values())
    return [
        rho,
        path.k,
        found,
        iterations,
        *(f"{error:.2e}" for error in errors),
        f"{PAPER[rho]:.1e}",
    ]


@dataclass(frozen=True)
class Panel:
    """One of the generator's arguments varies, and the others are fixed."""

    name: str
    values: Sequence[float]
    fixed: dict[str, Any]
    runs: int = 10
    max_size: int | None = None


PANELS = (
    Panel(
        "k",
        (10, 110, 210, 260, 310),
        {"n": 500, "p": 1000, "noise": 0.5, "rho": 0.1, "ratio": 1e3},
        runs=3,
        max_size=400,
    ),
    Panel("n", (30, 50, 70, 110, 190), {"p": 500, "k": 10, "noise": 0.1, "rho": 0.1, "ratio": 10}),
    Panel("p", (200, 400, 600, 1000), {"n": 100, "k": 20, "noise": 1, "rho": 0.3, "ratio": 10}),
    Panel(
        "rho",
        (0.05, 0.35, 0.55, 0.75, 0.85, 0.95),
        {"n": 150, "p": 500, "k": 25, "noise": 0.1, "ratio": 100},
    ),
)


@benchmark("asdar-recovery")
def asdar_recovery(settings: Settings) -> Table:
    """The SDAR paper's figure 3, with fewer points and runs."""
    from matplotlib.figure import Figure

    figure, rows = Figure(figsize=(8, 6), layout="constrained"), []
    for panel, ax in zip(PANELS, figure.subplots(2, 2, sharey=True).flat, strict=True):
        values = panel.values[:1] if settings.quick else panel.values
        rates = [_rates(panel, value, settings) for value in values]
        rows += [[f"{panel.name} = {v}", *rate] for v, rate in zip(values, rates, strict=True)]
        for method, curve, style in zip(
            METHODS, np.transpose(rates), ("o-", "x--", ".:"), strict=True
        ):
            ax.plot(values, curve, style, label=method)
        ax.set(xlabel={"k": "K", "rho": "ρ"}.get(panel.name, panel.name), ylim=(-0.05, 1.05))
    figure.supylabel("share of exact recoveries", fontsize="medium")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    settings.save_figure(figure, "asdar-recovery")
    method = (
        "§7.3 of the paper, with `step=5`: 3 runs a point where k varies (`max_size=400`) and 10 "
        "elsewhere, against the paper's 100. The residual rule is given the true σ. LARS is "
        "scikit-learn's, stopped at the true size."
    )
    columns = ["problem", *METHODS]
    return Table("Share of exact recoveries", columns, rows, method, ["scikit-learn"])


def _rates(panel: Panel, value: float, settings: Settings) -> list[float]:
    options = panel.fixed | {panel.name: value}
    max_size, runs = (None, 1) if settings.quick else (panel.max_size, panel.runs)
    methods: list[Callable[[datasets.Dataset], list[int]]] = [
        lambda data: _asdar(data, None, max_size),
        lambda data: _asdar(data, options["noise"], max_size),
        _lars,
    ]
    problems = [
        datasets.sdar_autoregressive(**options, seed=seed, device=settings.device)
        for seed in range(runs)
    ]
    with warnings.catch_warnings(action="ignore"):
        return [fmean(find(data) == data.support.tolist() for data in problems) for find in methods]


def _asdar(data: datasets.Dataset, noise: float | None, max_size: int | None) -> list[int]:
    objective = tso.LeastSquares(data.X, data.y, intercept=False)
    path = tso.asdar(objective, 5, noise=noise, max_size=max_size, progress=False)
    return path.best.support.tolist()


def _lars(data: datasets.Dataset) -> list[int]:
    from sklearn.linear_model import Lars

    model = Lars(n_nonzero_coefs=len(data.support), fit_intercept=False, precompute=False)
    return np.flatnonzero(model.fit(data.X.cpu().numpy(), data.y.cpu().numpy()).coef_).tolist()
