"""The integer attributes in which modules store their widths, such as `num_heads`."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from .groups import Selection, Size, UnitGroup, input_axis, kept_positions
from .runs import Run
from .surgery import is_plain, is_torch_builtin, locate, shallow_copy

PREFIX = "compact_"  # prefix of the buffers that carry changed attributes in a `state_dict`
MAX_AMBIGUOUS = 6  # the most ambiguous attributes whose combinations are tried
_LIST_ENTRY = re.compile(r"(.+)\[(\d+)\]")  # the name of an entry of a list, such as `sizes[0]`

Options = Mapping[str, list[int]]


def names_head_size(name: str) -> bool:
    """Whether an attribute or a field of this name is the width of one head."""
    return bool(re.search(r"(?<!all_)head_?(dim|size)|^(d|dim)_head$|per_head", name))


def options(model: nn.Module, group: UnitGroup, size: Size) -> Options:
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
            likely = group.kind == "heads" and re.search("head|group|rep|inner", name)
            found[key] = [*values, value] if likely else [value, *values]
    return found


def guesses(model: nn.Module, every: list[Options]) -> Iterator[dict[str, int]]:
    """Candidate assignments for some groups' `options`, alike in all modules of a class."""
    joined: dict[str, list[int]] = defaultdict(list)
    for each in every:
        for key, values in each.items():
            joined[key] += values
    alike: dict[object, list[str]] = defaultdict(list)
    for key, values in joined.items():
        module, name = locate(model, key)
        alike[type(module), name, len(values)].append(key)
    # For each attribute of a class, the distinct ways to give it a value in every module.
    ways = [
        list(dict.fromkeys(zip(*map(joined.get, keys), strict=True))) for keys in alike.values()
    ]
    unsure = [position for position, each in enumerate(ways) if len(each) > 1][:MAX_AMBIGUOUS]
    ranks = (range(len(each) if position in unsure else 1) for position, each in enumerate(ways))
    for choice in sorted(product(*ranks), key=sum):
        yield {
            key: value
            for keys, each, rank in zip(alike.values(), ways, choice, strict=True)
            for key, value in zip(keys, each[rank], strict=True)
        }


def unread(model: nn.Module, runs: Sequence[Run], keys: Iterable[str]) -> set[str]:
    """The attributes among `keys` that the model does not use, in any module of their class."""
    alike: dict[object, list[str]] = defaultdict(list)
    for key in keys:
        module, name = locate(model, key)
        alike[type(module), name].append(key)
    found = set()
    for each in alike.values():
        assign(trial := shallow_copy(model), dict.fromkeys(each, _Unusable()))
        if all(run.completes(trial) for run in runs):
            found.update(each)
    return found


class _Unusable:
    """A placeholder for an integer that raises when used: in arithmetic, `==` or a truth test."""

    def _refuse(self, *_: object) -> Any:
        raise TypeError("the attribute is used")

    __bool__ = __eq__ = _refuse


def counts_of_norms(model: nn.Module, selection: Selection) -> dict[str, int]:
    """The new channel and group counts of the norms that have no parameters or buffers."""
    counts = {}
    for (key, _), mask in kept_positions(selection).items():
        module, name = locate(model, key)
        if type(vars(module).get(name)) is int:
            counts[key] = int(mask.sum())
            if isinstance(module, nn.GroupNorm):
                groups = module.num_groups * counts[key] // len(mask)
                counts[key.removesuffix(name) + "num_groups"] = groups
    return counts


def present(model: nn.Module, key: str) -> int | None:
    module, name = locate(model, key)
    return _own_integers(module).get(name)


def assign(model: nn.Module, values: Mapping[str, object]) -> None:
    """Set these attributes, skipping any that the model lacks."""
    modules = dict(model.named_modules(remove_duplicate=False))
    for key, value in values.items():
        path, _, name = key.rpartition(".")
        own: dict[str, Any] = vars(modules[path]) if path in modules else {}
        if name in own:
            own[name] = value
        elif (entry := _LIST_ENTRY.fullmatch(name)) and entry[1] in own:
            old, place = own[entry[1]], int(entry[2])
            own[entry[1]] = type(old)([*old[:place], value, *old[place + 1 :]])


def record(model: nn.Module, values: Mapping[str, int]) -> None:
    """Set attributes, and keep each one that changes in a buffer, for `load_compact`."""
    for key, value in values.items():
        module, name = locate(model, key)
        if _own_integers(module).get(name) != value:
            device = next(module.parameters(), next(model.parameters())).device
            module.register_buffer(PREFIX + name, torch.tensor(value, device=device))
    assign(model, values)


def recorded(model: nn.Module, state: Mapping[str, Tensor]) -> dict[str, int]:
    """The attributes that `record` saved in a `state_dict`, skipping any that the model lacks."""
    modules, found = dict(model.named_modules()), {}
    for key, value in state.items():
        path, _, name = key.rpartition(".")
        attribute = name.removeprefix(PREFIX)
        if attribute != name and path in modules and attribute in _own_integers(modules[path]):
            found[f"{path}.{attribute}".lstrip(".")] = int(value)
    return found


def _own_integers(module: nn.Module) -> dict[str, int]:
    """A module's integer attributes, and the entries of its lists and tuples of them."""
    found = {name: x for name, x in vars(module).items() if type(x) is int}
    for name, values in vars(module).items():
        if type(values) in (list, tuple) and all(type(x) is int for x in values):
            found |= {f"{name}[{place}]": x for place, x in enumerate(values)}
    return found


def _integers(model: nn.Module, group: UnitGroup) -> Iterator[tuple[str, int]]:
    """The integer attributes of modules that hold the group's tensors, or lie beside its heads."""
    for path, module in model.get_submodule(group.scope).named_modules(prefix=group.scope):
        prefix = f"{path}.".lstrip(".")
        around = any(axis.key.startswith(prefix) for axis in group.axes)
        restated = is_plain(module) or is_torch_builtin(module)
        if (around or group.kind == "heads") and not restated:
            yield from ((prefix + name, x) for name, x in _own_integers(module).items())
