"""What the estimators share: input, the budget, fitting, and feature selection."""

import numbers
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchsparse_opt.constraints import Groups, TopK
from torchsparse_opt.designs.base import Design
from torchsparse_opt.designs.convert import as_design
from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.prediction import as_offset, by_row
from torchsparse_opt.runtime.frames import (
    check_columns,
    check_row_order,
    is_instance,
)
from torchsparse_opt.runtime.inputs import as_tensor, check_finite, check_unmasked
from torchsparse_opt.runtime.modes import wide
from torchsparse_opt.runtime.named import ByName
from torchsparse_opt.runtime.warn import warn
from torchsparse_opt.selection import Path
from torchsparse_opt.selection.observations import Observations
from torchsparse_opt.selection.packed import PackedResult
from torchsparse_opt.solvers import Result

from .inputs import as_array
from .search import SearchingEstimator


class SparseEstimator(SelectorMixin, SearchingEstimator):
    """A linear model on at most k features. A subclass turns y into an objective."""

    fit_intercept: bool
    groups: Any
    keep: Any
    lower: Any
    upper: Any
    constraint: Any
    device: torch.device | str | None
    _result: PackedResult | None = None
    _fitted_with: tuple[str, ...] = ()  # the arguments of `fit` that had a value for each row

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, cv_groups: Any = None
    ) -> Self:
        """Fit the model, and choose k unless it is given. A failed fit changes nothing.

        Args:
            X: (n, p) array, data frame, sparse matrix or tensor.
            y: (n,) or (n, outputs).
            sample_weight: (n,). For how they count when k is chosen, see `n` in `path`.
            offset: (n,) or (n, outputs), added to the linear predictor.
            cv_groups: each row's group, for a `cv` such as `GroupKFold`.
        """
        return self._fit(X, y, sample_weight, cv_groups, offset=offset)

    def transform(self, X: Any) -> Any:
        """The selected columns of X. Those of a tensor come as an array."""
        if not isinstance(X, Tensor):
            selected = super().transform(X)
            check_columns(X, self._features)
            return selected
        selected = self.get_support(indices=True)
        design = as_design(self._checked(X, reset=False))
        columns = design.columns(as_tensor(selected, "support", design.device))
        return as_array(columns.T.to(design.dtype))

    def linear_predictor(self, X: Any, offset: Any = None) -> np.ndarray:
        """X·coef_ + intercept_ + offset, before any link: (n,) or (n, outputs)."""
        return as_array(by_row(self._predictor(X, offset))).astype(self.coef_.dtype, copy=False)

    def summary(self) -> str:
        """A table of the selected features, by name where they have names."""
        return self._fitted().summary()

    def _fit(self, X: Any, y: Any, sample_weight: Any, cv_groups: Any, **rows: Any) -> Self:
        """`rows` are the objective's further arguments that have a value for each row."""
        with self._all_or_nothing():
            if y is None:
                name = type(self).__name__
                raise ValueError(f"{name} requires y to be passed, but the target y is None")
            check_unmasked(y, "y")
            check_row_order(X=X, y=y, sample_weight=sample_weight, cv_groups=cv_groups, **rows)
            design = as_design(self._checked(X, reset=True), self.device)
            rows["weights"] = sample_weight
            rows = {name: _unlabelled(value) for name, value in rows.items() if value is not None}
            objective, n = self._objective(
                design, as_array(y) if isinstance(y, Tensor) else y, rows
            )
            objective.link = replace(objective.link, features=self._features)
            constraint = self._constraint(objective.shape)
            objective = self._ridged(objective, constraint)
            fit, found = self._search(objective, constraint, n, cv_groups)
            self._adopt(objective, fit, found)
            self._adopt_ridge(objective, found)
            self._fitted_with = tuple(rows)
            self._check_choice_settings(cv_groups)
        return self

    @abstractmethod
    def _objective(
        self, X: Design, y: Any, rows: dict[str, Any]
    ) -> tuple[GLM, Observations | None]:
        """What to minimise, and the number of observations if its weights do not tell."""

    def _adopt(self, objective: GLM, fit: Result, found: Path | None) -> None:
        assert fit.intercept is not None
        self.coef_, self.intercept_ = as_array(fit.coef), as_array(fit.intercept)[()]
        self.k_ = self.k if found is None else found.k
        self.path_ = None if found is None else found.to("cpu")
        self.loss_, self.n_iter_ = fit.loss, max(1, fit.n_iter)
        self._result = PackedResult.of(fit).to("cpu")

    def _check_repeated(self, name: str, value: Any, remedy: str) -> None:
        """Warn if an argument that `fit` had for each row is now left out."""
        if value is None and name in self._fitted_with:
            warn(
                f"this model was fitted with {name}=, but is used without: {remedy}. A search or "
                f"cross-validation passes {name} on only to the estimator's own score "
                "(scoring=None), and only after sklearn.set_config(enable_metadata_routing=True)"
            )

    def _constraint(self, shape: torch.Size) -> Any:
        """The budget with any k. It counts features, however many outputs use them."""
        options = {"keep": self._kept(shape), "lower": self.lower, "upper": self.upper}
        if self.constraint is not None:
            if self.groups is not None or any(value is not None for value in options.values()):
                raise ValueError(
                    "constraint replaces groups, keep, lower and upper: set them on it"
                )
            return self.constraint
        if self.groups is None:
            return TopK(1, **options) if len(shape) == 1 else Groups(1, dim=1, **options)
        if ByName.of(self.groups) is None and len(self.groups) != shape[-1]:
            raise ValueError(f"X has {shape[-1]} features but groups has {len(self.groups)} labels")
        return Groups(1, labels=self.groups, **options)

    def _kept(self, shape: torch.Size) -> Tensor | None:
        """The mask of the features that `keep` gives by name, by index or by mask."""
        if self.keep is None:
            return None
        mask = (
            TopK(0, keep=self.keep)
            .aligned(self._features)
            .support(torch.zeros(shape[-1], device="cpu"))
        )
        return mask.expand(shape)

    def _predictor(self, X: Any, offset: Any) -> Tensor:
        """X·coef + intercept + offset on the CPU: (outputs, n)."""
        check_is_fitted(self)
        check_row_order(X=X, offset=offset)
        design = as_design(self._checked(X, reset=False))
        self._check_repeated("offset", offset, "pass that of these rows, or offset=0 for none")
        if isinstance(offset, numbers.Real):
            offset = np.full(design.shape[0], offset)
        weight = as_tensor(np.atleast_2d(self.coef_), "coef_", design.device)
        used = weight.any(0).nonzero()[:, 0]
        eta = design.subset(used).matvec(weight[:, used].to(wide(design.device))).cpu()
        check_finite(eta.T, "(X @ coef_)")
        eta = eta + as_tensor(np.reshape(self.intercept_, (-1, 1)), "intercept_")
        return (
            eta if offset is None else eta + as_offset(offset, len(eta), eta.shape[1], eta.device)
        )

    def _fitted(self) -> Result:
        check_is_fitted(self)
        if self._result is None:
            raise ValueError("this estimator was saved by release 0.1.0: fit it again for that")
        return self._result.unpack()

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.count_nonzero(np.atleast_2d(self.coef_), axis=0) > 0


def _unlabelled(values: Any) -> Any:
    """A pandas object without its index, which has been checked."""
    return values.to_numpy() if is_instance(values, "pandas", "Series", "DataFrame") else values
