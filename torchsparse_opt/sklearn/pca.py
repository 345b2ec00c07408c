"""Principal components on k features each."""

from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin
from sklearn.utils.validation import check_is_fitted

from torchsparse_opt.pca import Components, sparse_pca
from torchsparse_opt.runtime.inputs import as_tensor

from .inputs import Estimator, as_array

FITTED_ATTRIBUTES = ("components", "explained_variance", "explained_variance_ratio", "mean")


class SparsePCA(ClassNamePrefixFeaturesOutMixin, Estimator):
    """`sparse_pca` as a transformer: each component has at most k non-zero loadings.

    Args:
        k: how many features each component may use, or a list with a count for each.
        n_components: how many components.
        device: where to fit. By default, where X is. The fitted model is always on the CPU.
        random_state: for the starts of the search.

    Attributes:
        components_, explained_variance_, explained_variance_ratio_, mean_: see `Components`.
    """

    components_: np.ndarray
    mean_: np.ndarray

    def __init__(
        self,
        k: Any = 10,
        n_components: int = 1,
        *,
        device: torch.device | str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.k, self.n_components = k, n_components
        self.device, self.random_state = device, random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components. y is ignored. A failed fit changes nothing."""
        with self._all_or_nothing():
            X = self._checked(X)
            found = sparse_pca(X, self.k, self.n_components, seed=self._seed(), device=self.device)
            for name in FITTED_ATTRIBUTES:
                setattr(self, f"{name}_", as_array(getattr(found, name)))
            self._n_features_out = len(self.components_)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores of each row: (n, n_components)."""
        check_is_fitted(self)
        fitted = {name: as_tensor(getattr(self, f"{name}_"), name) for name in FITTED_ATTRIBUTES}
        found = Components(**fitted, feature_names=None)
        used = set(np.flatnonzero(self.components_.any(0)).tolist())
        return as_array(found.transform(self._checked(X, used)))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The rows nearest to the mean that have the scores X (n, n_components)."""
        check_is_fitted(self)
        return as_array(as_tensor(X, "X")) @ np.linalg.pinv(self.components_).T + self.mean_
