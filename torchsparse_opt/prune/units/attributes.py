"""The integers in which a model's own modules remember their widths, such as `num_heads`."""

import re
from collections.abc import Iterator, Mapping
from itertools import product

import torch
from torch import Tensor, nn

from .groups import Size, UnitGroup, input_axis
from .surgery import is_plain, locate

PREFIX = "compact_"  # of the buffers that carry changed attributes in a `state_dict`
MOST = 6  # attributes of one group whose combinations are tried


def names_head_size(name: str) -> bool:
    """Whether an attribute or a field of this name is the width of one head."""
    return bool(re.search(r"(?<!all_)head_?(dim|size)|^(d|dim)_head$|per_head", name))


def options(model: nn.Module, group: UnitGroup, size: Size) -> dict[str, list[int]]:
    """The attributes that may state a size of the group, each with its new values, likeliest first.

    A name only orders the guesses. Running the model decides between them.
    """
    old, reader = group.size, input_axis(group.readers[0])
    span = group.spans(reader).units
    counts = {
        "units": (old.units, size.units),
        "parents": (old.parents, size.parents),
        "children": (old.units // old.parents, size.units // size.parents),
    }
    widths = [(span * old.units, span * size.units), (span * old.parents, span * size.parents)]
    widths += [(len(x), len(x) - group.removed(axis, size)) for axis, x in group.axes.items()]
    found = {}
    for key, value in _integers(model, group):
        name = key.rpartition(".")[2].lower()
        if value == span and names_head_size(name):
            continue
        first = "parents" if re.search("kv|key", name) else "units"
        first = "children" if re.search("group|rep|per", name) else first
        pairs = (counts[first], *counts.values(), *widths)
        values = [new for before, new in pairs if before == value]
        if values:
            likely = group.kind == "heads" and re.search("head|group|rep", name)
            found[key] = [*values, value] if likely else [value, *values]
    return found


def guesses(every: list[dict[str, list[int]]]) -> Iterator[dict[str, int]]:
    """Values for the `options` of groups that are built alike, with the same choice in each."""
    columns = list(zip(*(each.values() for each in every), strict=True))
    # For each attribute, the distinct ways to give it a value in every group.
    ways = [list(dict.fromkeys(zip(*column, strict=True))) for column in columns]
    unsure = [position for position, each in enumerate(ways) if len(each) > 1][:MOST]
    ranks = (range(len(each) if position in unsure else 1) for position, each in enumerate(ways))
    for choice in sorted(product(*ranks), key=sum):
        yield {
            key: ways[position][rank][index]
            for index, each in enumerate(every)
            for position, (key, rank) in enumerate(zip(each, choice, strict=True))
        }


def assign(model: nn.Module, values: Mapping[str, object]) -> None:
    """Set those of the attributes that the model has."""
    modules = dict(model.named_modules(remove_duplicate=False))
    for key, value in values.items():
        path, _, name = key.rpartition(".")
        if path in modules and name in vars(modules[path]):
            vars(modules[path])[name] = value


def record(model: nn.Module, values: Mapping[str, int]) -> None:
    """Set attributes, and keep each one that changes in a buffer, for `load_compact`."""
    for key, value in values.items():
        module, name = locate(model, key)
        if vars(module).get(name) != value:
            device = next(module.parameters(), next(model.parameters())).device
            module.register_buffer(PREFIX + name, torch.tensor(value, device=device))
    assign(model, values)


def recorded(model: nn.Module, state: Mapping[str, Tensor]) -> dict[str, int]:
    """What `record` put in a `state_dict`, as far as the model has such attributes."""
    modules, found = dict(model.named_modules()), {}
    for key, value in state.items():
        path, _, name = key.rpartition(".")
        attribute = name.removeprefix(PREFIX)
        if attribute != name and path in modules and attribute in vars(modules[path]):
            found[f"{path}.{attribute}".lstrip(".")] = int(value)
    return found


def _integers(model: nn.Module, group: UnitGroup) -> Iterator[tuple[str, int]]:
    """The integer attributes of the modules around the group's tensors, and beside its heads."""
    for path, module in model.get_submodule(group.scope).named_modules(prefix=group.scope):
        prefix = f"{path}.".lstrip(".")
        around = any(axis.key.startswith(prefix) for axis in group.axes)
        restated = is_plain(module) or type(module).__module__.startswith("torch.nn.")
        if (around or group.kind == "heads") and not restated:
            yield from ((prefix + name, x) for name, x in vars(module).items() if type(x) is int)
