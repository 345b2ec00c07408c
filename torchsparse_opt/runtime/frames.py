"""Data frames and series of pandas, polars and Arrow: their values, names and row labels.

None of these packages is imported: an object of one of them shows that it has been already.
"""

import sys
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .warn import warn


def is_instance(value: Any, module: str, *names: str) -> bool:
    """`isinstance`, for classes of an optional package."""
    package = sys.modules.get(module)
    return any(isinstance(value, getattr(package, name, ())) for name in names)


def feature_names(X: Any) -> list[Any] | None:
    """The column names of a data frame; None for anything else."""
    if is_instance(X, "pyarrow", "Table", "RecordBatch"):
        return list(X.column_names)
    if is_instance(X, "polars", "LazyFrame"):
        raise TypeError("a polars LazyFrame has no values yet: call .collect() on it first")
    columns = getattr(X, "columns", None)
    return None if columns is None or callable(columns) else list(columns)


def frame_values(frame: Any, name: str) -> np.ndarray:
    """The numbers of a data frame, (rows, columns), with NaN for those that are missing."""
    names = feature_names(frame) or []
    if is_instance(frame, "pandas", "DataFrame"):
        kinds = set(frame.dtypes)
        plain = len(kinds) == 1 and all(_is_numeric(kind) for kind in kinds)
    elif is_instance(frame, "polars", "DataFrame"):
        plain = all(kind.is_float() for kind in frame.dtypes)
    else:
        plain = not is_instance(frame, "pyarrow", "Table", "RecordBatch")
    if plain or not names:  # often without a copy
        return np.asarray(frame)
    columns = _columns(frame)
    arrays = [_numbers(c, label, name) for c, label in zip(columns, names, strict=True)]
    coded = [  # for two levels, one slope is the whole effect
        label
        for label, column, array in zip(names, columns, arrays, strict=True)
        if _is_categorical(column) and len(np.unique(array[~np.isnan(array)])) > 2
    ]
    if coded:
        warn(
            f"the categorical columns {_brief(coded)} of {name} are read as quantities, not as "
            "levels: one-hot encode them for an effect of each level, or cast them to a numeric "
            "type if they are quantities"
        )
    return np.stack(arrays).T


def category_order(y: Any) -> list[Any] | None:
    """The categories of an ordered categorical series, or lone column, from the lowest up."""
    if len(columns := _columns(y)) == 1:
        y = columns[0]
    kind = getattr(y, "dtype", None)
    if is_instance(kind, "pandas", "ArrowDtype"):
        y = sys.modules["pyarrow"].array(y)
    if is_instance(kind, "pandas", "CategoricalDtype"):
        return y.dtype.categories.tolist() if y.dtype.ordered else None
    if is_instance(kind, "polars", "Enum"):
        return y.dtype.categories.to_list()
    if is_instance(getattr(y, "type", None), "pyarrow", "DictionaryType") and y.type.ordered:
        whole = y.combine_chunks() if is_instance(y, "pyarrow", "ChunkedArray") else y
        return whole.dictionary.to_pylist()
    return None


def decoded(column: Any) -> Any:
    """A column that numpy can read: it would fill the gaps of a chunked Arrow dictionary."""
    if is_instance(column, "pyarrow", "ChunkedArray") and _is_categorical(column):
        return column.cast(column.type.value_type)
    return column


def check_columns(X: Any, fitted: Sequence[Any] | None) -> None:
    """Refuse a data frame whose columns are not those that a model was fitted on."""
    names = feature_names(X)
    if names is None or fitted is None or names == list(fitted):
        return
    missing, unseen = (list(Counter(a) - Counter(b)) for a, b in ((fitted, names), (names, fitted)))
    faults = [f"lack {_brief(missing)}"] * bool(missing)
    faults += [f"include {_brief(unseen)}"] * bool(unseen)
    raise ValueError(
        f"the columns of X {' and '.join(faults) or 'are in another order'}, unlike those that "
        f"the model was fitted on: select {_brief(fitted)} in that order, or pass a plain array "
        "to go by position"
    )


def check_row_order(**given: Any) -> None:
    """Warn if pandas objects, whose rows are paired by position, list one index in two orders."""
    indexes = [
        (name, value.index)
        for name, value in given.items()
        if is_instance(value, "pandas", "Series", "DataFrame")
    ]
    for name, index in indexes[1:]:
        first, reference = indexes[0]
        comparable = len(index) == len(reference) and not index.equals(reference)
        if comparable and index.isin(reference).all() and reference.isin(index).all():
            warn(
                f"the index of {name} is that of {first} in another order, but rows are paired by "
                f"position: pass {name}.loc[{first}.index] to pair them by label, or "
                f"{name}.to_numpy() if the order is as you mean it"
            )


def row_labels(**given: Any) -> dict[str, Any]:
    """The first pandas object, without its data, for a later `check_row_order`."""
    for name, value in given.items():
        if is_instance(value, "pandas", "Series", "DataFrame"):
            return {name: sys.modules["pandas"].DataFrame(index=value.index)}
    return {}


def _columns(frame: Any) -> list[Any]:
    """The columns of a data frame; none for anything else."""
    if is_instance(frame, "pandas", "DataFrame"):
        return [column for _, column in frame.items()]
    if is_instance(frame, "polars", "DataFrame"):
        return list(frame.get_columns())
    return list(frame.columns) if is_instance(frame, "pyarrow", "Table", "RecordBatch") else []


def _is_categorical(column: Any) -> bool:
    kind = column.dtype if hasattr(column, "dtype") else column.type
    return (
        is_instance(kind, "pandas", "CategoricalDtype")
        or is_instance(kind, "polars", "Categorical", "Enum")
        or is_instance(getattr(kind, "pyarrow_dtype", kind), "pyarrow", "DictionaryType")
    )


def _is_numeric(kind: Any) -> bool:
    return isinstance(kind, np.dtype) and kind.kind in "biufc"


def _numbers(column: Any, label: Any, name: str) -> np.ndarray:
    array = np.asarray(decoded(column))
    if _is_numeric(array.dtype):
        return array
    fault = f"has the dtype {array.dtype}"
    if array.dtype.kind == "O":
        if is_instance(column, "pandas", "Series"):
            array = np.where(column.isna(), np.nan, array)
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError) as error:
            fault = f"does not ({error})"
    raise TypeError(
        f"{name} must hold numbers only, but column {label!r} {fault}: encode, impute or drop it"
    )


def _brief(names: Sequence[Any]) -> str:
    return f"[{', '.join([*map(repr, names[:5]), *['...'] * (len(names) > 5)])}]"
