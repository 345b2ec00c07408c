"""Converting an estimator's per-column settings into a constraint on coefficients."""

from typing import Any

import torch

from torchsparse_opt.constraints import Groups, TopK
from torchsparse_opt.runtime.named import ByName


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
