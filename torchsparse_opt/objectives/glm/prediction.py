"""From fitted coefficients to predictions. Nothing here holds the training data."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.designs.convert import used_columns
from torchsparse_opt.runtime.frames import check_columns, check_row_order
from torchsparse_opt.runtime.inputs import as_finite, check_finite
from torchsparse_opt.runtime.modes import plain_mode, wide_dtype

from .family import Family
from .survival.baseline import Baseline


@dataclass(frozen=True)
class Link:
    """A family, with the labels of its classes and the names of its features, if any."""

    family: Family
    classes: list[Any] | None = None
    features: list[Any] | None = None
    baseline: Baseline | None = None  # of a Cox model
    has_offset: bool = False  # the fit had one, so predictions need one

    def predict(self, X: Any, coef: Tensor, intercept: Tensor, offset: Any = None) -> Tensor:
        """Predictions on the response's scale: (n,) or (n, outputs), on the device of X."""
        eta, dtype = self.predictor(X, coef, intercept, offset)
        with plain_mode(eta.device):
            return by_row(self.family.mean(eta).to(dtype))

    def predictor(
        self, X: Any, coef: Tensor, intercept: Tensor, offset: Any = None
    ) -> tuple[Tensor, torch.dtype]:
        """The linear predictor (outputs, n) in the wide dtype, and the dtype of results for X."""
        check_columns(X, self.features)
        check_row_order(X=X, offset=offset)
        if offset is None and self.has_offset:
            raise ValueError(
                "this model was fitted with offset=, but is used without: pass that of these "
                "rows, or offset=0 for none"
            )
        weight = coef.reshape(-1, coef.shape[-1])
        used = weight.any(0).nonzero()[:, 0]
        design = used_columns(X, used, coef.shape[-1])
        with plain_mode(design.device):
            eta = design.matvec(weight[:, used].to(design.device, wide_dtype(design.device)))
            check_finite(eta.T, "(X @ coef)")
            eta = eta + intercept.to(eta).reshape(-1, 1)
            if offset is not None:
                eta = eta + as_offset(offset, len(eta), eta.shape[1], design.device)
            return eta, design.dtype

    def survival(self, eta: Tensor, times: Any, strata: Any) -> Tensor:
        """The survival curves of a Cox model, from its linear predictor (1, n)."""
        if self.baseline is None:
            raise TypeError(
                "survival curves need a Cox model, fitted by a release after 0.1.0: this fit has "
                "no baseline hazard"
            )
        with plain_mode(eta.device):
            return self.baseline.survival(eta[0], times, strata)


def by_row(values: Tensor) -> Tensor:
    """From (outputs, n) to (n, outputs), or to (n,) for one output."""
    return values[0] if len(values) == 1 else values.T.contiguous()


def as_offset(offset: Any, outputs: int, n: int, device: torch.device) -> Tensor:
    """The offset as (1, n) or (outputs, n), from a number, (n,) or (n, outputs)."""
    if isinstance(offset, numbers.Real):
        offset = np.full(n, offset)
    offset = as_finite(offset, "offset", wide_dtype(device), device)
    if offset.shape not in [(n,), (n, 1), (n, outputs)]:
        shapes = f"({n},)" if outputs == 1 else f"({n},) or ({n}, {outputs})"
        raise ValueError(f"offset must have shape {shapes}, got {tuple(offset.shape)}")
    return offset[None] if offset.ndim == 1 else offset.T.contiguous()
