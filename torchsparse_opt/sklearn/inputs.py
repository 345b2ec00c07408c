"""What all the estimators share: the checks of X, the seed, and a fit that is all or nothing."""

import inspect
import numbers
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from torchsparse_opt.designs.convert import from_frame
from torchsparse_opt.runtime.frames import check_columns, feature_names
from torchsparse_opt.runtime.inputs import as_count, check_unmasked
from torchsparse_opt.runtime.warn import warn

FLOATS = (np.float64, np.float32)


class Estimator(TransformerMixin, BaseEstimator):
    """The estimators' base: takes X as an array, a data frame, a sparse matrix or a tensor."""

    random_state: Any
    _features: list[Any] | None  # unlike `feature_names_in_`, these need not be strings

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return as_count(self.random_state, "random_state")
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _changed(self, names: Iterable[str]) -> Iterator[str]:
        """Each of these settings that is not at its default, as name=value."""
        parameters = inspect.signature(type(self).__init__).parameters
        for name in names:
            if name not in parameters:  # a subclass has fixed it
                continue
            value, default = getattr(self, name), parameters[name].default
            if value is not default and not (np.isscalar(value) and value == default):
                yield f"{name}={value!r:.60}"

    def _warn_ignored(self, names: Iterable[str], reason: str) -> None:
        for setting in self._changed(names):
            warn(f"{setting} is ignored, because {reason}")

    def _check_names(self, X: Any, *, reset: bool) -> None:
        """Record the number and the names of the columns, or compare them with those of the fit."""
        validate_data(self, X, reset=reset, skip_check_array=True)
        if reset:
            self._features = feature_names(X)
        check_columns(X, self._features)

    def _checked(self, X: Any, used: Collection[int] | None = None) -> Any:
        """X as numbers. A fit gives no `used` columns; after it, a frame needs only those."""
        check_unmasked(X, "X")
        if feature_names(X) is None:
            X = X if isinstance(X, Tensor) else self._matrix(X, finite=True)
            self._check_names(X, reset=used is None)
            return X
        self._check_names(X, reset=used is None)  # first, so that other columns are refused as such
        with type_errors_as_value_errors():
            return self._matrix(self._numbers(X, used), finite=False)

    def _numbers(self, frame: Any, used: Collection[int] | None) -> Any:
        return from_frame(frame, used)

    def _matrix(self, X: Any, *, finite: bool) -> Any:
        """Validated X. Memory maps and integers keep their dtype, as designs convert by blocks."""
        as_is = isinstance(X, np.memmap) or (isinstance(X, np.ndarray) and X.dtype.kind in "biu")
        options = {"dtype": "numeric" if as_is else FLOATS, "ensure_all_finite": finite}
        return check_array(X, ("csr", "csc"), estimator=self, input_name="X", **options)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise


@contextmanager
def type_errors_as_value_errors() -> Iterator[None]:
    """Re-raise a TypeError as a ValueError, which scikit-learn raises for non-numeric data."""
    try:
        yield
    except TypeError as error:
        raise ValueError(str(error)) from None


def as_array(values: Tensor) -> np.ndarray:
    """A numpy copy. numpy has no bfloat16, so half precision is widened."""
    half = values.is_floating_point() and values.element_size() < 4
    return values.detach().to("cpu", torch.float32 if half else values.dtype, copy=True).numpy()
