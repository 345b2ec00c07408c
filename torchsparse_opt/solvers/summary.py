"""A fitted model as a table."""

from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.objectives.glm.prediction import Link
from torchsparse_opt.runtime.tables import table


class Text(str):
    """A string that a prompt or a notebook shows as `print` would."""

    def __repr__(self) -> str:
        return str(self)


def summary(
    coef: Tensor,
    intercept: Tensor | None,
    names: list[Any] | None,
    link: Link | None,
    headline: str,
) -> Text:
    """A row for each feature in use and a column for each output, under the headline."""
    weights = torch.atleast_2d(coef).flatten(0, -2)
    outputs = ["coef"] if len(weights) == 1 else [f"output {j}" for j in range(len(weights))]
    if link is not None and link.classes is not None and len(weights) > 1:
        outputs = [str(label) for label in link.classes]
    rows = [["feature", *outputs]]
    if intercept is not None and intercept.any():
        rows.append(["(intercept)", *_cells(intercept.reshape(-1).tolist())])
    used = weights.any(0).nonzero()[:, 0]
    for index, values in zip(used.tolist(), weights[:, used].T.tolist(), strict=True):
        rows.append([str(index if names is None else names[index]), *_cells(values)])
    return Text(f"{headline}\n{table(rows)}")


def _cells(values: list[float]) -> list[str]:
    return [f"{value:.6g}" for value in values]
