"""What the estimators share: input, the budget, fitting, and feature selection."""

import copy
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.feature_selection import SelectorMixin
from sklearn.utils._set_output import _get_output_config
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchsparse_opt.constraints import Groups
from torchsparse_opt.designs.base import Design
from torchsparse_opt.designs.convert import as_design, used_columns
from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.prediction import as_offset, by_row
from torchsparse_opt.runtime.frames import check_row_order, columns_of, entries, is_instance
from torchsparse_opt.runtime.inputs import as_tensor, check_finite, check_unmasked
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.selection import Path
from torchsparse_opt.selection.columns import on_columns
from torchsparse_opt.selection.observations import Observations, as_observations
from torchsparse_opt.selection.packed import PackedResult
from torchsparse_opt.selection.shortlist import Shortlist
from torchsparse_opt.selection.sizes import as_sizes
from torchsparse_opt.solvers import Result
from torchsparse_opt.solvers.summary import Text

from .budget import feature_budget
from .encoding import Encoding
from .inputs import as_array
from .search import SearchingEstimator


class SparseEstimator(SelectorMixin, SearchingEstimator):
    """A linear model on at most k features. A subclass turns y into an objective."""

    loss: Any
    fit_intercept: bool
    groups: Any
    keep: Any
    lower: Any
    upper: Any
    constraint: Any
    device: torch.device | str | None
    _encoding: Encoding | None  # of a frame with categorical or text columns
    _result: PackedResult | None
    _fitted_with: tuple[str, ...]  # the arguments of `fit` that had a value for each row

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

    @property
    def coef_names_(self) -> list[Any] | None:
        """What each column of `coef_` stands for, if X was a frame. A dummy is "column=level"."""
        check_is_fitted(self)
        names = self._features if self._encoding is None else self._encoding.names
        return None if names is None else list(names)

    def transform(self, X: Any) -> Any:
        """The selected columns of X, not encoded: an array, unless `set_output` says otherwise."""
        selected = self.get_support(indices=True).tolist()
        if isinstance(X, Tensor):
            design = as_design(self._checked(X, selected))
            columns = design.columns(torch.tensor(selected, dtype=torch.long, device=design.device))
            return as_array(columns.T.to(design.dtype))
        if not columns_of(X):
            return super().transform(X)
        checked = self._checked(X, set(selected))
        if is_instance(X, _get_output_config("transform", self)["dense"], "DataFrame"):
            return X.iloc[:, selected] if hasattr(X, "iloc") else X[:, selected]
        if self._encoding is None:
            return checked[:, selected]
        if any(self._encoding.factors[place] for place in selected):
            return np.column_stack([entries(columns_of(X)[place]) for place in selected])
        numbers = checked[:, self._encoding.owners.searchsorted(selected)]
        return numbers if isinstance(numbers, np.ndarray) else numbers.toarray()

    def linear_predictor(self, X: Any, offset: Any = None) -> np.ndarray:
        """X·coef_ + intercept_ + offset, before any link: (n,) or (n, outputs)."""
        return as_array(by_row(self._predictor(X, offset))).astype(self.coef_.dtype, copy=False)

    def summary(self) -> str:
        """A table of the selected features, by name where they have names, and what chose k."""
        lines = [self._fitted().summary()]
        if self.path_ is not None and len(self.path_) > 1:
            lines.append(f"k={self.k_}, chosen by {self.path_.criterion}")
        if self._encoding and (levels := self._encoding.references(self.get_support(indices=True))):
            lines.append(f"reference levels: {', '.join(levels)}")
        return Text("\n".join(lines))

    def to_frame(self) -> Any:
        """`Result.to_frame`, with each row's `column` of X and, for a dummy, its `level`."""
        fit = self._fitted()
        names = fit.feature_names or range(fit.coef.shape[-1])
        terms = self._encoding.terms if self._encoding else [(name, None) for name in names]
        rows = [terms[place] for place in np.atleast_2d(self.coef_).T.nonzero()[0]]
        columns, levels = (np.fromiter((row[i] for row in rows), object) for i in range(2))
        return fit.to_frame().assign(column=columns, level=levels)

    def _fit(self, X: Any, y: Any, sample_weight: Any, cv_groups: Any, **rows: Any) -> Self:
        """Fit the model. `rows` holds the objective's other per-row arguments."""

        def adopted(model: Self, found: Result | Path) -> Self:
            found = found if shortlist is None else shortlist.widened(found)
            return model._with_fit(objective, found, rows)

        def so_far(found: Result | Path | None) -> Self | None:
            if found is None or (isinstance(found, Path) and not found.scores.isfinite().any()):
                return None
            return adopted(copy.copy(self), found)

        with self._all_or_nothing(), result_on_interrupt(so_far):
            if y is None:
                name = type(self).__name__
                raise ValueError(f"{name} requires y to be passed, but the target y is None")
            check_unmasked(y, "y")
            check_row_order(X=X, y=y, sample_weight=sample_weight, cv_groups=cv_groups, **rows)
            self._encoding = Encoding.of(X, reference=self.fit_intercept or self.loss == "cox")
            design = as_design(self._checked(X), self.device)
            rows["weights"] = sample_weight
            rows = {name: value for name, value in rows.items() if value is not None}
            objective, n = self._objective(design, y, rows)
            names = self._features if self._encoding is None else self._encoding.names
            objective.link = replace(objective.link, features=names)
            constraint = self._constraint(objective.shape)
            criterion = self.criterion
            if shortlist := self._shortlist(objective, constraint, n):
                constraint = shortlist.budget(constraint, objective.shape)
                objective, criterion = (
                    shortlist.objective(objective),
                    shortlist.criterion(criterion),
                )
            objective = self._ridged(objective, constraint)
            adopted(self, self._search(objective, constraint, criterion, n, cv_groups))
            self._check_choice_settings(cv_groups)
        return self

    def _shortlist(self, objective: GLM, constraint: Any, n: Any) -> Shortlist | None:
        """The features to search among, unless that is all of them.

        A caller's own constraint is left to `solve` or `path`.
        """
        if self.constraint is not None or not isinstance(constraint, Groups):
            return None
        counted = as_observations(n if self.n is None else self.n, objective)
        assert counted is not None
        if self.k is not None:
            return Shortlist.of(objective, constraint, "aic", counted, [self._size()])
        sizes = None if self.sizes is None else as_sizes(self.sizes)
        criterion = self.criterion if self.cv is None else None
        return Shortlist.of(objective, constraint, criterion, counted, sizes)

    def _with_fit(self, objective: GLM, found: Result | Path, rows: dict[str, Any]) -> Self:
        fit, path = (found.best, found) if isinstance(found, Path) else (found, None)
        self._adopt(objective, fit, path)
        self._adopt_ridge(objective, path)
        self._fitted_with = tuple(rows)
        return self

    @abstractmethod
    def _objective(
        self, X: Design, y: Any, rows: dict[str, Any]
    ) -> tuple[GLM, Observations | None]:
        """The objective, and the number of observations if its weights do not determine that."""

    def _adopt(self, objective: GLM, fit: Result, found: Path | None) -> None:
        assert fit.intercept is not None
        self.coef_, self.intercept_ = as_array(fit.coef), as_array(fit.intercept)[()]
        self.k_ = self.k if found is None else found.k
        self.path_ = None if found is None else found.to("cpu")
        self.loss_, self.n_iter_ = fit.loss, max(1, fit.n_iter)
        self._result = PackedResult.of(fit).to("cpu")

    def _check_repeated(self, name: str, value: Any, remedy: str) -> None:
        """Raise if a per-row argument that was given to `fit` is missing now."""
        if value is None and name in self._fitted_with:
            raise ValueError(
                f"this model was fitted with {name}=, but is used without: {remedy}. A search or "
                f"cross-validation passes {name} on only to the estimator's own score "
                "(scoring=None), and only after sklearn.set_config(enable_metadata_routing=True)"
            )

    def _numbers(self, frame: Any, used: Collection[int] | None) -> Any:
        if self._encoding is None:
            return super()._numbers(frame, used)
        return self._encoding.encoded(frame, used)

    def _checked(self, X: Any, used: Collection[int] | None = None) -> Any:
        if self._encoding is not None and not columns_of(X):
            raise ValueError("this model was fitted on categorical or text columns: pass a frame")
        return super()._checked(X, used)

    def _constraint(self, shape: torch.Size) -> Any:
        """The constraint on the coefficients, with a placeholder for k."""
        settings = self.groups, self.keep, self.lower, self.upper
        if self.constraint is not None:
            if any(value is not None for value in settings):
                raise ValueError(
                    "constraint replaces groups, keep, lower and upper: set them on it"
                )
            return self.constraint
        shape = torch.Size([*shape[:-1], self.n_features_in_])
        budget = feature_budget(shape, self._features, *settings).aligned(self._features)
        return (
            budget if self._encoding is None else on_columns(budget, shape, self._encoding.owners)
        )

    def _predictor(self, X: Any, offset: Any) -> Tensor:
        """X·coef + intercept + offset on the CPU: (outputs, n)."""
        check_is_fitted(self)
        check_row_order(X=X, offset=offset)
        self._check_repeated("offset", offset, "pass that of these rows, or offset=0 for none")
        X = self._checked(X, set(self.get_support(indices=True).tolist()))
        weight = as_tensor(np.atleast_2d(self.coef_), "coef_")
        used = weight.any(0).nonzero()[:, 0]
        design = used_columns(X, used, weight.shape[1])
        eta = design.matvec(weight[:, used].to(design.device, wide_dtype(design.device))).cpu()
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
        used = np.count_nonzero(np.atleast_2d(self.coef_), axis=0) > 0
        return used if self._encoding is None else np.bincount(self._encoding.owners, used) > 0
