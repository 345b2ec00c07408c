"""What the reproductions of the papers share."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torchsparse_opt as tso
from benchmarks.harness import Settings
from torchsparse_opt.datasets import Dataset

Curves = Mapping[str, Sequence[float]]


@dataclass(frozen=True)
class Panel:
    title: str
    x: Sequence[float]
    curves: Curves


def solve(*args: Any, **options: Any) -> Any:
    """`tso.solve`, without the warnings about separable classes that these problems provoke."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tso.ConvergenceWarning)
        return tso.solve(*args, **options)


def relative_error(fit: Any, data: Dataset) -> float:
    return float((fit.coef - data.coef).norm() / data.coef.norm())


def recovers(data: Dataset, budget: Any, solver: Any) -> bool:
    """The criterion of Zhou et al. (2021): an error under 1%."""
    fit = solve(tso.LeastSquares(data.X, data.y, intercept=False), budget, solver)
    return relative_error(fit, data) < 0.01


def plot(
    settings: Settings, name: str, panels: Sequence[Panel], x: str, y: str, *, log: bool = False
) -> None:
    """Draw the panels side by side, with one legend."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(max(5.5, 3.4 * len(panels)), 3.6), layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, panel in zip(row, panels, strict=True):
        for (label, curve), marker in zip(panel.curves.items(), "os^vxd+", strict=False):
            axes.plot(panel.x, curve, marker=marker, markersize=5, fillstyle="none", label=label)
        axes.set(title=panel.title, xlabel=x, yscale="log" if log else "linear")
        axes.grid(alpha=0.3)
    row[0].set_ylabel(y)
    handles, labels = row[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)
    settings.save_figure(figure, name)


def rows_of(panels: Sequence[Panel]) -> list[list[object]]:
    """A row for each point of each panel: its title, x, and every curve's value."""
    return [
        [panel.title, x, *values]
        for panel in panels
        for x, *values in zip(panel.x, *panel.curves.values(), strict=True)
    ]
