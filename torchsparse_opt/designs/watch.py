"""Detection of in-place changes to an X that is used without a copy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.torch_internals import version

from .base import Design
from .dense import Dense
from .streamed import Streamed

SAMPLED_ROWS = 4  # rows of X kept for comparison


class Watch:
    """A fingerprint of X: a few rows, its column moments, and a tensor's version counter.

    A numpy array has no counter, but scaling, shuffling or overwriting it shows in the rows. Views
    of one tensor share their counter, so an increase is confirmed by the moments.
    """

    def __init__(self, design: Design, weights: Tensor, moments: tuple[Tensor, Tensor]) -> None:
        self.design, self.weights, self.moments = design, weights, moments
        X = design.X if isinstance(design, Dense | Streamed) else None
        self.X: Any = X if isinstance(X, Tensor | np.ndarray) else None
        if self.X is not None:
            self.version, self.rows = self._version(), self._rows().clone()

    def __getstate__(self) -> dict[str, Any]:
        return {"X": None}  # a saved or copied X is no longer the caller's

    def check(self) -> None:
        """Raise if X has visibly changed."""
        if self.X is None:
            return
        counted = self._version() != self.version
        if not (counted or self.rows.is_cpu):  # only the host's memory is shared with numpy
            return
        if not torch.equal(self._rows(), self.rows) or (counted and self._moments_differ()):
            raise ValueError(
                "X was changed in place after this objective was made from it, so the objective's "
                "means and scales no longer match it: make a new objective"
            )
        self.version = self._version()

    def _version(self) -> int:
        return version(self.X) if isinstance(self.X, Tensor) and not self.X.is_inference() else 0

    def _rows(self) -> Tensor:
        rows = self.X[:: max(1, -(-len(self.X) // SAMPLED_ROWS))]
        return rows if isinstance(rows, Tensor) else torch.from_numpy(rows.astype(np.float64))

    def _moments_differ(self) -> bool:
        now, (mean, deviation) = torch.stack(self.design.moments(self.weights)), self.moments
        slack = 16 * torch.finfo(self.design.dtype).eps * (mean.abs() + deviation)
        return bool(((now - torch.stack(self.moments)).abs() > slack).any())
