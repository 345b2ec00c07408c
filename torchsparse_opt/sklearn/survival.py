"""Survival targets in the forms that scikit-learn can pass along, and their score."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.objectives.glm.survival.baseline import as_strata
from torchsparse_opt.runtime.inputs import as_finite

from .targets import numeric_targets

MAX_BLOCK_PAIRS = 2**22  # pairs of rows that are compared at a time


def times_and_events(y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Split y into times and events: two columns, or a structured array with a boolean event."""
    fields = [y[name] for name in getattr(getattr(y, "dtype", None), "names", None) or ()]
    if sorted(field.dtype == bool for field in fields) == [False, True]:
        time, event = sorted(fields, key=lambda field: field.dtype == bool)
        return numeric_targets(time), event.astype(np.float64)
    y = y if fields else numeric_targets(y)
    if y.shape[1:] != (2,):
        raise ValueError(
            "for loss='cox', y must have the two columns (time, event), or be a structured array "
            f"of a time and a boolean event; got shape {y.shape} and dtype {y.dtype}"
        )
    return y[:, 0], y[:, 1]


def concordance(
    risk: Tensor, time: Any, event: Any, weights: Any = None, strata: Any = None, entry: Any = None
) -> float:
    """Harrell's C: the share of comparable pairs whose order of failure is predicted correctly."""
    weights = torch.ones_like(risk) if weights is None else weights
    given = {"time": time, "event": event, "sample_weight": weights}
    time, event, weights = (
        as_finite(v, name, risk.dtype, risk.device) for name, v in given.items()
    )
    if not risk.shape == time.shape == weights.shape:
        raise ValueError(f"X has {len(risk)} rows, and y and sample_weight must have as many")
    strata = None if strata is None else as_strata(strata, len(risk), risk.device)[0]
    entry = None if entry is None else as_finite(entry, "entry", risk.dtype, risk.device)
    if entry is not None and entry.shape != risk.shape:
        raise ValueError(f"X has {len(risk)} rows but entry has shape {tuple(entry.shape)}")
    right = known = 0.0
    for rows in event.nonzero().split(max(1, MAX_BLOCK_PAIRS // len(risk))):
        outlived = (time > time[rows]) | ((time == time[rows]) & (event == 0))
        if strata is not None:
            outlived &= strata == strata[rows]
        if entry is not None:
            outlived &= entry < time[rows]
        pairs = outlived * weights[rows] * weights
        right += float((pairs * (1 + (risk[rows] - risk).sign()) / 2).sum())
        known += float(pairs.sum())
    if not known:
        raise ValueError("y has no event that another row outlives, so there is nothing to score")
    return right / known
