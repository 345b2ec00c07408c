"""Estimators for scikit-learn, which are also feature selectors."""

try:
    import sklearn as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        "the estimators need scikit-learn: pip install 'torchsparse_opt[sklearn]'"
    ) from error

from torchsparse_opt._saved import pickles

from .classifier import SparseClassifier
from .pca import SparsePCA
from .regressor import SparseRegressor

pickles.install(estimators=True)

__all__ = ["SparseClassifier", "SparsePCA", "SparseRegressor"]
