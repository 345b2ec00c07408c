"""The caller's `cv`, as rows to train on and rows to test on."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.cox import Cox
from torchsparse_opt.runtime.frames import check_row_order
from torchsparse_opt.runtime.inputs import as_count, as_tensor, on_host
from torchsparse_opt.runtime.modes import seeded_generator

DEFAULT_FOLDS = 5


class Fold(NamedTuple):
    """The row indices of one train/test split. A row that is listed twice counts twice."""

    train: Tensor
    test: Tensor


def as_folds(cv: Any, objective: GLM, groups: Any, seed: int) -> list[Fold]:
    """The folds for a number of folds, a scikit-learn splitter, or pairs of (train, test) rows."""
    n, device = objective.raw.shape[0], objective.device
    pairs: Iterable[Any]
    if hasattr(cv, "split") and hasattr(cv, "get_n_splits"):
        check_row_order(**(objective.row_labels or {}), cv_groups=groups)
        pairs = _split(cv, objective, groups)
    elif groups is not None:
        raise ValueError("cv_groups needs a splitter that uses them, such as cv=GroupKFold(5)")
    elif isinstance(cv, Iterable) and not isinstance(cv, str) and getattr(cv, "ndim", None) != 0:
        pairs = cv
    else:
        return _shuffled_folds(as_count(cv, "cv", least=2), objective, seed)
    folds = [_as_fold(pair, f"fold {place} of cv", n, device) for place, pair in enumerate(pairs)]
    if not folds:
        raise ValueError("cv gave no folds: a generator can be used only once, so pass a list")
    return folds


def classes_of(objective: GLM) -> Tensor | None:
    """Each row's class, counted from 0, if the targets are labels."""
    if objective.link.classes is None:
        return None
    y = objective.response.y
    return y[0].long() if len(y) == 1 else y.argmax(0)


def class_counts(objective: GLM) -> Tensor | None:
    """The number of rows of positive weight in each class, if the targets are labels."""
    if (classes := classes_of(objective)) is None:
        return None
    present = objective.response.present
    counts = objective.response.weights.new_zeros(len(objective.link.classes or ()))
    ones = counts.new_ones(len(classes)) if present is None else present
    return objective.total(counts.index_add_(0, classes, ones))


def default_folds(objective: GLM) -> int | None:
    """The default number of folds; None if some fold would have nothing to learn from."""
    counts, rows = class_counts(objective), objective.rows or 0
    if rows < DEFAULT_FOLDS or (counts is not None and (counts > 1).sum() < 2):
        return None
    return DEFAULT_FOLDS


def _split(splitter: Any, objective: GLM, groups: Any) -> list[Any]:
    if isinstance(splitter, type):
        raise TypeError(f"cv must be an instance, not a class: pass {splitter.__name__}()")
    try:
        rows = np.zeros((objective.raw.shape[0], 1))
        return list(splitter.split(rows, _targets(objective), on_host(groups)))
    except ValueError as error:
        if groups is None and "groups" in str(error):
            name = type(splitter).__name__
            raise ValueError(f"cv={name} needs each row's group: pass cv_groups=") from error
        raise


def _shuffled_folds(count: int, objective: GLM, seed: int) -> list[Fold]:
    """Stratified folds: the rows are shuffled, sorted by class, and given to the folds in turn."""
    device, present = objective.device, objective.response.present
    rows = torch.arange(objective.raw.shape[0], device=device)
    rows = rows if present is None else rows[present > 0]
    if count > (total := objective.rows or 0):
        raise ValueError(f"cv={count} needs as many rows, but there are {total}: lower cv")
    rows = rows[
        torch.randperm(len(rows), generator=seeded_generator(seed, 0, device), device=device)
    ]
    if (strata := _strata(objective)) is not None:
        rows = rows[strata[rows].argsort(stable=True)]
    fold_of = torch.arange(len(rows), device=device) % count
    return [Fold(rows[fold_of != fold], rows[fold_of == fold]) for fold in range(count)]


def _strata(objective: GLM) -> Tensor | None:
    return objective.response.y[0].long() if isinstance(objective, Cox) else classes_of(objective)


def _targets(objective: GLM) -> np.ndarray:
    strata = _strata(objective)
    return (objective.response.y.T.squeeze(1) if strata is None else strata).cpu().numpy()


def _as_fold(pair: Any, name: str, n: int, device: torch.device) -> Fold:
    try:
        train, test = pair
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a pair (train, test) of rows, got {pair!r:.60}") from None
    train = _as_rows(train, f"the training rows of {name}", n, device)
    test = _as_rows(test, f"the test rows of {name}", n, device)
    if len(shared := test[torch.isin(test, train)]):
        raise ValueError(f"{name} has row {int(shared[0])} in both its training and its test rows")
    return Fold(train, test)


def _as_rows(rows: Any, name: str, n: int, device: torch.device) -> Tensor:
    indices = as_tensor(rows, name, device)
    if indices.dtype == torch.bool and indices.shape == (n,):
        indices = indices.nonzero()[:, 0]
    if not indices.numel():
        raise ValueError(f"{name} are empty")
    if indices.ndim != 1 or indices.is_floating_point() or indices.dtype == torch.bool:
        raise TypeError(f"{name} must be a list of integer indices, or a mask of length {n}")
    indices = indices.long()
    if len(outside := indices[(indices < 0) | (indices >= n)]):
        raise ValueError(f"{name} include {int(outside[0])}, but the rows are 0 to {n - 1}")
    return indices
