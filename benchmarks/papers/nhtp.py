"""The experiments of Zhou, Xiu and Qi (2021). Their n is our p, and their m our n."""

from functools import partial
from typing import Any

import numpy as np

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed
from benchmarks.papers.common import Panel, plot, recovers, rows_of, solve
from benchmarks.papers.grasp import log_loss
from torchsparse_opt import datasets
from torchsparse_opt.datasets import Dataset

SENSING = {
    "NHTP": tso.NHTP(),
    "HTP": tso.HTP(),
    "NIHT": tso.IHT(),
    "CoSaMP": tso.GraSP(debias=False),
    "OMP": tso.OMP(),
}
# The paper stops GraSP when its loss first rises.
LOGISTIC = {"NHTP": tso.NHTP(), "IIHT": tso.IHT(), "GraSP": tso.GraSP(debias=False, patience=1)}
# By percentage of non-zeros: seconds (table 3) and errors (table 2); seconds and losses (table 5).
PUBLISHED_SENSING = {
    1: {
        "NHTP": (0.16, 1.10e-15),
        "HTP": (0.33, 5.70e-15),
        "NIHT": (1.21, 3.26e-7),
        "CoSaMP": (0.25, 3.59e-5),
        "OMP": (3.70, 4.75e-15),
    },
    5: {
        "NHTP": (0.79, 1.18e-14),
        "HTP": (1.52, 2.44e-14),
        "NIHT": (4.63, 6.86e-7),
        "CoSaMP": (15.56, 1.77e-4),
        "OMP": (23.55, 3.56e-4),
    },
}
PUBLISHED_LOGISTIC = {
    1: {"NHTP": (0.245, 0.151), "IIHT": (4.394, 0.0568), "GraSP": (0.471, 0.193)},
    5: {"NHTP": (0.880, 1.54e-6), "IIHT": (3.426, 6.02e-4), "GraSP": (1.875, 0.0218)},
}
ONE_TRIAL = "One trial, the objective's construction included; the paper has 50, on a Core i5-4570."


@benchmark("nhtp-recovery")
def recovery(settings: Settings) -> Table:
    """NHTP's figure 1: recovery from 64 measurements of 256 unknowns."""
    sizes, trials = ([10], 1) if settings.quick else (range(10, 31, 4), 15)
    panels = []
    for title, matrix in (("Gaussian", "gaussian"), ("partial DCT", "dct")):
        draw = partial(datasets.sensing, 64, 256, matrix=matrix, device=settings.device)
        problems = {k: [draw(k, seed=seed) for seed in range(trials)] for k in sizes}
        curves = {
            name: [np.mean([recovers(data, k, solver) for data in problems[k]]) for k in sizes]
            for name, solver in SENSING.items()
        }
        panels.append(Panel(title, sizes, curves))
    plot(settings, "nhtp-recovery", panels, "k", "share recovered")
    rows = [row for row in rows_of(panels) if settings.quick or row[1] in (14, 22, 30)]
    method = f"{trials} trials; the paper has 500."
    return Table("Share recovered", ("matrix", "k", *SENSING), rows, method)


def _fit(kind: Any, data: Dataset, solver: Any, l2: float = 0.0) -> Any:
    return solve(kind(data.X, data.y, intercept=False, l2=l2), len(data.support), solver)


@benchmark("nhtp-large")
def large(settings: Settings) -> list[Table]:
    """NHTP's tables 3 and 5, at 10000 unknowns: time and accuracy."""
    p, device, sensing, logistic = 500 if settings.quick else 10000, settings.device, [], []
    once = partial(timed, repeats=1, warmup=0, device=device)
    _fit(tso.LeastSquares, datasets.sensing(64, 256, 5, device=device), "nhtp")  # a warm-up
    for percent in (1, 5):
        k = p * percent // 100
        data = datasets.sensing(p // 4, p, k, matrix="dct", device=device)
        for name, (seconds, error) in PUBLISHED_SENSING[percent].items():
            run = once(partial(_fit, tso.LeastSquares, data, SENSING[name]))
            ours = float((run.value.coef - data.coef).norm())
            sensing.append([k, name, run.seconds, seconds, f"{ours:.1e}", f"{error:.1e}"])
        data = datasets.logistic(p // 5, p, k, rho=0.5, device=device)
        for name, (seconds, loss) in PUBLISHED_LOGISTIC[percent].items():
            run = once(partial(_fit, tso.Logistic, data, LOGISTIC[name], l2=2e-6 / len(data.y)))
            ours = log_loss(data.X, data.y, run.value)
            logistic.append([k, name, run.seconds, seconds, f"{ours:.2e}", f"{loss:.2e}"])
    columns = ("k", "method", "seconds", "the paper's")
    return [
        Table(f"Partial DCT, {p // 4}×{p}", (*columns, "‖x − x*‖", "the paper's"), sensing),
        Table(f"Logistic, {p // 5}×{p}", (*columns, "loss", "the paper's"), logistic, ONE_TRIAL),
    ]
