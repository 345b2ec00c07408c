"""Data frames and series of pandas, polars and Arrow: their values, names and row labels.

None of these packages is imported here: if one of its objects exists, it is already loaded.
"""

import datetime
import sys
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from .text import is_date, is_number

TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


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


def argument_label(values: Any, name: str) -> str:
    """An argument's name for an error message, with its column label if it is a single column."""
    labels = feature_names(values) or [values.name if is_series(values) else None]
    return name if len(labels) > 1 or labels[0] in (None, "") else f"{name} (column {labels[0]!r})"


def is_series(values: Any) -> bool:
    return is_instance(values, "pandas", "Series") or is_instance(values, "polars", "Series")


def frame_values(frame: Any, name: str, used: Collection[int] | None = None) -> np.ndarray:
    """The numbers of a data frame, (rows, columns), with NaN for those that are missing.

    If a fitted model lists the columns that it has `used`, the others may hold anything.
    """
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
    arrays = []
    for place, (column, label) in enumerate(zip(columns_of(frame), names, strict=True)):
        if used is None or place in used:
            array = column_values(column, label, name)
        elif not _is_numeric((array := np.asarray(column)).dtype):
            array = np.zeros(len(column), bool)
        # For two levels, one slope is the whole effect.
        if used is None and is_categorical(column) and len(np.unique(array[array == array])) > 2:
            raise TypeError(
                f"column {label!r} of {name} is categorical, so its numbers are no quantities: "
                "one-hot encode it, as SparseRegressor and SparseClassifier do for X, or cast it "
                "to a numeric type"
            )
        arrays.append(array)
    return np.stack(arrays).T


def column_values(column: Any, label: Any, name: str) -> np.ndarray:
    """The numbers of one column, with NaN for those that are missing."""
    array = np.asarray(decoded(column))
    if _is_numeric(array.dtype):
        return array
    check_not_times(array, f"column {label!r} of {name}")
    array = np.where(missing(array), np.nan, array.astype(object))
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        row, fault = first_non_number(array) or ((), None)
    remedy = "encode, impute or drop it"
    if is_date(fault):
        remedy = "turn dates into numbers, such as the days since a start, or drop it"
    elif is_number(fault):
        remedy = "read the table with its decimal= and thousands=, or strip the signs"
    raise TypeError(
        f"{name} must hold numbers only, but column {label!r} holds {fault!r:.60} in row "
        f"{row[0]}: {remedy}"
    )


def first_non_number(array: np.ndarray) -> tuple[tuple[int, ...], Any] | None:
    """The place and the value of the first entry that cannot be read as a number."""
    for place, entry in np.ndenumerate(array):
        try:
            float(entry)
        except (TypeError, ValueError):
            return place, entry
    return None


def missing(array: np.ndarray) -> np.ndarray:
    """The mask of None, NaN, NaT and the NA of pandas."""
    if array.dtype.kind != "O":
        return np.asarray(array != array)
    if (pandas := sys.modules.get("pandas")) is not None:
        return np.asarray(pandas.isna(array))
    return np.equal(array, np.array(None)) | (array != array)


def check_not_times(array: np.ndarray, name: str) -> None:
    """Refuse dates and durations, whose numbers depend on a unit that nobody chose."""
    entries = array.flat if array.dtype.kind == "O" else array.flat[:1]
    if any(issubclass(kind, TIME_TYPES) for kind in set(map(type, entries))):
        raise TypeError(
            f"{name} holds dates or durations (dtype {array.dtype}), which have no unit as "
            "numbers: subtract a start from dates, and divide by a unit such as "
            "np.timedelta64(1, 'D')"
        )


def check_complete(
    values: Any, array: np.ndarray, name: str, used: Collection[int] | None = None
) -> None:
    """Refuse NaN and infinity in the `array` of a frame or series, by the name of the column."""
    with np.errstate(all="ignore"):
        if array.dtype.kind != "f" or np.isfinite(array.sum()):
            return
    labels = feature_names(values) or [values.name]
    for place, column in enumerate(array.reshape(len(array), -1).T):
        if used is None or place in used:
            check_column(column, labels[place], name, place if array.ndim > 1 else None)


def check_column(column: np.ndarray, label: Any, name: str, place: int | None) -> None:
    """Refuse NaN and infinity among the numbers of one column."""
    if len(rows := np.flatnonzero(~np.isfinite(column))):
        entry = f"{name}{[int(rows[0])] + [place] * (place is not None)}"
        owner = name if label in (None, "") else f"column {label!r}"
        raise ValueError(
            f"{entry} is {column[rows[0]]}, but {name} must be finite: {owner} has NaN or "
            f"infinity in {len(rows)} of {len(column)} rows; remove or impute such values"
        )


def category_order(y: Any) -> list[Any] | None:
    """The categories of an ordered categorical series, or lone column, from the lowest up."""
    levels, ordered = categories(y)
    return levels if ordered else None


def categories(y: Any) -> tuple[list[Any], bool]:
    """The levels that the type of a series, or lone column, declares, and if they are ordered."""
    if len(columns := columns_of(y)) == 1:
        y = columns[0]
    kind = getattr(y, "dtype", None)
    if is_instance(kind, "pandas", "ArrowDtype"):
        y = sys.modules["pyarrow"].array(y)
    if is_instance(kind, "pandas", "CategoricalDtype"):
        return y.dtype.categories.tolist(), bool(y.dtype.ordered)
    if is_instance(kind, "polars", "Enum"):
        return y.dtype.categories.to_list(), True
    if is_instance(getattr(y, "type", None), "pyarrow", "DictionaryType") and y.type.ordered:
        whole = y.combine_chunks() if is_instance(y, "pyarrow", "ChunkedArray") else y
        return whole.dictionary.to_pylist(), True
    return [], False


def decoded(column: Any) -> Any:
    """The column with a chunked Arrow dictionary decoded, as numpy would fill in its nulls."""
    if is_instance(column, "pyarrow", "ChunkedArray") and is_categorical(column):
        return column.cast(column.type.value_type)
    return column


def entries(column: Any) -> np.ndarray:
    """The values of a series or an Arrow array, as Python objects."""
    values = column.to_pylist() if hasattr(column, "to_pylist") else column.to_list()
    return np.fromiter(values, object, len(values))


def check_columns(X: Any, fitted: Sequence[Any] | None) -> None:
    """Refuse a data frame whose columns are not those that a model was fitted on."""
    names = feature_names(X)
    if names is None or fitted is None or names == list(fitted):
        return
    absent, unseen = (list(Counter(a) - Counter(b)) for a, b in ((fitted, names), (names, fitted)))
    faults = [f"lack {_brief(absent)}"] * bool(absent)
    faults += [f"include {_brief(unseen)}"] * bool(unseen)
    raise ValueError(
        f"the columns of X {' and '.join(faults) or 'are in another order'}, unlike those that "
        f"the model was fitted on: select {_brief(fitted)} in that order, or pass a plain array "
        "to go by position"
    )


def check_row_order(**given: Any) -> None:
    """Refuse pandas objects that list one index in two orders: rows are paired by position."""
    indexes = [
        (name, value.index)
        for name, value in given.items()
        if is_instance(value, "pandas", "Series", "DataFrame")
    ]
    for (first, reference), (name, index) in combinations(indexes, 2):
        comparable = len(index) == len(reference) and not index.equals(reference)
        if comparable and index.isin(reference).all() and reference.isin(index).all():
            raise ValueError(
                f"the index of {name} is that of {first} in another order, but rows are paired by "
                f"position: pass {name}.loc[{first}.index] to pair them by label, or "
                f"{name}.to_numpy() if the order is as you mean it"
            )


def row_labels(**given: Any) -> dict[str, Any]:
    """The index of the first pandas argument, without its data, for a later `check_row_order`."""
    for name, value in given.items():
        if is_instance(value, "pandas", "Series", "DataFrame"):
            return {name: sys.modules["pandas"].DataFrame(index=value.index)}
    return {}


def columns_of(frame: Any) -> list[Any]:
    """The columns of a data frame; none for anything else."""
    if is_instance(frame, "pandas", "DataFrame"):
        return [column for _, column in frame.items()]
    if is_instance(frame, "polars", "DataFrame"):
        return list(frame.get_columns())
    return list(frame.columns) if is_instance(frame, "pyarrow", "Table", "RecordBatch") else []


def is_categorical(column: Any) -> bool:
    kind = column.dtype if hasattr(column, "dtype") else column.type
    return (
        is_instance(kind, "pandas", "CategoricalDtype")
        or is_instance(kind, "polars", "Categorical", "Enum")
        or is_instance(getattr(kind, "pyarrow_dtype", kind), "pyarrow", "DictionaryType")
    )


def _is_numeric(kind: Any) -> bool:
    return isinstance(kind, np.dtype) and kind.kind in "biufc"


def _brief(names: Sequence[Any]) -> str:
    return f"[{', '.join([*map(repr, names[:5]), *['...'] * (len(names) > 5)])}]"
