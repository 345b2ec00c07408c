"""Converting an estimator's per-column settings into a constraint on coefficients."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Groups, TopK
from torchsparse_opt.constraints.arguments import broadcastable
from torchsparse_opt.runtime.named import ByName


class Columns(Groups):
    """Groups of dummies. The criteria read `further_levels`: each factor's but its first."""

    def __init__(self, owners: np.ndarray, **options: Any) -> None:
        super().__init__(1, **options)
        self.further_levels = torch.from_numpy(is_repeat(owners))


def is_repeat(labels: np.ndarray) -> np.ndarray:
    """The mask of all but the first entry of each label."""
    repeats = np.ones(len(labels), bool)
    repeats[np.unique(labels, return_index=True)[1]] = False
    return repeats


def feature_budget(
    shape: torch.Size, features: list[Any] | None, groups: Any, keep: Any, lower: Any, upper: Any
) -> TopK | Groups:
    """The constraint, with a placeholder for k. A feature counts once across all outputs."""
    if keep is not None:
        scores = torch.zeros(shape[-1], device="cpu")
        keep = TopK(0, keep=keep).aligned(features).support(scores).expand(shape)
    options = {"keep": keep, "lower": lower, "upper": upper}
    if groups is None:
        return TopK(1, **options) if len(shape) == 1 else Groups(1, dim=1, **options)
    if ByName.of(groups) is None and len(groups) != shape[-1]:
        raise ValueError(f"X has {shape[-1]} features but groups has {len(groups)} labels")
    return Groups(1, labels=groups, **options)


def spread_over_dummies(budget: Constraint, shape: torch.Size, owners: np.ndarray) -> Groups:
    """A budget on the columns of a frame, for a model whose column j comes from `owners[j]`."""
    budget.check(shape)

    def spread(setting: Any, name: str) -> Any:
        if not isinstance(setting, Tensor):
            return setting
        by_column = broadcastable(setting, shape, name)
        return by_column.expand(*by_column.shape[:-1], shape[-1])[..., owners]

    labels = getattr(budget, "labels", None)
    options = {name: spread(getattr(budget, name), name) for name in ("keep", "lower", "upper")}
    return Columns(owners, labels=owners if labels is None else spread(labels, "groups"), **options)
