"""Principal components with few non-zero loadings."""

from .api import Components, sparse_pca

__all__ = ["Components", "sparse_pca"]
