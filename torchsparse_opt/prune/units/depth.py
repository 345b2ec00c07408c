"""Removing whole blocks from a model's stacks, and updating whatever counts or numbers them.

A Hugging Face config is changed by trial, as for widths: it must build the same blocks.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations, compress, product
from typing import Any

import torch
from torch import Tensor, nn

from .attributes import PREFIX
from .configs import Edits, Path, build, pretrained_parts, shapes_of, write_edits
from .references import renumber_blocks
from .surgery import shallow_copy

STACKS = (nn.ModuleList, nn.Sequential)
KEPT_BLOCKS_BUFFER = PREFIX + "blocks"  # a stack's buffer, with the original indices of its blocks
_DEPTH_NAME = re.compile(r"layer|block|depth")
_BLOCK_INDEX_NAME = re.compile(r"(layer|block)_?(idx|index|id|num|number)$")
_MAX_DEPTH_FIELDS = 2  # fields of a config that give one depth, of which one is an alias


class Inexpressible(Exception):
    """No config builds the model without these blocks."""


def remove_blocks(model: nn.Module, name: str, keep: Sequence[bool]) -> None:
    """Leave only some children in the stack of this name, in a copy of a model.

    The stack gets a `KEPT_BLOCKS_BUFFER` unless a config and the block count suffice to rebuild it.
    """
    stack = model.get_submodule(name)
    places = getattr(stack, KEPT_BLOCKS_BUFFER, None)
    if places is None:
        places = torch.arange(len(keep), device=next(stack.parameters()).device)
    if (holder := _holder(model, name)) is None:
        _recount(model, name, keep)
        _delete(stack, keep)
        stack.register_buffer(KEPT_BLOCKS_BUFFER, places[list(keep)])
        return
    part, inner = holder
    distinct = _reconfigure(part, inner, keep) | renumber_blocks(part, inner, keep)
    if distinct or hasattr(stack, KEPT_BLOCKS_BUFFER):
        stack.register_buffer(KEPT_BLOCKS_BUFFER, places[list(keep)])
        # Beside a saved config it is not needed, and `from_pretrained` would report it.
        unsaved = part._keys_to_ignore_on_save or ()
        part._keys_to_ignore_on_save = {*unsaved, f"{inner}.{KEPT_BLOCKS_BUFFER}"}


def restore_blocks(model: nn.Module, state: Mapping[str, Tensor]) -> nn.Module:
    """A `shallow_copy` of the model, without the blocks that a smaller one's `state` lacks."""
    model, done = shallow_copy(model), set[nn.Module]()
    # From the outside in, since a removal renames what lies within the stack.
    while stacks := [x for x in model.named_modules() if _is_stack(x[1]) and x[1] not in done]:
        name, stack = stacks[0]
        done.add(stack)
        try:
            _restore(model, name, state)
        except Inexpressible as error:
            raise ValueError(f"state_dict lacks blocks of {name!r}, but {error}") from None
    return model


def _restore(model: nn.Module, name: str, state: Mapping[str, Tensor]) -> None:
    stack, prefix = model.get_submodule(name), f"{name}.".lstrip(".")
    blocks = dict(stack.named_children())
    if (saved := state.get(prefix + KEPT_BLOCKS_BUFFER)) is not None:
        places = getattr(
            stack, KEPT_BLOCKS_BUFFER, torch.arange(len(blocks), device=saved.device)
        ).tolist()
        if len(saved) < len(places):
            remove_blocks(model, name, [place in saved.tolist() for place in places])
        stack.register_buffer(
            KEPT_BLOCKS_BUFFER, saved.to(next(stack.parameters()).device, copy=True)
        )
    elif _holder(model, name) is not None:
        held = {key[len(prefix) :].partition(".")[0] for key in state if key.startswith(prefix)}
        keep = [key in held or not block.state_dict() for key, block in blocks.items()]
        if held and not all(keep):
            remove_blocks(model, name, keep)
            if hasattr(stack, KEPT_BLOCKS_BUFFER):
                raise Inexpressible(
                    "does not say which, and their settings differ. Build model from the config "
                    "that was saved with it"
                )


def _is_stack(module: nn.Module) -> bool:
    return isinstance(module, STACKS) and next(module.parameters(), None) is not None


def _holder(model: nn.Module, name: str) -> tuple[Any, str] | None:
    """The Hugging Face model in which a module lies, and the module's name there."""
    parts = pretrained_parts(model).items()
    return next(((x, name.removeprefix(at)) for at, x in parts if name.startswith(at)), None)


def _delete(stack: Any, keep: Sequence[bool]) -> None:
    """Delete the blocks that are not kept. The rest are renumbered, unless they have names."""
    names = [name for name, _ in stack.named_modules(remove_duplicate=False) if name]
    names = [name for name in names if "." not in name]
    for place in reversed([place for place, stays in enumerate(keep) if not stays]):
        if all(map(str.isdigit, names)):
            del stack[place]
        else:
            delattr(stack, names[place])


def _recount(model: nn.Module, name: str, keep: Sequence[bool]) -> None:
    """Update block indices and depth counts by attribute name, where there is no config to try."""
    stack: Any = model.get_submodule(name)
    own: Any
    for place, block in enumerate(stack):
        for own in (vars(module) for module in block.modules()):
            for key in [
                key for key, x in own.items() if _BLOCK_INDEX_NAME.search(key) and type(x) is int
            ]:
                own[key] -= keep[:place].count(False)
    path = name.split(".")
    for holder in (model.get_submodule(".".join(path[:depth])) for depth in range(len(path))):
        if sum(isinstance(x, type(stack)) and len(x) == len(keep) for x in holder.modules()) > 1:
            continue  # a number could be the other's length
        for own in vars(holder), getattr(getattr(holder, "config", None), "__dict__", {}):
            for key, value in [item for item in own.items() if _DEPTH_NAME.search(item[0])]:
                if type(value) is int and value == len(keep):
                    own[key] = sum(keep)
                elif type(value) in (list, tuple) and len(value) == len(keep):
                    own[key] = type(value)(compress(value, keep))


def _reconfigure(part: Any, name: str, keep: Sequence[bool]) -> bool:
    """Remove the blocks and edit the config. Returns whether its per-block settings differ."""
    settings = part.config.to_dict()
    if (expected := build(part, settings, {})) is None or name not in dict(
        expected.named_modules()
    ):
        raise Inexpressible("its config does not build them")
    if len(expected.get_submodule(name)) == len(keep):  # type: ignore[arg-type]
        _delete(expected.get_submodule(name), keep)
        for edits, distinct in _proposals(settings, keep):
            built = build(part, settings, edits)
            if built is None or shapes_of(built) != shapes_of(expected):
                continue
            changes = list(_changes(expected, built))
            inside = (key for at, key, _ in changes if at.startswith(f"{name}."))
            if all(
                _BLOCK_INDEX_NAME.search(key) or "drop" in key or "config." in key for key in inside
            ):
                _delete(part.get_submodule(name), keep)
                _apply(part, changes)
                write_edits(part.config, edits)
                return distinct
    raise Inexpressible("its config cannot describe the blocks that would stay")


def _proposals(
    settings: Any, keep: Sequence[bool], path: Path = ()
) -> Iterator[tuple[Edits, bool]]:
    """Candidate edits of a depth and of per-block lists, each with whether those lists vary."""
    counts = [
        key for key, x in settings.items() if _DEPTH_NAME.search(key) and repr(x) == str(len(keep))
    ]
    sequences = {key: x for key, x in settings.items() if isinstance(x, list | tuple)}
    lists = [key for key, x in sequences.items() if len(x) == len(keep) and "token" not in key]
    named = [key for key in lists if _DEPTH_NAME.search(key)]
    subsets = [x for size in range(_MAX_DEPTH_FIELDS) for x in combinations(counts, size + 1)]
    for listed, fields in product([named, lists] if lists != named else [named], subsets):
        edits: Edits = {(*path, key): sum(keep) for key in fields}
        edits |= {(*path, key): list(compress(settings[key], keep)) for key in listed}
        yield edits, any(x != settings[key][0] for key in listed for x in settings[key])
    for key, depths in sequences.items():  # of the stages of a network
        for stage in range(len(depths)) if _DEPTH_NAME.search(key) else ():
            if depths[stage] == len(keep):
                yield {(*path, key, stage): sum(keep)}, False
    for key, inner in settings.items():
        if isinstance(inner, dict) and "model_type" in inner:
            yield from _proposals(inner, keep, (*path, key))


def _changes(old: nn.Module, new: nn.Module) -> Iterator[tuple[str, str, Any]]:
    """The (module, setting, new value) in which two models of the same form differ."""
    modules = dict(old.named_modules())
    for name, module in new.named_modules():
        before = _settings(modules[name]) if name in modules else {}
        yield from (
            (name, key, x) for key, x in _settings(module).items() if before.get(key, x) != x
        )


def _settings(module: nn.Module) -> dict[str, Any]:
    """A module's plain attributes, and those of its config, which may be a copy of its own."""
    config = getattr(vars(module).get("config"), "__dict__", {})
    every = vars(module) | {f"config.{key}": x for key, x in config.items()}
    return {key: x for key, x in every.items() if _is_plain(x)}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return isinstance(value, int | float | str | None)


def _apply(model: nn.Module, changes: Sequence[tuple[str, str, Any]]) -> None:
    modules = dict(model.named_modules())
    for name, key, value in changes:
        if name in modules:
            holder = modules[name].config if key.startswith("config.") else modules[name]
            vars(holder)[key.removeprefix("config.")] = value
