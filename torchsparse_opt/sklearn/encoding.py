"""Encoding a data frame's categorical and text columns as groups of dummy variables."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any, Self

import numpy as np
import scipy.sparse

from torchsparse_opt.runtime.frames import (
    categories,
    check_column,
    column_values,
    columns_of,
    entries,
    feature_names,
    first_non_number,
    is_categorical,
    missing,
)
from torchsparse_opt.runtime.text import check_spelling, is_date, is_number

# the share of non-zeros below which an encoded frame is held as a sparse matrix
MAX_SPARSE_DENSITY = 0.1
MAX_LISTED_LEVELS = 8  # levels that an error shows
_WITH_UNIT = re.compile(r"(?P<number>.*?\d)\s*(?P<unit>[°/]?[^\W\d]\D*[23]?)")


@dataclass(frozen=True)
class Factor:
    """The levels of a column, in treatment coding.

    Attributes:
        levels: those that the fit saw, in their declared order or else sorted; a reference first.
        shares: each level's share of the rows.
        unobserved: declared categories without a row. They get the mean effect of the rows.
        first: 1 if the first level is the reference and has no dummy, else 0.
    """

    levels: list[Any]
    shares: list[float]
    unobserved: list[Any]
    first: int

    @classmethod
    def of(cls, column: Any, label: Any, reference: bool) -> Self | None:
        """The factor of a categorical or text column; None for any other column."""
        if not is_categorical(column) and not _is_text(column):
            return None
        name = f"column {label!r} of X"
        counts = Counter(_present(column, name, "fill them with a level of their own"))
        check_spelling(counts, name)
        if not is_categorical(column):
            _check_words(counts, name)
        if 2 * list(counts.values()).count(1) > counts.total():
            raise ValueError(
                f"{name} has {len(counts)} levels in {counts.total()} rows, so it is an identifier "
                "or free text, and says nothing of new rows: drop it, or make it the index"
            )
        declared = categories(column)[0] or sorted(counts)
        levels = [level for level in declared if level in counts]
        if reference and not _has_chosen_order(column):
            levels.insert(0, levels.pop(levels.index(max(levels, key=counts.__getitem__))))
        shares = [counts[level] / counts.total() for level in levels]
        unobserved = [level for level in declared if level not in counts]
        return cls(levels, shares, unobserved, first=int(reference and len(levels) > 1))

    @property
    def coded(self) -> list[Any]:
        """The levels that have a dummy."""
        return self.levels[self.first :]

    def dummies(self, column: Any, label: Any) -> Any:
        """The column's dummy variables, as a sparse matrix (rows, coded levels)."""
        name = f"column {label!r} of X"
        values = _present(column, name, "fill them as for the fit")
        places = self._places(set(values))
        if unseen := set(values).difference(places):
            row = next(row for row, value in enumerate(values) if value in unseen)
            listed = [*map(repr, self.levels[:MAX_LISTED_LEVELS])]
            listed += ["..."] * (len(self.levels) > MAX_LISTED_LEVELS)
            raise ValueError(
                f"{name} holds {values[row]!r} in row {row}, which is not one of the "
                f"{len(self.levels)} levels of the fit ({', '.join(listed)}): correct it, or leave "
                "the row out. For a new level to get the mean effect, fit on a categorical column "
                "that has it among its categories"
            )
        means = np.tile(self.shares, (len(self.unobserved), 1))
        coding = scipy.sparse.vstack([scipy.sparse.identity(len(self.levels)), means], "csr")
        return coding[:, self.first :][[places[value] for value in values]]

    def _places(self, values: set[Any]) -> dict[Any, int]:
        """The position among all the levels of each value that has one.

        A text file keeps no types, so text stands for the one level of another type that is
        written alike, and the reverse: '(8, 30]' for an interval, or True for 'True'.
        """
        known = {level: place for place, level in enumerate([*self.levels, *self.unobserved])}
        alike: dict[Any, list[int]] = {}
        for level, place in known.items():
            alike.setdefault((isinstance(level, str), _as_read(level)), []).append(place)
        for value in values.difference(known):
            if len(found := alike.get((not isinstance(value, str), _as_read(value)), [])) == 1:
                known[value] = found[0]
        return known


@dataclass(frozen=True)
class Encoding:
    """The map from a frame's columns to the model's: each factor is replaced by its dummies."""

    labels: list[Any]
    factors: list[Factor | None]

    @classmethod
    def of(cls, X: Any, reference: bool) -> Self | None:
        """The encoding of X, or None unless X is a frame with a factor.

        With `reference`, one level of each factor gets no dummy: the most frequent, unless the
        column's type puts another first.
        """
        labels = feature_names(X) or []
        factors = [
            Factor.of(column, label, reference)
            for column, label in zip(columns_of(X), labels, strict=False)
        ]
        return cls(labels, factors) if any(factors) else None

    @property
    def owners(self) -> np.ndarray:
        """For each column of the model, the position of the frame's column that it comes from."""
        widths = [1 if factor is None else len(factor.coded) for factor in self.factors]
        return np.repeat(np.arange(len(widths)), widths)

    @property
    def terms(self) -> list[tuple[Any, Any]]:
        """For each column of the model, the frame's column and the level, which may be None."""
        return [
            (label, level)
            for label, factor in zip(self.labels, self.factors, strict=True)
            for level in ([None] if factor is None else factor.coded)
        ]

    @property
    def names(self) -> list[Any]:
        return [label if level is None else f"{label}={level}" for label, level in self.terms]

    def references(self, places: Collection[int]) -> list[str]:
        """The levels without a dummy, for the frame's columns at these positions."""
        factors = ((self.labels[place], self.factors[place]) for place in places)
        return [f"{label}={f.levels[0]}" for label, f in factors if f is not None and f.first]

    def encoded(self, X: Any, used: Collection[int] | None = None) -> Any:
        """The frame as a design matrix, with zeros for the frame's columns that are not `used`."""
        blocks, columns = [], columns_of(X)
        for place, (column, label) in enumerate(zip(columns, self.labels, strict=True)):
            factor = self.factors[place]
            if used is not None and place not in used:
                shape = len(column), 1 if factor is None else len(factor.coded)
                blocks.append(scipy.sparse.csc_matrix(shape, dtype=np.float32))
            elif factor is not None:
                blocks.append(factor.dummies(column, label))
            else:
                check_column(values := column_values(column, label, "X"), label, "X", place)
                blocks.append(scipy.sparse.csc_matrix(values[:, None], dtype=np.float64))
        matrix = scipy.sparse.hstack(blocks, "csc", np.float64)
        return matrix if len(columns) < MAX_SPARSE_DENSITY * matrix.shape[1] else matrix.toarray()


def _is_text(column: Any) -> bool:
    """Whether a column holds words, and is not all numbers that happen to be stored as text."""
    values = np.asarray(column)
    if values.dtype.kind not in "OU":
        return False
    values = values[~missing(values)]
    return all(isinstance(v, str) for v in values) and first_non_number(values) is not None


def _has_chosen_order(column: Any) -> bool:
    """Whether the categories are ordered, or listed otherwise than a plain cast would sort them."""
    declared, ordered = categories(column)
    try:
        return ordered or declared != sorted(declared)
    except TypeError:
        return True


def _as_read(level: Any) -> Any:
    """What a level has in common with itself after it is written to a text file and read again."""
    text = str(level).strip().removesuffix(" 00:00:00")
    try:
        return number if (number := Decimal(text)).is_finite() else text
    except InvalidOperation:
        return text.casefold()


def _present(column: Any, name: str, remedy: str) -> np.ndarray:
    values = entries(column)
    if len(rows := np.flatnonzero(missing(values))):
        raise ValueError(
            f"{name} has missing values in {len(rows)} of {len(values)} rows, first in row "
            f"{rows[0]}: {remedy}, or remove those rows. If they are words such as 'None' or 'NA' "
            "in a file, read it with keep_default_na=False"
        )
    return values


def _check_words(counts: Counter[str], name: str) -> None:
    """Refuse text of which most levels, or most rows, are numbers or dates that were not parsed."""

    def is_most(levels: list[str]) -> bool:
        return 2 * len(levels) > len(counts) or 2 * sum(counts[x] for x in levels) > counts.total()

    otherwise = "If these are levels, make the column categorical"
    if is_most(dates := list(filter(is_date, counts))):
        raise ValueError(
            f"{name} holds dates or times such as {dates[0]!r}: turn them into numbers, such as "
            f"the days since a start, or drop it. {otherwise}"
        )
    matches = [m for m in map(_WITH_UNIT.fullmatch, counts) if m and is_number(m["number"])]
    for unit, count in Counter(match["unit"] for match in matches).most_common(1):
        if count > max(2, len(counts) / 2):  # two amounts fit alike as levels and as numbers
            example = next(match[0] for match in matches if match["unit"] == unit)
            raise ValueError(
                f"{name} holds numbers written as text, such as {example!r}: strip the unit "
                f"{unit!r} and cast it to a numeric type. {otherwise}"
            )
    if not is_most(numbers := list(filter(is_number, counts))):
        return
    if words := [level for level in counts if not is_number(level)]:
        raise ValueError(
            f"{name} holds the text {words[0]!r} among numbers such as {numbers[0]!r}: correct or "
            f"impute it, or remove those rows. {otherwise}"
        )
    _, example = first_non_number(np.array(numbers, object)) or ((), numbers[0])
    raise ValueError(
        f"{name} holds numbers written as text, such as {example!r}: read the table with its "
        f"decimal= and thousands=, or strip the signs. {otherwise}"
    )
