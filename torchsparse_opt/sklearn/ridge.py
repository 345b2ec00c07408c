"""An estimator's ridge."""

from typing import Any

import numpy as np

from torchsparse_opt.objectives import GLM
from torchsparse_opt.selection import Path

from .inputs import Estimator


class RidgedEstimator(Estimator):
    k: int | None
    l2: Any
    _default_ridge = 0.0  # on standardised columns, for l2=None

    def _ridged(self, objective: GLM, constraint: Any) -> GLM:
        """The objective with its ridge, unless the search is to choose that."""
        if self._chooses_ridge():
            return objective
        l2 = self._default_ridge if self.l2 is None else self.l2
        return objective.ridged(l2, standardized=self.l2 is None)

    def _adopt_ridge(self, objective: GLM, found: Path | None) -> None:
        self.l2_ = objective.l2 if found is None or found.l2 is None else found.l2

    def _chooses_ridge(self) -> bool:
        return np.iterable(self.l2)  # a list, or "auto"
