"""Users' arrays and numbers, checked and turned into tensors without changing them."""

import inspect
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .frames import (
    check_complete,
    check_not_times,
    column_values,
    decoded,
    feature_names,
    first_non_number,
    frame_values,
    is_series,
)
from .modes import supported_dtype


def as_tensor(values: Any, name: str, device: torch.device | None = None) -> Tensor:
    """A detached real tensor in the dtype of `values`, sharing their memory where torch can."""
    if not isinstance(values, Tensor):
        values = _from_numpy(_numeric_array(values, name))
    if values.is_complex():
        raise TypeError(f"{name} must be real, got {values.dtype}")
    values = values.detach()
    return values if device is None else values.to(device, supported_dtype(values.dtype, device))


def on_host(values: Any) -> Any:
    """A tensor, or a list of them, moved to the CPU for numpy. Anything else is left as it is."""
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        return [on_host(value) for value in values]
    return values.detach().cpu() if isinstance(values, Tensor) else values


def as_finite(values: Any, name: str, dtype: torch.dtype, device: torch.device) -> Tensor:
    """A dense, finite copy of `values`."""
    tensor = as_tensor(unlabelled(values, name), name).to_dense().to(device, dtype, copy=True)
    check_finite(tensor, name)
    return tensor


def unlabelled(values: Any, name: str) -> Any:
    """A frame or series as a finite array; errors name the column. Other inputs pass through."""
    if feature_names(values) is None and not is_series(values):
        return values
    array = _numeric_array(values, name)
    check_complete(values, array, name)
    return array


def as_device(device: Any) -> torch.device:
    """A device that is present, with its index, so that equal devices compare equal."""
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, RuntimeError, TypeError) as error:
        raise ValueError(f"device {device!r} cannot be used: {error}") from error


def float_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of the results for data of this dtype."""
    return dtype if dtype.is_floating_point else torch.float64


def check_matrix(shape: Sequence[int]) -> None:
    """Raise unless this is the shape of an X."""
    if len(shape) != 2:
        hint = ""
        if len(shape) == 1:
            hint = ": X comes before y; reshape one feature to (n, 1), and one row to (1, p)"
        elif len(shape) > 2:
            hint = ": flatten each row, with X.reshape(len(X), -1)"
        raise ValueError(f"X must be (rows, features), got shape {tuple(shape)}{hint}")


def check_unmasked(values: Any, name: str) -> None:
    """Raise for a masked array with hidden entries, which a conversion would bring back."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries: remove or impute them")


def check_arity(function: Any, count: int, rule: str) -> None:
    """Raise if the signature shows that `function` cannot be called with `count` arguments."""
    target = function.forward if isinstance(function, torch.nn.Module) else function
    try:
        signature = inspect.signature(target, follow_wrapped=False)
    except (TypeError, ValueError):  # many built-in functions have none
        return
    try:
        signature.bind(*[None] * count)
    except TypeError:
        raise TypeError(f"{rule}; got one of ({', '.join(signature.parameters)})") from None


def all_finite(values: Tensor) -> bool:
    """Whether all values are finite. Their sum settles it in one pass, unless it overflows."""
    return math.isfinite(values.sum()) or bool(values.isfinite().all())


def check_finite(values: Tensor, name: str) -> None:
    """Raise if there is a NaN or an infinity, and say where."""
    if not all_finite(values):
        check_all(values.isfinite(), values, name, "be finite: remove or impute such values")


def check_all(valid: Tensor, values: Tensor, name: str, rule: str) -> None:
    """Raise for the first entry of `values` that is not `valid`."""
    if not valid.all():
        place = (~valid).nonzero()[0].tolist()
        entry = f"{name}{place}" if place else name
        raise ValueError(f"{entry} is {values[tuple(place)].item():g}, but {name} must {rule}")


def as_count(value: Any, name: str, least: int = 0) -> int:
    """A Python integer of at least `least`."""
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def as_real(value: Any, name: str) -> float:
    """A finite Python float of either sign."""
    if not math.isfinite(number := _as_float(value, name)):
        raise ValueError(f"{name} must be finite, got {value}")
    return number


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite Python float that is non-negative, or `positive`."""
    number = _as_float(value, name)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        kind = "positive" if positive else "non-negative"
        raise ValueError(f"{name} must be finite and {kind}, got {number:g}")
    return number


def _as_float(value: Any, name: str) -> float:
    if isinstance(value, Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    return float(value)


def _numeric_array(values: Any, name: str) -> np.ndarray:
    if values is None:
        raise TypeError(f"{name} must be an array of numbers, got None")
    check_unmasked(values, name)
    if feature_names(values) is not None:
        values = frame_values(values, name)
    elif is_series(values) and values.name not in (None, ""):
        values = column_values(values, values.name, name)
    try:
        array = np.asarray(on_host(decoded(values)))
    except ValueError as error:
        raise ValueError(f"{name} must be rectangular, but its rows differ in length") from error
    if array.dtype.kind in "biufc":
        return array.astype(np.float64) if array.dtype == np.longdouble else array
    check_not_times(array, name)
    if array.dtype.kind == "O":
        try:
            return array.astype(np.float64)
        except (TypeError, ValueError):
            pass
    raise TypeError(f"{name} must hold numbers only, but {_first_non_number(values, array)}")


def _first_non_number(values: Any, array: np.ndarray) -> str:
    if (found := first_non_number(array)) is None:
        return f"its dtype is {array.dtype}: convert it to float"
    place, entry = found
    if not place:
        return f"it is a {type(values).__name__}"
    return f"it holds {str(entry)!r} at {list(place)}: encode, impute or drop it"


def _from_numpy(array: np.ndarray) -> Tensor:
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    if not array.flags.writeable:
        array = np.asarray(_WritableView(array))
    return torch.from_numpy(array)


class _WritableView:
    """A writable view of a read-only array, on which torch would warn. We never write to it."""

    def __init__(self, array: np.ndarray) -> None:
        self.owner = array
        self.__array_interface__ = {**array.__array_interface__, "data": (array.ctypes.data, False)}


def is_builtin(value: object) -> bool:
    """Whether the value's class is from this package, and so needs no checks for user code."""
    return type(value).__module__.partition(".")[0] == __name__.partition(".")[0]
