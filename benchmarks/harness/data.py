"""The public data sets, read from the `--data` directory (see docs/benchmarks/index.md)."""

import numpy as np
import scipy.sparse

from benchmarks.harness.core import Settings


def load(settings: Settings, name: str) -> dict[str, np.ndarray]:
    """The raw arrays of NAME.npz. `X` is dense float64, also where the file holds CSR."""
    with np.load(settings.file(f"{name}.npz")) as file:
        arrays = dict(file)
    if "indptr" in arrays:
        parts = tuple(arrays.pop(key) for key in ("data", "indices", "indptr"))
        arrays["X"] = scipy.sparse.csr_array(parts, shape=tuple(arrays.pop("shape"))).toarray()
    return arrays | {"X": arrays["X"].astype(np.float64)}


def standardized(X: np.ndarray) -> np.ndarray:
    """X without its constant columns, and the others at mean 0 and variance 1."""
    X = X[:, np.ptp(X, axis=0) > 0]
    return np.ascontiguousarray((X - X.mean(0)) / X.std(0))


def regression(settings: Settings, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Standardised X and y."""
    arrays = load(settings, name)
    y = arrays["y"].astype(np.float64)
    return standardized(arrays["X"]), (y - y.mean()) / y.std()


def classification(settings: Settings, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Standardised X, and the classes numbered from 0."""
    arrays = load(settings, name)
    return standardized(arrays["X"]), np.unique(arrays["y"], return_inverse=True)[1]
