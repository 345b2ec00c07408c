"""The experiments of Huang, Jiao, Liu and Lu (2018)."""

import numpy as np
import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark
from benchmarks.papers.common import Panel, plot, relative_error, solve
from torchsparse_opt import datasets

PUBLISHED = {0.2: 7.5e-4, 0.4: 6.0e-4, 0.6: 4.3e-4}  # SDAR's relative error in table 1


def table_trial(settings: Settings, rho: float, seed: int) -> tuple[float, float, float, int]:
    """SDAR's error, that of least squares on the true support, the share found, and iterations."""
    shape = (500, 2000, 20) if settings.quick else (5000, 50000, 400)
    data = datasets.sdar_banded(*shape, rho=rho, seed=seed, device=settings.device)
    fit = solve(tso.LeastSquares(data.X, data.y, intercept=False), shape[2], "sdar")
    columns = data.X[:, data.support]
    oracle = torch.linalg.solve(columns.T @ columns, columns.T @ data.y)
    oracle_error = float((oracle - data.coef[data.support]).norm() / data.coef.norm())
    found = float(torch.isin(data.support, fit.support).double().mean())
    return relative_error(fit, data), oracle_error, found, fit.n_iter


@benchmark("sdar-table")
def table(settings: Settings) -> Table:
    """SDAR's table 1: relative error on 5000×50000. Needs 3 GB."""
    rows = []
    for rho, published in PUBLISHED.items():
        error, oracle, found, iterations = table_trial(settings, rho, seed=len(rows))
        errors = (f"{value:.2e}" for value in (published, error, oracle))
        rows.append([rho, *errors, f"{found:.1%}", iterations])
    columns = ("ρ", "the paper's", "ours", "the oracle's", "true columns found", "iterations")
    method = "One trial for each ρ; the paper has 100."
    return Table("Relative error of SDAR, 5000×50000, k=400", columns, rows, method)


@benchmark("sdar-iterations")
def iterations(settings: Settings) -> Table:
    """SDAR's figure 2: iterations against sparsity."""

    def trial(k: int, seed: int) -> tuple[int, bool]:
        data = datasets.sdar_autoregressive(
            500, 1000, k, rho=0.1, noise=0.01, ratio=1, seed=seed, device=settings.device
        )
        fit = solve(tso.LeastSquares(data.X, data.y, intercept=False), k, "sdar")
        return fit.n_iter, torch.equal(fit.support, data.support)

    sizes, trials = range(3, 50, 2), 1 if settings.quick else 10
    counts, exact = np.mean([[trial(k, s) for s in range(trials)] for k in sizes], axis=1).T
    panel = Panel("500×1000, ρ = 0.1", sizes, {"SDAR": counts})
    plot(settings, "sdar-iterations", [panel], "k", "mean iterations")
    rows = [
        ("the paper's", "1 to 3", ""),
        ("ours", f"{counts.min():.2f} to {counts.max():.2f}", f"{exact.mean():.1%}"),
    ]
    method = f"k = 3, 5, …, 49, with {trials} trials each; the paper has 100."
    return Table("Iterations of SDAR", ("", "mean iterations", "exact support"), rows, method)
