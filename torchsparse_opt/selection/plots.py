"""Plots of paths and fits. matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from torchsparse_opt.solvers import Result

from .packed import PackedResult, stack

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_LEGEND_ENTRIES = 10  # coefficients that get a colour and a place in the legend
GREY = "0.45"


def plot_convergence(fits: Result | Mapping[str, Result], ax: Axes | None = None) -> Axes:
    """Draw the loss at each iteration of a fit, or of several fits given by name."""
    named = fits if isinstance(fits, Mapping) else {"": fits}
    if not named or not all(isinstance(fit, Result) for fit in named.values()):
        raise TypeError(f"fits must be a Result, or a dict of them by name, got {fits!r:.80}")
    ax = _axes(ax, "iteration", "loss")
    lines = [
        ax.plot(fit.history, marker="." if len(fit.history) <= 60 else "", label=str(name))[0]
        for name, fit in named.items()
    ]
    losses = [loss for fit in named.values() for loss in fit.history]
    if 0 < 20 * min(losses) < max(losses):
        ax.set_yscale("log")
    if isinstance(fits, Mapping):
        _legend(ax, lines)
    return ax


def scores(
    sizes: Sequence[int],
    heights: Tensor,
    errors: Tensor | None,
    criterion: str | None,
    chosen: int | None,
    ax: Axes | None,
) -> Axes:
    names = {None: "loss", "score": "score", "cv": "held-out loss"}
    ax = _axes(ax, "k", names.get(criterion) or str(criterion).upper())
    values = heights.cpu().numpy()
    (line,) = ax.plot(sizes, values, marker=".")
    if errors is not None:
        spread = errors.cpu().numpy()
        band = ax.fill_between(sizes, values - spread, values + spread, label="± standard error")
        band.set(color=line.get_color(), alpha=0.2, linewidth=0)
    _mark(ax, chosen)
    if chosen is not None or errors is not None:
        ax.legend(frameon=False)
    return ax


def coefficients(models: Mapping[int, PackedResult], chosen: int | None, ax: Axes | None) -> Axes:
    """Plot coefficients against k. The chosen model's largest are named; the others are grey."""
    sizes = list(models)
    known = models[sizes[0]].packed._columns is not None
    ax = _axes(ax, "k", "effect of a standard deviation" if known else "coefficient")
    used, values = (part.cpu() for part in stack([x.standardized() for x in models.values()]))
    values = values.double()
    shown = values[-1 if chosen is None else sizes.index(chosen)].abs()
    order = shown.argsort(descending=True, stable=True)
    count = min(MAX_LEGEND_ENTRIES, int(shown.count_nonzero()))
    if len(order) > count:
        ax.plot(sizes, values[:, order[count:]].numpy(), color="0.75", linewidth=0.7)
    named = len(ax.lines)
    for column in order[:count].tolist():
        name = _name(models[sizes[0]], int(used[column]))
        ax.plot(sizes, values[:, column].numpy(), label=name)
    _mark(ax, chosen)
    if count or chosen is not None:
        _legend(ax, ax.lines[named:], fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _legend(ax: Axes, lines: Sequence[Any], **options: Any) -> None:
    """Add a legend with literal labels: matplotlib hides a leading _, and reads $ as a formula."""
    legend = ax.legend(lines, ["-"] * len(lines), frameon=False, **options)
    for text, line in zip(legend.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False, usetex=False)


def _name(model: PackedResult, index: int) -> str:
    link, (output, feature) = model.packed._link, divmod(index, model.shape[-1])
    name = str(link.features[feature]) if link and link.features else f"x{feature}"
    if len(model.shape) == 1:
        return name
    return f"{name} → {link.classes[output] if link and link.classes else output}"


def _mark(ax: Axes, chosen: int | None) -> None:
    if chosen is not None:
        ax.axvline(chosen, color=GREY, linestyle="--", linewidth=1, label=f"chosen: k = {chosen}")


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    try:
        from matplotlib.ticker import MaxNLocator
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install 'torchsparse_opt[plot]'") from error
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    ax.set(xlabel=x, ylabel=y)
    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    return ax
