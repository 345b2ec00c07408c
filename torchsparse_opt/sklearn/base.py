"""What the estimators share: input, the budget, fitting, and feature selection."""

import numbers
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from torchsparse_opt.constraints import Groups, TopK
from torchsparse_opt.designs.base import Design
from torchsparse_opt.designs.convert import as_design
from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.prediction import as_offset, by_row
from torchsparse_opt.runtime.frames import (
    check_columns,
    check_row_order,
    feature_names,
    is_instance,
)
from torchsparse_opt.runtime.inputs import as_count, as_tensor, check_finite, check_unmasked
from torchsparse_opt.runtime.modes import wide
from torchsparse_opt.runtime.named import ByName
from torchsparse_opt.selection import Path, path
from torchsparse_opt.selection.observations import Observations
from torchsparse_opt.selection.sizes import as_budget
from torchsparse_opt.solvers import Result, Status, solve

FLOATS = (np.float64, np.float32)


class SparseEstimator(SelectorMixin, BaseEstimator):
    """A linear model on at most k features. A subclass turns y into an objective."""

    k: int | None
    l2: Any
    fit_intercept: bool
    groups: Any
    keep: Any
    lower: Any
    upper: Any
    constraint: Any
    sizes: Any
    criterion: Any
    cv: Any
    one_se: bool
    n: float | None = None
    solver: Any
    max_iter: int | None
    tol: float | None
    device: torch.device | str | None
    random_state: Any
    _default_ridge = 0.0  # on standardised columns, for l2=None
    _features: list[Any] | None = None  # unlike `feature_names_in_`, these need not be strings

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
        with self._all_or_nothing():
            if y is None:
                name = type(self).__name__
                raise ValueError(f"{name} requires y to be passed, but the target y is None")
            check_unmasked(y, "y")
            check_row_order(
                X=X, y=y, sample_weight=sample_weight, offset=offset, cv_groups=cv_groups
            )
            design = as_design(self._checked(X, reset=True), self.device)
            y = as_array(y) if isinstance(y, Tensor) else y
            weights, offset = (
                None if v is None else _unlabelled(v) for v in (sample_weight, offset)
            )
            objective, n = self._objective(design, y, weights, offset)
            objective.link = replace(objective.link, features=self._features)
            l2 = self._default_ridge if self.l2 is None else self.l2
            objective = objective.ridged(l2, standardized=self.l2 is None)
            self._adopt(
                objective, *self._search(objective, n if self.n is None else self.n, cv_groups)
            )
        return self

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

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @abstractmethod
    def _objective(
        self, X: Design, y: Any, weights: Any, offset: Any
    ) -> tuple[GLM, Observations | None]:
        """What to minimise, and the number of observations if its weights do not tell."""

    def _adopt(self, objective: GLM, fit: Result, found: Path | None) -> None:
        assert fit.intercept is not None
        self.coef_, self.intercept_ = as_array(fit.coef), as_array(fit.intercept)[()]
        self.k_ = self.k if found is None else found.k
        self.path_ = None if found is None else found.to("cpu")
        self.loss_, self.n_iter_ = fit.loss, max(1, fit.n_iter)

    def _search(self, objective: GLM, n: Any, groups: Any) -> tuple[Result, Path | None]:
        constraint = self._constraint(objective.shape)
        options: dict[str, Any] = {"max_iter": self.max_iter, "tol": self.tol, "seed": self._seed()}
        if self.k is not None:
            budget = as_budget(constraint, self._features)(self._size())
            fit = solve(objective, budget, self.solver, **options)
            if fit.status is Status.INTERRUPTED:  # a search over settings must stop too
                raise KeyboardInterrupt
            return fit, None
        if self.cv is None:
            options["criterion"] = self.criterion
        options |= {"cv": self.cv, "cv_groups": groups, "one_se": self.one_se}
        found = path(objective, self.sizes, self.solver, constraint=constraint, n=n, **options)
        return found.best, found

    def _size(self) -> int:
        try:
            return as_count(self.k, "k")
        except TypeError as error:
            raise TypeError(
                f"{error}; leave k out to have it chosen, among sizes= if you list them, and pass "
                "a Constraint as constraint="
            ) from None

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

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return as_count(self.random_state, "random_state")
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """X, with its feature names recorded or compared. A tensor stays where it is."""
        check_unmasked(X, "X")
        names = feature_names(X)
        options: dict[str, Any] = {"accept_sparse": ("csr", "csc"), "dtype": FLOATS}
        options = {"skip_check_array": True} if isinstance(X, Tensor) else options
        checked = validate_data(self, X, reset=reset, **options)
        if reset:
            self._features = names
        check_columns(X, self._features)
        return checked

    def _predictor(self, X: Any, offset: Any) -> Tensor:
        """X·coef + intercept + offset on the CPU: (outputs, n)."""
        check_is_fitted(self)
        check_row_order(X=X, offset=offset)
        design = as_design(self._checked(X, reset=False))
        weight = as_tensor(np.atleast_2d(self.coef_), "coef_", design.device)
        used = weight.any(0).nonzero()[:, 0]
        eta = design.subset(used).matvec(weight[:, used].to(wide(design.device))).cpu()
        check_finite(eta.T, "(X @ coef_)")
        eta = eta + as_tensor(np.reshape(self.intercept_, (-1, 1)), "intercept_")
        return (
            eta if offset is None else eta + as_offset(offset, len(eta), eta.shape[1], eta.device)
        )

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return np.count_nonzero(np.atleast_2d(self.coef_), axis=0) > 0

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise


def _unlabelled(values: Any) -> Any:
    """A pandas object without its index, which has been checked."""
    return values.to_numpy() if is_instance(values, "pandas", "Series", "DataFrame") else values


def as_array(values: Tensor) -> np.ndarray:
    """A numpy copy. numpy has no bfloat16, so half precision is widened."""
    half = values.is_floating_point() and values.element_size() < 4
    return values.detach().to("cpu", torch.float32 if half else values.dtype, copy=True).numpy()
