"""The experiments of Bahmani, Raj and Boufounos (2013)."""

import math
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark
from benchmarks.harness.data import load
from benchmarks.papers.common import Panel, plot, relative_error, solve
from torchsparse_opt import datasets

METHODS = ("G", "Gd", "Gℓ₂", "Gℓ₂d", "OMP")
CORRELATIONS = {"ρ = 0": 0.0, "ρ = 1/3": 1 / 3, "ρ = 1/2": 0.5, "ρ = √2/2": 0.5**0.5}
# Tables 2 and 3, in the order of METHODS.
PUBLISHED = {
    "arcene_train": {
        5: (58.9, 0.575, 20.2, 0.524, 0.223),
        10: (317, 0.543, 37.1, 0.453, 5.31e-7),
        15: (338, 6.40e-7, 5.94, 1.42e-7, 5.31e-7),
        20: (121, 3.44e-7, 8.82, 3.08e-8, 5.31e-7),
        25: (987, 1.13e-7, 44.6, 1.35e-8, 5.31e-7),
    },
    "dexter_train": {
        5: (7.58, 0.328, 3.30, 0.280, 0.264),
        10: (1.08, 0.179, 0.433, 0.128, 0.179),
        15: (6.06, 0.171, 0.335, 0.117, 0.116),
        20: (1.30, 0.0884, 0.179, 0.0819, 0.0460),
        25: (1.17, 2.51e-7, 0.285, 0.0117, 4.62e-3),
        30: (0.304, 5.83e-7, 0.265, 1.77e-7, 2.88e-7),
        45: (0.329, 2.11e-7, 0.105, 1.47e-7, 2.14e-7),
        60: (0.118, 2.46e-7, 0.0570, 1.09e-7, 2.14e-7),
        75: (0.103, 8.54e-8, 0.0393, 7.94e-8, 2.14e-7),
    },
}


def fits(X: torch.Tensor, y: torch.Tensor, k: int, standardize: bool = True) -> list[Any]:
    """A fit for each of METHODS. The ridge is that of §5.1."""
    n, p = X.shape
    ridges = (0.0, 0.2 * math.sqrt(math.log(p) / n))
    objectives = [tso.Logistic(X, y, l2=l2, standardize=standardize) for l2 in ridges]
    grasp = [solve(f, k, tso.GraSP(debias)) for f in objectives for debias in (False, True)]
    return [*grasp, solve(tso.Logistic(X, y, l2=0), k, "omp")]


def log_loss(X: torch.Tensor, y: torch.Tensor, model: Any) -> float:
    """Without the ridge."""
    return float(F.binary_cross_entropy_with_logits(X @ model.coef + model.intercept, y))


def trial(settings: Settings, n: int, rho: float, seed: int) -> list[list[float]]:
    """The losses and the errors of METHODS and of the true parameter."""
    data = datasets.logistic(
        n, 1000, 10, rho=rho, intercept=True, seed=seed, device=settings.device
    )
    models = [*fits(data.X, data.y, 10), data]
    return [
        [log_loss(data.X, data.y, model) for model in models],
        [relative_error(model, data) for model in models],
    ]


@benchmark("grasp-synthetic")
def synthetic(settings: Settings) -> Table:
    """GraSP's figures 1 and 2: logistic loss and error against the number of rows."""
    sizes, trials = ([400], 1) if settings.quick else ([100, 200, 400, 700, 1000], 3)
    ratios, losses, errors, rows = [n / 1000 for n in sizes], [], [], []
    for title, rho in CORRELATIONS.items():
        runs = [[trial(settings, n, rho, seed) for seed in range(trials)] for n in sizes]
        loss, error = np.mean(runs, axis=1).transpose(1, 2, 0)
        losses.append(Panel(title, ratios, dict(zip((*METHODS, "truth"), loss, strict=True))))
        errors.append(Panel(title, ratios, dict(zip(METHODS, error[:-1], strict=True))))
        for i in range(0, len(sizes), 2):
            cells = [f"{a:.3f} / {b:.2f}" for a, b in zip(loss[:, i], error[:, i], strict=True)]
            rows.append([title, ratios[i], *cells[:-1], f"{loss[-1, i]:.3f}"])
    plot(settings, "grasp-loss", losses, "n/p", "logistic loss")
    plot(settings, "grasp-error", errors, "n/p", "relative error", log=True)
    method = f"p=1000, k=10. Means of {trials} trials; the paper has 200."
    return Table("Loss / relative error", ("", "n/p", *METHODS, "truth"), rows, method)


@benchmark("grasp-real")
def real(settings: Settings) -> list[Table]:
    """GraSP's tables 2 and 3: ARCENE and DEXTER."""
    tables = []
    for name, published in PUBLISHED.items():
        arrays, rows = load(settings, name), []
        X, y = (torch.as_tensor(a, device=settings.device) for a in (arrays["X"], arrays["y"] > 0))
        for k in list(published)[: 1 if settings.quick else None]:
            ours = [log_loss(X, y.double(), fit) for fit in fits(X, y, k, standardize=False)]
            pairs = zip(ours, published[k], strict=True)
            rows.append([k, *(f"{loss:.3g} ({theirs:.3g})" for loss, theirs in pairs)])
        title = f"{name.removesuffix('_train').upper()}: logistic loss, ours (the paper's)"
        tables.append(Table(title, ("k", *METHODS), rows, "GraSP has `standardize=False`."))
    return tables
