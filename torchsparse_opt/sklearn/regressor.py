"""Regression on the best k features."""

from typing import Any

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array

from torchsparse_opt.designs.base import Design
from torchsparse_opt.objectives import GLM, Family, Gamma, Huber, LeastSquares, Poisson
from torchsparse_opt.objectives.glm.cox import Cox
from torchsparse_opt.runtime.frames import check_row_order
from torchsparse_opt.selection import Path
from torchsparse_opt.solvers import Result

from .base import SparseEstimator, as_array
from .survival import concordance, times_and_events

MODELS: dict[str, type[GLM]] = {"squared_error": LeastSquares, "poisson": Poisson, "gamma": Gamma}


class SparseRegressor(RegressorMixin, SparseEstimator):
    """A linear model, or a generalised one, on at most k features. Also a feature selector.

    Args:
        k: how many features, or groups, may be used. None chooses it from the data.
        loss: "squared_error", "huber", "poisson", "gamma", "cox", or a `Family`. For "cox", y
            has the columns (time, event), or is a structured array with a boolean event.
        delta: where the Huber loss turns linear, in the units of y.
        l2: the ridge, in the units of X: the loss is the mean over rows plus l2/2·‖coef‖².
        fit_intercept: the intercept is never counted, penalised or bounded. Cox has none.
        groups: each feature's group. Groups enter whole, and k counts them.
        keep: features that are always in the model and not counted: names, indices or a mask.
        lower, upper: bounds on the coefficients, for all features or for each.
        constraint: any other budget, as in `path`, instead of the four settings above.
        sizes, criterion, cv, one_se, n: how k is chosen, as in `path`. `cv` overrides `criterion`.
        solver, max_iter, tol: as in `solve`.
        device: where to fit. By default, where X is. The fitted model is always on the CPU.
        random_state: for the folds and the solver.

    Attributes:
        coef_: (features,), or (outputs, features), where all outputs share the k features.
        intercept_: a number, or (outputs,).
        k_: the size that was given or chosen.
        path_: the `Path` from which it was chosen, or None.
        loss_: the training loss, ridge included.
        n_iter_: the solver's iterations at that size.
    """

    def __init__(
        self,
        k: int | None = None,
        *,
        loss: str | Family = "squared_error",
        delta: float = 1.0,
        l2: float = 0.0,
        fit_intercept: bool = True,
        groups: Any = None,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        constraint: Any = None,
        sizes: Any = None,
        criterion: Any = "ebic",
        cv: Any = None,
        one_se: bool = False,
        n: float | None = None,
        solver: Any = "auto",
        max_iter: int | None = None,
        tol: float | None = None,
        device: torch.device | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.k, self.l2, self.fit_intercept = k, l2, fit_intercept
        self.loss, self.delta = loss, delta
        self.groups, self.keep, self.lower, self.upper = groups, keep, lower, upper
        self.constraint = constraint
        self.sizes, self.criterion, self.cv, self.one_se = sizes, criterion, cv, one_se
        self.n = n
        self.solver, self.max_iter, self.tol = solver, max_iter, tol
        self.device, self.random_state = device, random_state

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean response, or for "cox" the relative risk: (n,) or (n, outputs)."""
        eta = self._predictor(X, offset)
        mean = as_array(self._family.mean(eta)).astype(self.coef_.dtype, copy=False)
        return mean[0] if self.coef_.ndim == 1 else mean.T

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R², or for "cox" Harrell's concordance index."""
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        y = as_array(y) if isinstance(y, torch.Tensor) else y
        if self.loss != "cox":
            return float(r2_score(y, self.predict(X, offset), sample_weight=sample_weight))
        return concordance(self._predictor(X, offset)[0], *times_and_events(y), sample_weight)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = self.loss != "cox"
        tags.target_tags.positive_only = self.loss in ("poisson", "gamma")
        return tags

    def _objective(self, X: Design, y: Any, weights: Any, offset: Any) -> tuple[GLM, None]:
        options = {"weights": weights, "offset": offset}
        if self.loss == "cox":
            return Cox(X, *times_and_events(y), **options), None
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        options["intercept"] = self.fit_intercept
        if isinstance(self.loss, Family):
            return GLM(X, y, family=self.loss, **options), None
        if self.loss == "huber":
            return Huber(X, y, delta=self.delta, **options), None
        if not isinstance(self.loss, str) or self.loss not in MODELS:
            names = ", ".join([*MODELS, "huber", "cox"])
            raise ValueError(f"loss must be one of {names}, or a Family; got {self.loss!r}")
        return MODELS[self.loss](X, y, **options), None

    def _adopt(self, objective: GLM, fit: Result, found: Path | None) -> None:
        super()._adopt(objective, fit, found)
        self._family = objective.link.family
