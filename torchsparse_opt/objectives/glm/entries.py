"""Weights for each entry of y: for missing entries, or for labels balanced one by one."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.frames import feature_names
from torchsparse_opt.runtime.inputs import as_finite, as_tensor, check_all
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.runtime.ranks import Ranks

from .families import Bernoulli, Gaussian
from .family import Family


def is_by_entry(weights: Any) -> bool:
    """Whether these weights have several columns."""
    shape = (weights if hasattr(weights, "shape") else np.asarray(weights)).shape
    return len(shape) == 2 and shape[1] > 1


def observed(y: Any, weights: Any, family: Family, device: torch.device) -> tuple[Tensor, Tensor]:
    """y (n, outputs) with zeros wherever the weight is zero, and the weights (outputs, n)."""
    if not isinstance(family, Gaussian | Bernoulli):
        raise ValueError(
            f"weights has shape {tuple(np.shape(weights))}, but only LeastSquares and Logistic "
            "take a weight for each entry of y: give one for each row"
        )
    names, own = feature_names(y), feature_names(weights)
    if names and own and names != own and set(names) == set(own):
        raise ValueError(
            "weights has the columns of y in another order, but entries are paired by position: "
            "pass weights[y.columns]"
        )
    y = as_tensor(y, "y", device).to_dense()
    weights = as_finite(weights, "weights", wide_dtype(device), device)
    if weights.shape != y.shape:
        raise ValueError(
            f"weights has shape {tuple(weights.shape)}, but y has shape {tuple(y.shape)}: give "
            "one weight for each row, or one for each entry of y"
        )
    check_all(weights >= 0, weights, "weights", "be non-negative")
    return y.masked_fill(weights == 0, 0), weights.T.contiguous()


def with_unit_mean(weights: Tensor, ranks: Ranks) -> Tensor:
    """The weights (outputs, n), scaled so that each output's have a mean of 1 over all the rows."""
    sums, rows = ranks.total(weights.sum(1)), ranks.total(weights.new_full((), weights.shape[1]))
    if not sums.all():
        raise ValueError(
            f"weights[:, {int(sums.argmin())}] are all zero: each output needs a row of positive "
            "weight, so leave that one out"
        )
    return weights / sums[:, None] * rows
