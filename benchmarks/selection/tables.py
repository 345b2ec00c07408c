"""Public tables and small samples of many classes, as numbers with a group for each column."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.harness import Settings, data

TABLES = ("hitters", "ames", "gasoline", "german_credit", "sonar", "adult")
SAMPLES = ("digits", "trec_minilm")


@dataclass(frozen=True)
class Task:
    """A prediction problem, and the (train, test) rows on which it is judged."""

    name: str
    X: np.ndarray
    y: np.ndarray
    classify: bool
    splits: list[tuple[np.ndarray, np.ndarray]]
    groups: np.ndarray | None = None  # each column's source, where words were one-hot encoded

    def features(self, coef: np.ndarray) -> int:
        """How many of the source's columns the coefficients use."""
        used = np.atleast_2d(coef).any(0)
        return int(used.sum()) if self.groups is None else len(np.unique(self.groups[used]))


def table(settings: Settings, name: str, seed: int = 0) -> Task:
    """A table in five folds if it has under 500 rows, and otherwise with a third held out."""
    from sklearn.model_selection import KFold

    frame, y, classify = _read(settings, name)
    X, groups = _one_hot(frame)
    splits = list(KFold(5 if len(y) < 500 else 3, shuffle=True, random_state=seed).split(X))
    splits = splits if len(y) < 500 and not settings.quick else splits[:1]
    return Task(name, X, np.asarray(y), classify, splits, groups)


def samples(
    settings: Settings, name: str, counts: tuple[int, ...], seed: int = 0
) -> Iterator[Task]:
    """For each count, that many rows to train on and all the others to test on."""
    from sklearn.datasets import load_digits

    if name == "digits":
        X, y = load_digits(return_X_y=True)
    else:
        arrays = data.load(settings, name)
        X, y = arrays["X"], arrays["y"]
    order = np.random.default_rng(seed).permutation(len(y))
    for count in counts:
        train, test = order[:count], order[count:]
        yield Task(f"{name}, {count} rows", X, y, True, [(train, test[np.isin(y[test], y[train])])])


def _read(settings: Settings, name: str) -> tuple[Any, Any, bool]:
    """The features, the target, and whether that is a class."""
    import pandas as pd

    if name in ("sonar", "adult"):
        file = "sonar.csv" if name == "sonar" else "adult_train.csv.gz"
        frame = pd.read_csv(settings.file(file), header=None, skipinitialspace=True)
        frame = frame.sample(min(len(frame), 9000), random_state=0)
        return frame.iloc[:, :-1], frame.iloc[:, -1].factorize()[0], True
    frame = pd.read_csv(settings.file(f"{name}.csv"))
    if name == "german_credit":
        return frame, frame.pop("default").factorize()[0], True
    if name == "gasoline":
        return frame.filter(like="NIR"), frame["octane"], False
    target = "Salary" if name == "hitters" else "SalePrice"
    frame = frame.dropna(subset=target).drop(columns=["Order", "PID"], errors="ignore")
    return frame, np.log(frame.pop(target)), False


def _one_hot(frame: Any) -> tuple[np.ndarray, np.ndarray | None]:
    """Gaps in numbers get the median. Words get a column for each value but the commonest."""
    import pandas as pd

    blocks = []
    for _, column in frame.items():
        if pd.api.types.is_numeric_dtype(column):
            blocks.append(column.fillna(column.median()).to_numpy(float)[:, None])
        else:
            words = column.fillna("none")
            blocks.append(pd.get_dummies(words).drop(columns=words.mode()[0]).to_numpy(float))
    groups = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    return np.hstack(blocks), groups if len(groups) > len(blocks) else None
