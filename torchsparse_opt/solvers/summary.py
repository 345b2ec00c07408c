"""A model's coefficients as a table of text, or as a data frame."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.runtime.tables import table


class Text(str):
    """A string that a prompt or a notebook shows as `print` would."""

    def __repr__(self) -> str:
        return str(self)


def coefficient_table(
    coef: Tensor,
    names: list[Any] | None,
    classes: list[Any] | None,
    first: Mapping[str, Tensor],
    last: Mapping[str, Tensor],
) -> str:
    """A column for each output; and the rows `first`, each feature in use, and `last`."""
    weights = torch.atleast_2d(coef).flatten(0, -2)
    outputs = classes or [f"output {place}" for place in range(len(weights))]
    rows = [["feature", *(["coef"] if len(weights) == 1 else map(str, outputs))]]
    rows += [[name, *_cells(values.reshape(-1).tolist())] for name, values in first.items()]
    used = weights.any(0).nonzero()[:, 0]
    for index, values in zip(used.tolist(), weights[:, used].T.tolist(), strict=True):
        rows.append([str(index if names is None else names[index]), *_cells(values)])
    rows += [[name, *_cells(values.reshape(-1).tolist())] for name, values in last.items()]
    return table(rows)


def coefficient_frame(
    coef: Tensor,
    support: Tensor,
    names: list[Any] | None,
    classes: list[Any] | None,
    described: Tensor | None,
) -> Any:
    """The frame of `Result.to_frame`. `described` is `GLM.describe` of the support's columns."""
    import pandas as pd

    weights, support = torch.atleast_2d(coef).flatten(0, -2).cpu(), support.cpu()
    unknown = weights.new_full((2, len(support)), torch.nan)
    deviations, rows = unknown if described is None else described.cpu()
    coef = weights.flatten()[support].double()
    outputs, features = support // weights.shape[1], support % weights.shape[1]
    levels = {"feature": (names or range(weights.shape[1]), features)}
    if len(weights) > 1:
        levels["output"] = classes or range(len(weights)), outputs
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
