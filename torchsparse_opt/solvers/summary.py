"""A fitted model as a table."""

from __future__ import annotations

from itertools import pairwise
from typing import TYPE_CHECKING, Any

import torch

from torchsparse_opt.objectives import StandardizedRidge
from torchsparse_opt.runtime.tables import table

if TYPE_CHECKING:
    from .result import Result


class Text(str):
    """A string that a prompt or a notebook shows as `print` would."""

    def __repr__(self) -> str:
        return str(self)


def summary(fit: Result) -> Text:
    """A row for each feature in use and for each other estimate, and a column for each output."""
    weights, names = torch.atleast_2d(fit.coef).flatten(0, -2), fit.feature_names
    outputs = fit.classes or [f"output {place}" for place in range(len(weights))]
    rows = [["feature", *(["coef"] if len(weights) == 1 else map(str, outputs))]]
    if fit.intercept is not None and fit.intercept.any():
        rows.append(["(intercept)", *_cells(fit.intercept.reshape(-1).tolist())])
    used = weights.any(0).nonzero()[:, 0]
    for index, values in zip(used.tolist(), weights[:, used].T.tolist(), strict=True):
        rows.append([str(index if names is None else names[index]), *_cells(values)])
    if fit.thresholds is not None and fit.classes is not None:
        for (low, high), value in zip(pairwise(fit.classes), fit.thresholds.tolist(), strict=True):
            rows.append([f"({low} | {high})", *_cells([value])])
    if fit.dispersion is not None:
        rows.append(["(dispersion)", *_cells(fit.dispersion.reshape(-1).tolist())])
    count = f"{len(fit.support)} of {fit.coef.numel()} coefficients"
    gap = "" if fit.gap is None else f", gap {fit.gap:.2g}"
    ridge = f", l2={fit.l2!r}" if isinstance(fit.l2, StandardizedRidge) else ""
    title = f"{count}, loss {fit.loss:.6g}{ridge}{gap}, {fit.status.name}"
    if fit.classes is not None and len(fit.classes) == 2 and len(weights) == 1:
        title += f", for P(y = {fit.classes[1]!r})"
    return Text(f"{title}\n{table(rows)}")


def frame(fit: Result) -> Any:
    """See `Result.to_frame`."""
    import pandas as pd

    weights, support = torch.atleast_2d(fit.coef).flatten(0, -2).cpu(), fit.support.cpu()
    unknown = weights.new_full((2, len(support)), torch.nan)
    deviations, rows = unknown if fit._columns is None else fit._columns.cpu()
    coef = weights.flatten()[support].double()
    outputs, features = support // weights.shape[1], support % weights.shape[1]
    levels = {"feature": (fit.feature_names or range(weights.shape[1]), features)}
    if len(weights) > 1:
        levels["output"] = fit.classes or range(len(weights)), outputs
    index = [
        pd.Index([labels[place] for place in places.tolist()], name=name, tupleize_cols=False)
        for name, (labels, places) in levels.items()
    ]
    columns = {"coef": coef, "effect": coef * deviations, "rows": rows.double().round()}
    values = pd.DataFrame({name: x.numpy() for name, x in columns.items()})
    return (
        values.astype({"rows": "Int64"})
        .set_index(index)
        .iloc[features.argsort(stable=True).numpy()]
    )


def _cells(values: list[float]) -> list[str]:
    return [f"{value:.6g}" for value in values]
