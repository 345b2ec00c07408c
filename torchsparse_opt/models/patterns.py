"""Choosing layers by name, glob pattern, module or type: what `layers=` means everywhere."""

import difflib
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

from torch import nn

from .layers import Layer


def chosen(layers: list[Layer], patterns: Any, argument: str = "layers") -> list[Layer]:
    """The layers that match any of one or several patterns; all of them for None."""
    if patterns is None:
        return layers
    found = {layer for each in _each(patterns) for layer in matching(layers, each, argument)}
    return [layer for layer in layers if layer in found]


def as_patterns(patterns: Any) -> list[Any] | None:
    """One pattern or several as a list, which can be read more than once. None stays None."""
    return None if patterns is None else list(_each(patterns))


def singled_out(layers: list[Layer], patterns: Any) -> set[Layer]:
    """The layers that are the only match of some pattern. A layer's aliases count as one."""
    matches = (matching(layers, pattern, "layers") for pattern in _each(patterns))
    alone = (found for found in matches if len({x.slot for x in found}) == 1)
    return {layer for found in alone for layer in found}


def is_exact(layers: list[Layer], pattern: Any) -> bool:
    """Whether a pattern is a module, or the exact name of a layer or a module of their model."""
    if not isinstance(pattern, str):
        return isinstance(pattern, nn.Module)
    roots = {layer.parents[0] for layer in layers if layer.parents}
    modules = (name for root in roots for name, _ in root.named_modules(remove_duplicate=False))
    return any(layer.name == pattern for layer in layers) or pattern in modules


def matching(layers: list[Layer], pattern: Any, argument: str) -> list[Layer]:
    """The layers that a name, glob pattern, module or type stands for, or that lie inside it.

    An exact name is never read as a glob. Layers that stay dense by default match only a pattern
    that matches nothing else.
    """
    if isinstance(pattern, nn.Module):
        inside = set(pattern.modules())
        found = [layer for layer in layers if layer.module in inside]
    elif isinstance(pattern, type) and issubclass(pattern, nn.Module):
        found = [
            layer
            for layer in layers
            if any(isinstance(module, pattern) for module in (*layer.parents, layer.module))
        ]
    elif is_exact(layers, pattern):
        within = [layer for layer in layers if layer.name.startswith(f"{pattern}.")]
        found = [layer for layer in layers if layer.name == pattern] or within
    elif isinstance(pattern, str):
        found = [
            layer
            for layer in layers
            if fnmatchcase(layer.name, pattern) or fnmatchcase(layer.name, f"{pattern}.*")
        ]
    else:
        raise TypeError(
            f"{argument} must hold names as model.named_modules() gives them, such as 'fc' or "
            f"'0', or modules or their types; got {pattern!r}"
        )
    if not found:
        raise _no_match(layers, pattern, argument)
    return [layer for layer in found if layer.by_default] or found


def _each(patterns: Any) -> Iterable[Any]:
    several = isinstance(patterns, Iterable) and not isinstance(patterns, str | nn.Module)
    return patterns if several else [patterns]


def _no_match(layers: list[Layer], name: Any, argument: str) -> ValueError:
    names = [layer.name for layer in layers]
    near = [other for other in names if other.endswith(f".{name}")][:3]
    near = near or difflib.get_close_matches(str(name), names, cutoff=0.5)
    if near:
        advice = f"did you mean {_listed(near, ' or ')}?"
    else:
        advice = f"the last ones are {_listed(names[-8:], ', ')}" if names else "it has none"
    return ValueError(
        f"{argument}: no Linear or Conv layer of the model matches {name!r}; {advice}"
    )


def _listed(names: Iterable[str], separator: str) -> str:
    return separator.join(map(repr, names))
