"""Setting or choosing an estimator's ridge penalty."""

from abc import abstractmethod
from typing import Any

import numpy as np

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import GLM
from torchsparse_opt.selection import Path
from torchsparse_opt.selection.sizes import (
    as_budget,
    as_sizes,
    feasible_sizes,
    full_size,
    ridge_trials,
)
from torchsparse_opt.solvers.shrinkage import with_chosen_ridge

from .inputs import Estimator


class RidgedEstimator(Estimator):
    k: int | None
    sizes: Any
    l2: Any

    def _ridged(self, objective: GLM, constraint: Any) -> GLM:
        """The objective with its ridge, unless the search is to choose that."""
        if self._chooses_ridge():
            return objective
        if self.l2 is not None:
            return objective.ridged(self.l2)
        return with_chosen_ridge(objective, self._trial_budgets(objective, constraint))

    def _adopt_ridge(self, objective: GLM, found: Path | None) -> None:
        self.l2_ = objective.stated_l2 if found is None else found.best.l2

    def _chooses_ridge(self) -> bool:
        return np.iterable(self.l2)  # a list, or "auto"

    def _trial_budgets(self, objective: GLM, constraint: Any) -> list[Constraint]:
        """The constraints under which ridges are compared: at k, or at a few candidate sizes."""
        budget, shape = as_budget(constraint, objective.feature_names), objective.shape
        if self.k is not None:
            return [budget(self._size())]
        if self.sizes is None:
            sizes = list(feasible_sizes(budget, shape, range(full_size(budget, shape) + 1)))
        else:
            sizes = as_sizes(self.sizes)
        return [budget(size) for size in ridge_trials(sizes)]

    @abstractmethod
    def _size(self) -> int:
        """k, checked."""
