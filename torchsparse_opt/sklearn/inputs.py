"""What all the estimators share: the checks of X, the seed, and a fit that is all or nothing."""

import inspect
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags, check_array, check_random_state
from sklearn.utils.validation import validate_data
from torch import Tensor

from torchsparse_opt.runtime.frames import check_columns, feature_names, frame_values
from torchsparse_opt.runtime.inputs import as_count, check_unmasked
from torchsparse_opt.runtime.warn import warn

FLOATS = (np.float64, np.float32)


class Estimator(TransformerMixin, BaseEstimator):
    """Takes X as an array, a data frame, a sparse matrix or a tensor."""

    random_state: Any
    _features: list[Any] | None = None  # unlike `feature_names_in_`, these need not be strings

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _seed(self) -> int:
        if isinstance(self.random_state, numbers.Integral):
            return as_count(self.random_state, "random_state")
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _warn_ignored(self, names: Iterable[str], reason: str) -> None:
        """Warn of each of these settings that is not at its default."""
        parameters = inspect.signature(type(self).__init__).parameters
        for name in names:
            if name not in parameters:  # a subclass has fixed it
                continue
            value, default = getattr(self, name), parameters[name].default
            if value is not default and not (np.isscalar(value) and value == default):
                warn(f"{name}={value!r:.60} is ignored, because {reason}")

    def _checked(self, X: Any, *, reset: bool) -> Any:
        """X, with its feature names recorded or compared. A tensor stays where it is."""
        check_unmasked(X, "X")
        names, checked = feature_names(X), X
        if names is not None and not hasattr(X, "sparse"):  # a frame of sparse columns stays sparse
            try:
                checked = frame_values(X, "X")
            except TypeError as error:
                raise ValueError(str(error)) from None  # as scikit-learn's estimators do
        if names is not None:  # first, so that other columns are refused as such
            validate_data(self, X, reset=reset, skip_check_array=True)
        if not isinstance(X, Tensor):
            options = {"accept_sparse": ("csr", "csc"), "dtype": FLOATS, "input_name": "X"}
            checked = check_array(checked, estimator=self, **options)
        if names is None:
            validate_data(self, checked, reset=reset, skip_check_array=True)
        if reset:
            self._features = names
        check_columns(X, self._features)
        return checked

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        before = dict(vars(self))
        try:
            yield
        except BaseException:
            self.__dict__ = before
            raise


def as_array(values: Tensor) -> np.ndarray:
    """A numpy copy. numpy has no bfloat16, so half precision is widened."""
    half = values.is_floating_point() and values.element_size() < 4
    return values.detach().to("cpu", torch.float32 if half else values.dtype, copy=True).numpy()
