"""The experiments of Axiotis and Sviridenko (2020)."""

from typing import Any

import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark
from benchmarks.harness.data import classification, regression
from benchmarks.papers.common import Panel, plot, rows_of, solve

SIZES = {"california_housing": range(1, 8), "cpu_act": range(2, 15, 2), "letter": range(2, 13, 2)}
LOGISTIC_RESTARTS = 3


def objective_of(settings: Settings, name: str) -> Any:
    if name == "letter":
        X, classes = classification(settings, name)
        return tso.Logistic(torch.as_tensor(X, device=settings.device), classes < 13, l2=0)
    X, y = regression(settings, name)
    return tso.LeastSquares(torch.as_tensor(X, device=settings.device), y)


@benchmark("arht-real")
def real(settings: Settings) -> Table:
    """ARHT's figures 1, 2 and 4: loss against sparsity on real data."""
    panels = []
    for name, sizes in SIZES.items():
        objective, sizes = objective_of(settings, name), sizes[: 1 if settings.quick else None]
        solvers = {
            "OMP": tso.OMP(),
            "OMPR": tso.OMPR(),
            "ARHT": tso.ARHT(LOGISTIC_RESTARTS) if name == "letter" else tso.ARHT(),
            "LocalSearch": tso.LocalSearch(),
        }
        curves = {
            label: [solve(objective, k, solver).loss for k in sizes]
            for label, solver in solvers.items()
        }
        panels.append(Panel(name, sizes, curves))
    plot(settings, "arht-real", panels, "k", "training loss")
    rows = [[*row[:2], *(f"{loss:.5f}" for loss in row[2:])] for row in rows_of(panels)]
    method = (
        "Standardised data, one seed. On letter, A–M against N–Z, "
        f"and ARHT has {LOGISTIC_RESTARTS} restarts in place of 20."
    )
    return Table("Training loss", ("data", "k", *panels[0].curves), rows, method)
