"""Arguments that give a value for each feature by its name."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from torch import Tensor

from .frames import feature_names, is_instance


@dataclass(frozen=True)
class ByName:
    """Values by feature name, which can be put in the order of the columns once that is known.

    Attributes:
        values: for each name one value, or a list with one for each output.
        ordered: they came from a series or a frame, so they can be read by position if the features
            have no names.
    """

    names: tuple[Any, ...]
    values: tuple[Any, ...]
    ordered: bool = False

    @classmethod
    def of(cls, given: Any) -> ByName | None:
        """Read a mapping, a pandas series, or a frame with a row for each output; else None."""
        if isinstance(given, Mapping):
            return cls(tuple(given), tuple(given.values()))
        if is_instance(given, "pandas", "Series"):
            return cls(tuple(given.index), tuple(given.tolist()), ordered=True)
        if (names := feature_names(given)) is not None:
            return cls(tuple(names), tuple(np.asarray(given).T.tolist()), ordered=True)
        return None

    @classmethod
    def marking(cls, given: Any) -> ByName | None:
        """A mask, from one name or a collection of names; None if `given` is neither."""
        if isinstance(given, Tensor) or not np.iterable(given):
            return None
        items = [given] if isinstance(given, str) else given
        items = items.to_pylist() if hasattr(items, "to_pylist") else items
        if not _is_name(next(iter(items), None)):
            return None
        names = tuple(dict.fromkeys(str(item) if isinstance(item, str) else item for item in items))
        return cls(names, (True,) * len(names))

    def applies_to(self, features: Sequence[Any] | None) -> bool:
        """Whether to match the values by name: not if their labels are only positions."""
        if features is None or not self.ordered:
            return features is not None
        if not all(isinstance(name, Integral) for name in self.names):
            return True
        if self.names == tuple(range(len(self.names))):
            return set(features) == set(self.names)
        return not set(features).isdisjoint(self.names)

    def arranged(self, features: Sequence[Any], argument: str, default: Any = None) -> list[Any]:
        """The value of each feature. One that is not named gets `default`, if that is not None.

        Names beyond the features are likely misspelt, unless every feature is named as well.
        """
        values, columns = dict(zip(self.names, self.values, strict=True)), Counter(features)
        absent = [name for name in features if name not in values]
        if absent and (unknown := [name for name in self.names if name not in columns]):
            raise ValueError(f"{argument} names {unknown[0]!r}, but X has no column of that name")
        if absent and default is None:
            raise ValueError(f"{argument} has no value for the column {absent[0]!r} of X")
        if self.names == tuple(features):
            return list(self.values)
        for counts, owner in ((Counter(self.names), argument), (columns, "X")):
            if repeated := [name for name in self.names if counts[name] > 1]:
                raise ValueError(
                    f"{argument} goes by name, but {owner} has {repeated[0]!r} more than once"
                )
        if self.values and isinstance(self.values[0], list):
            default = [default] * len(self.values[0])
        return [values.get(name, default) for name in features]


def in_feature_order(given: Any, features: Sequence[Any] | None, argument: str) -> Any:
    """`given` as an array in the order of `features` if it is labelled, else as it is."""
    named = ByName.of(given)
    if named is None or features is None or not named.applies_to(features):
        return given
    return np.array(named.arranged(features, argument)).T


def _is_name(item: Any) -> bool:
    """Whether this is a string, or a tuple with one, as in a pandas MultiIndex. Numbers are not."""
    return isinstance(item, str) or (isinstance(item, tuple) and any(map(_is_name, item)))
