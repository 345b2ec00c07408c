"""A constraint's settings that are given by feature name, and their order in the columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from torchsparse_opt.runtime.named import ByName

from .arguments import as_bound, as_keep
from .grouping import as_labels

UNGROUPED = object()


def by_name(setting: str, given: Any) -> ByName | None:
    """`keep`, `lower`, `upper` or `labels` by name, or None if it is given by position alone."""
    if setting == "labels" and isinstance(given, Mapping):
        given = _group_of_each(given)
    named = ByName.of(given)
    if setting == "keep" and (named is None or np.asarray(named.values).dtype != bool):
        return ByName.marking(given if named is None else named.values)
    return named


def positional(setting: str, named: ByName, features: Sequence[Any], partial: bool) -> Any:
    """A setting by name, checked and put in column order. `partial` lets groups omit features."""
    if setting == "keep":
        return as_keep(np.array(named.arranged(features, setting, False)).T)
    if setting == "labels":
        labels = named.arranged(features, "the grouping", UNGROUPED if partial else None)
        labels = [object() if label is UNGROUPED else label for label in labels]
        nested = isinstance(labels[0], list)
        return as_labels(np.array(labels, dtype=object).T if nested else labels)
    absent = -math.inf if setting == "lower" else math.inf
    bounds = [absent if v is None else v for v in named.arranged(features, setting, absent)]
    return as_bound(np.array(bounds).T, setting, absent)


def _group_of_each(groups: Mapping[Any, Any]) -> Mapping[Any, Any]:
    """A mapping from each feature to its group, which may be given as lists of members."""
    if not all(map(_is_collection, groups.values())):
        return groups
    group_of: dict[Any, Any] = {}
    for group, members in groups.items():
        for name in members:
            if (first := group_of.setdefault(name, group)) != group:
                raise ValueError(f"{name!r} is in two groups, {first!r} and {group!r}")
    return group_of


def _is_collection(value: Any) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes)
