"""An estimator's y, checked as scikit-learn does and with errors that name its column."""

from collections import Counter
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.utils import check_array
from torch import Tensor

from torchsparse_opt.objectives.glm.labels import check_present
from torchsparse_opt.runtime.frames import argument_label, check_not_times, decoded
from torchsparse_opt.runtime.inputs import check_unmasked, unlabelled
from torchsparse_opt.runtime.text import folded

from .inputs import as_array, type_errors_as_value_errors


def numeric_targets(y: Any) -> np.ndarray:
    """y as finite floats: (n,) or (n, outputs)."""
    check_unmasked(y, "y")
    with type_errors_as_value_errors():
        y = as_array(y) if isinstance(y, Tensor) else unlabelled(decoded(y), "y")
        check_not_times(np.asarray(y), "y")
    return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")


def labels(y: Any) -> Any:
    """y as an array or a sparse matrix. Object arrays of numbers or booleans get a native dtype."""
    y = as_array(y) if isinstance(y, Tensor) else y
    if not issparse(y):
        check_present(y)
        name, y = argument_label(y, "y"), np.asarray(decoded(y))
        with type_errors_as_value_errors():
            check_not_times(y, name)
        if y.dtype.kind == "O" and (inferred := np.array(y.tolist())).dtype.kind in "biuf":
            y = inferred
    return check_array(y, accept_sparse=True, ensure_2d=False, dtype=None, input_name="y")


def check_fitted_labels(y: np.ndarray, classes: np.ndarray) -> None:
    """Refuse labels that the fit never saw, except a class of one row, which a split may hide."""
    counts, known = Counter(y.ravel().tolist()), set(classes.tolist())
    spellings, related = set(map(_letters, known)), not known.isdisjoint(counts)
    for label, count in counts.items():
        if label not in known and (count > 1 or not related or _letters(label) in spellings):
            raise ValueError(
                f"y holds {label!r}, which is not among the fitted classes "
                f"{classes.tolist()!r:.200}: spell the labels as in fit. To count a new class as "
                "wrong, use sklearn.metrics.accuracy_score, or scoring='accuracy'"
            )


def _letters(label: Any) -> str:
    return str(folded(label)).strip(".,;'\"")
