"""Class labels of any kind, as the indicators that the losses work on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.runtime.frames import (
    argument_label,
    categories,
    category_order,
    check_not_times,
    decoded,
    missing,
)
from torchsparse_opt.runtime.inputs import (
    as_finite,
    as_tensor,
    check_all,
    check_finite,
    check_unmasked,
    on_host,
)
from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.runtime.ranks import Ranks
from torchsparse_opt.runtime.text import check_spelling, is_number


@dataclass(frozen=True)
class Shard:
    """The labels of this process's rows, and the sorted classes of all the processes."""

    labels: Any
    classes: list[Any]


def with_all_classes(y: Any, ranks: Ranks, device: torch.device) -> Any:
    """y, in a form that also knows the classes which only other processes hold."""
    with ranks.agreed():
        matrix = _is_matrix(y)
        own = [] if matrix else distinct(y, device)[1]
    if fractions := [label for label in own if _is_fraction(label)]:
        own = own[:3] + fractions[:1]  # enough to tell probabilities from two classes
    try:
        classes = sorted({label for some in ranks.gather(own) for label in some})
    except TypeError as error:
        raise ValueError("y has labels of different types on different ranks") from error
    check_spelling(classes, "y")
    return y if matrix else Shard(y, classes)


def binary_targets(y: Any, device: torch.device) -> tuple[Tensor, list[Any] | None]:
    """1 for the higher of two labels and 0 for the other. Proportions are left unchanged."""
    if _is_matrix(y):
        return _probabilities(y, device), None
    codes, classes = _encode(y, device)
    in_range = all(isinstance(label, int | float) and 0 <= label <= 1 for label in classes)
    if in_range and (not classes or any(map(_is_fraction, classes))):
        return _probabilities(y, device), None
    _check_several(classes)
    if len(classes) == 2:
        order = category_order(y.labels if isinstance(y, Shard) else y)
        if order is not None and set(classes) <= set(order):
            codes, classes = _ranked(codes, classes, order)
        return codes.to(wide_dtype(device)), classes
    check_not_numbers(y, classes)
    raise ValueError(
        f"y has {len(classes)} distinct values, but Logistic needs two classes (or "
        "probabilities): use Multinomial for more classes, or LeastSquares for a quantity"
    )


def check_not_numbers(y: Any, classes: list[Any]) -> None:
    """Refuse a stray word among labels that are numbers, unless the type of y declares it."""
    words = [label for label in classes if not is_number(label)]
    y = y.labels if isinstance(y, Shard) else y
    if 0 < 2 * len(words) < len(classes) and not categories(y)[0]:
        raise ValueError(
            f"{argument_label(y, 'y')} holds the text {words[0]!r} among numbers: remove those "
            "rows, or make y a pandas categorical if that is a class"
        )


def class_targets(y: Any, device: torch.device) -> tuple[Tensor, list[Any] | None]:
    """One-hot rows (n, classes), in the order of the sorted labels, or rows of probabilities."""
    if _is_matrix(y):
        y = _probabilities(y, device)
        sums = y.sum(1)
        check_all((sums - 1).abs() < 0.02, sums, "y.sum(1)", "be 1 if y holds probabilities")
        return y / sums[:, None], None
    codes, classes = _encode(y, device)
    _check_several(classes)
    check_not_numbers(y, classes)
    if any(map(_is_fraction, classes)):
        raise ValueError("y holds fractions, not class labels: use LeastSquares for a quantity")
    if not isinstance(y, Shard):  # a shard has all the classes but only some of the rows
        _check_not_identifiers(len(codes), len(classes))
    one_hot = torch.zeros(len(codes), len(classes), dtype=wide_dtype(device), device=device)
    return one_hot.scatter_(1, codes[:, None], 1.0), classes


def ordered_targets(y: Any, order: Any, device: torch.device) -> tuple[Tensor, list[Any]]:
    """Each row's rank among the classes that occur, and those classes from the lowest up."""
    if _is_matrix(y):
        raise ValueError(f"y must hold one label for each row, got shape {tuple(np.shape(y))}")
    codes, classes = _encode(y, device)
    _check_several(classes)
    _check_not_identifiers(len(codes), len(classes))
    order = category_order(y) if order is None else np.asarray(on_host(order), object).tolist()
    if order is None:
        if isinstance(classes[0], str | bytes):
            raise ValueError(
                f"the labels {classes!r:.200} of y have no order of their own: list them from the "
                "lowest up as classes=, or make y an ordered categorical"
            )
        return codes, classes
    if not isinstance(order, list) or len(set(order)) < len(order):
        raise ValueError(f"classes must list each label once, got {order!r:.200}")
    if unknown := [label for label in classes if label not in order]:
        raise ValueError(f"y holds {unknown[0]!r}, which classes does not list")
    return _ranked(codes, classes, order)


def check_present(y: Any, name: str = "y") -> None:
    """Refuse missing labels. In a list of strings, numpy would make a class of NaN."""
    check_unmasked(y, name)
    labels = np.asarray(decoded(y))
    if labels.dtype.kind in "US" and not isinstance(y, np.ndarray):
        labels = np.asarray(y, dtype=object)
    if len(places := np.flatnonzero(missing(labels))):
        raise ValueError(
            f"{argument_label(y, name)} has missing labels ({name}[{places[0]}] is "
            f"{labels.flat[places[0]]}): remove those rows"
        )


def _ranked(codes: Tensor, classes: list[Any], order: list[Any]) -> tuple[Tensor, list[Any]]:
    """The codes and the classes, put in this order."""
    ranked = sorted(classes, key=order.index)
    return codes.new_tensor([ranked.index(label) for label in classes])[codes], ranked


def _is_fraction(label: Any) -> bool:
    return isinstance(label, float) and not label.is_integer()


def _is_matrix(y: Any) -> bool:
    shape = () if isinstance(y, Shard) else np.shape(y)
    return len(shape) > 1 and shape[1:] != (1,)


def _probabilities(y: Any, device: torch.device) -> Tensor:
    y = as_finite(y.labels if isinstance(y, Shard) else y, "y", wide_dtype(device), device)
    check_all((y >= 0) & (y <= 1), y, "y", "lie in [0, 1] when it has a column for each output")
    return y


def _encode(y: Any, device: torch.device) -> tuple[Tensor, list[Any]]:
    """Each row's class index and the sorted classes, over all the processes if y is a `Shard`."""
    if not isinstance(y, Tensor | Shard):
        check_not_times(np.asarray(y), argument_label(y, "y"))
    if isinstance(y, Shard):
        (codes, own), classes = distinct(y.labels, device), y.classes
        places = {label: place for place, label in enumerate(classes)}
        codes = codes.new_tensor([places.get(label, 0) for label in own])[codes]
    else:
        codes, classes = distinct(y, device)
    return codes, classes


def _check_several(classes: list[Any]) -> None:
    if len(classes) == 1:
        raise ValueError(f"y holds one class only ({classes[0]!r}); at least two are needed")


def _check_not_identifiers(rows: int, classes: int) -> None:
    if 2 * classes > rows and rows * classes > ALWAYS_FITS_ENTRIES:
        raise ValueError(
            f"y has {classes} distinct labels in {rows} rows, so it holds identifiers or a "
            "quantity, not classes: pass the column of the classes, or use LeastSquares"
        )


def distinct(y: Any, device: torch.device, name: str = "y") -> tuple[Tensor, list[Any]]:
    """Each row's position among the sorted distinct labels, and those labels."""
    if isinstance(y, Tensor):
        y = as_tensor(y, name, device).flatten()
        check_finite(y, name)
        labels, codes = y.unique(return_inverse=True)
        return codes, labels.tolist()
    check_present(y, name)
    values = np.asarray(decoded(y)).ravel()
    if values.dtype.kind == "f":
        check_finite(as_tensor(values, name), name)
    try:
        classes, positions = np.unique(values, return_inverse=True)
    except TypeError as error:
        examples = list({type(label): label for label in values}.values())
        raise ValueError(
            f"{argument_label(y, name)} has labels of several types, such as {examples!r:.200}"
        ) from error
    check_spelling(classes.tolist(), argument_label(y, name))
    return as_tensor(positions, name, device), classes.tolist()
