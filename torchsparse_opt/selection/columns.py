"""A budget on columns that are repeated, as a factor's dummies, or left out."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Groups
from torchsparse_opt.constraints.arguments import HOST, broadcastable


class Columns(Groups):
    """Groups of dummies. The criteria read `further_levels`: each factor's but its first."""

    def __init__(self, further_levels: np.ndarray, **options: Any) -> None:
        super().__init__(1, **options)
        self.further_levels = torch.from_numpy(further_levels)


def is_repeat(labels: np.ndarray) -> np.ndarray:
    """The mask of all but the first entry of each label."""
    repeats = np.ones(len(labels), bool)
    repeats[np.unique(labels, return_index=True)[1]] = False
    return repeats


def on_columns(budget: Constraint, shape: torch.Size, owners: np.ndarray) -> Columns:
    """A budget on this shape, for a model whose column j comes from its column `owners[j]`."""
    budget.check(shape)

    def spread(setting: Any, name: str) -> Any:
        if not isinstance(setting, Tensor):
            return setting
        by_column = broadcastable(setting, shape, name)
        return by_column.expand(*by_column.shape[:-1], shape[-1])[..., owners]

    labels, further = getattr(budget, "labels", None), is_repeat(owners)
    if isinstance(budget, Columns):
        further |= budget.further_levels.numpy()[owners]
    return Columns(
        further,
        labels=owners if labels is None else spread(labels, "groups"),
        keep=spread(budget.kept(shape, HOST), "keep"),
        lower=spread(budget.lower, "lower"),
        upper=spread(budget.upper, "upper"),
        radius=budget.radius,
    )
