"""Editing a Hugging Face config, so that it builds a narrower model.

Names only tell which fields count heads. Each change is tried by building the model on the meta
device, and comparing its shapes with those that are wanted.
"""

import copy
import math
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import nn

from .attributes import names_head_size
from .groups import Axis

MAX_RATIOS = 3  # how many of the most common ratios of new to old length are tried on each field
_NOT_A_WIDTH = re.compile(r"^_|token|vocab|type$|layers?$|dropout|drop$|eps$")  # saves trials
_COUNTS_HEADS = re.compile(r"(^|_)heads?(_|$)")
_COUNTS_SHARED_HEADS = re.compile(r"(^|_)(kv|key_value)(_|$)")

Path = tuple[str | int, ...]
Edits = dict[Path, Any]
Lengths = dict[Axis, int]


class ConfigPatch(NamedTuple):
    """Changes to a config, and what they change in the model that it builds."""

    edits: Edits
    lengths: Lengths
    attributes: dict[str, Any]  #: module attributes, such as a number of heads, by dotted name


def pretrained_parts(model: nn.Module) -> dict[str, Any]:
    """The outermost Hugging Face models in `model`, by the prefix of their keys."""
    found: dict[str, Any] = {}
    for name, module in model.named_modules():
        prefix = f"{name}.".lstrip(".")
        is_pretrained = any(kind.__name__ == "PreTrainedModel" for kind in type(module).__mro__)
        if is_pretrained and not prefix.startswith(tuple(found)):
            found[prefix] = module
    return found


def shapes_of(model: nn.Module, prefix: str = "") -> dict[str, torch.Size]:
    state = model.state_dict(prefix=prefix)
    return {key: x.shape for key, x in state.items() if isinstance(x, torch.Tensor)}


def write_edits(config: Any, edits: Edits) -> None:
    """Set the fields of a config, or of its dict."""
    for (*outer, last), value in edits.items():
        holder = config
        for step in outer:
            inner = _get(holder, step)
            if isinstance(inner, list | tuple):  # which a config may share with its class
                _set(holder, step, inner := list(inner))
            holder = inner
        _set(holder, last, value)


def build(pretrained: Any, settings: dict[str, Any], edits: Edits) -> nn.Module | None:
    """A model of `pretrained`'s class on the meta device, from an edited config, or None."""
    settings = copy.deepcopy(settings)
    write_edits(settings, edits)
    try:
        with torch.device("meta"), torch.random.fork_rng([]), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return type(pretrained)(type(pretrained.config).from_dict(settings))
    except Exception:  # a config or a model may refuse a value in any way
        return None


class ConfigSearch:
    """A greedy search over changes to the config of one Hugging Face model.

    Args:
        prefix: The prefix of its keys in the model that holds it. All keys here include it.
    """

    def __init__(self, pretrained: Any, prefix: str) -> None:
        self.pretrained, self.prefix = pretrained, prefix
        self.settings = pretrained.config.to_dict()
        self.actual = shapes_of(pretrained, prefix)
        self._original = self._build({})
        self._tried: dict[str, ConfigPatch | None] = {}

    def unbuilt(self) -> list[str]:
        """The keys of the tensors that the config, as it is, omits or builds in another shape."""
        built = {} if self._original is None else self._original[0]
        return [key for key, shape in self.actual.items() if built.get(key) != shape]

    def exact(self, wanted: Lengths) -> ConfigPatch | None:
        """A config that gives just these lengths, and leaves the others.

        There is none if one of their layers has gained a bias, which a reload would drop.
        """
        wanted = {axis: length for axis, length in wanted.items() if axis.key in self.actual}
        modules = {axis.key.rpartition(".")[0] for axis in wanted}
        if any(key.rpartition(".")[0] in modules for key in self.unbuilt()):
            return None
        found = self.nearest(wanted, lambda lengths: lengths.keys() <= wanted.keys())
        return found if found.lengths == wanted else None

    def nearest(self, wanted: Lengths, *allowed: Callable[[Lengths], bool]) -> ConfigPatch:
        """The config that comes nearest to the lengths wanted, in the sum of their log ratios.

        Args:
            allowed: Tests of the changed lengths, from the strictest. The search goes as far as it
                can under each in turn.
        """
        wanted = {axis: length for axis, length in wanted.items() if axis.key in self.actual}

        def distance(found: ConfigPatch) -> float:
            ratios = (found.lengths.get(a, self._length(a)) / n for a, n in wanted.items())
            return round(math.fsum(abs(math.log(ratio)) for ratio in ratios), 9)

        best = ConfigPatch({}, {}, {})
        if not wanted or self._original is None:
            return best
        proposals = [edits for edits in self.proposals(wanted) if self._matters(edits, wanted)]
        for test in allowed:
            while distance(best):
                tried = (self.try_edits(best.edits | edits) for edits in proposals)
                valid = (found for found in tried if found and test(found.lengths))
                if (found := min(best, *valid, best, key=distance)) is best:
                    break
                best = found
        return self._without_idle_edits(best)

    def _without_idle_edits(self, found: ConfigPatch) -> ConfigPatch:
        """Drop the edits of fields that only happened to equal a width, such as a window size."""
        for path in list(found.edits):
            fewer = self.try_edits({other: x for other, x in found.edits.items() if other != path})
            if fewer and fewer.lengths == found.lengths:
                found = fewer
        return found

    def _length(self, axis: Axis) -> int:
        return self.actual[axis.key][axis.dim]

    def _matters(self, edits: Edits, wanted: Lengths) -> bool:
        """False if these edits leave every wanted length as it is, and so cannot help."""
        found = self.try_edits(edits)
        return found is None or not wanted.keys().isdisjoint(found.lengths)

    def proposals(self, wanted: Lengths) -> Iterator[Edits]:
        """Changes of one width, or of one number of heads, that may give some of these lengths."""
        ratios = Counter(Fraction(n, self._length(axis)) for axis, n in wanted.items())
        common = [ratio for ratio, _ in ratios.most_common(MAX_RATIOS)]
        lengths = [length for length, _ in Counter(wanted.values()).most_common(MAX_RATIOS)]
        fields = dict(_fields(self.settings))
        heads = {path: x for path, x in fields.items() if _COUNTS_HEADS.search(_name(path))}
        widths = {path: x for path, x in fields.items() if x and path not in heads}
        # A field alone, a whole list, or all that are equal, as two ends of a shortcut are.
        sets: dict[tuple[Path, ...], None] = {(path,): None for path in widths}
        for path, value in widths.items():
            sets[tuple(other for other in widths if widths[other] == value)] = None
            if isinstance(path[-1], int):
                sets[tuple(other for other in widths if other[:-1] == path[:-1])] = None
        for paths, ratio in product(sets, common):
            yield {path: _scaled(widths[path], ratio) for path in paths}
        for path, length in product(fields, lengths):
            if fields[path] is None and path not in heads:
                yield {path: length}
        yield from self._fewer_heads({path: x for path, x in heads.items() if type(x) is int})

    def rescaled(self, edits: Edits, ratio: Fraction, other: Fraction) -> Edits:
        """Convert edits that scale some widths by `ratio` into edits that scale them by `other`."""
        fields = dict(_fields(self.settings))
        return {path: _scaled(fields[path] or round(x / ratio), other) for path, x in edits.items()}

    def _fewer_heads(self, fields: Mapping[Path, int]) -> Iterator[Edits]:
        """Every smaller number of heads, at the same size of a head."""
        shared = [path for path in fields if _COUNTS_SHARED_HEADS.search(_name(path))]
        for path in (path for path in fields if path not in shared):
            *outer, _ = path
            holder: Any = self.settings
            for step in outer:
                holder = holder[step]
            heads = fields[path]
            size: list[Edits] = [{}]
            if isinstance(holder, dict) and not holder.get("head_dim") and "hidden_size" in holder:
                size.append({(*outer, "head_dim"): holder["hidden_size"] // heads})
            beside = [other for other in shared if other[:-1] == path[:-1]]
            parents = fields[beside[0]] if beside else heads
            for fewer, each in product(range(1, parents + 1), range(1, heads // parents + 1)):
                for fixed in size:
                    yield {path: fewer * each} | dict.fromkeys(beside, fewer) | fixed

    def try_edits(self, edits: Edits) -> ConfigPatch | None:
        """The effect of the edits; None if they fail, or change more than lengths and counts."""
        if (key := repr(sorted(edits.items(), key=repr))) not in self._tried:
            built = self._build(edits)
            self._tried[key] = built and self._compare(edits, *built)
        return self._tried[key]

    def _compare(self, edits: Edits, shapes: Any, attributes: Any) -> ConfigPatch | None:
        assert self._original is not None
        old_shapes, old_attributes = self._original
        if shapes.keys() != old_shapes.keys():
            return None
        lengths: Lengths = {}
        for key in shapes.keys() & self.actual.keys():
            old, new = old_shapes[key], shapes[key]
            if old != new and (old != self.actual[key] or len(old) != len(new) or 0 in new):
                return None
            lengths |= {Axis(key, dim): n for dim, n in enumerate(new) if n != old[dim]}
        changed = {name: x for name, x in attributes.items() if x != old_attributes.get(name, x)}
        if any(isinstance(x, float) and x not in edits.values() for x in changed.values()):
            return None  # such as the scale of the attention scores
        if any(names_head_size(name.rpartition(".")[2]) for name in changed):
            return None  # the same shapes as fewer heads, but another model
        return ConfigPatch(edits, lengths, changed)

    def _build(self, edits: Edits) -> tuple[dict[str, torch.Size], dict[str, Any]] | None:
        """The shapes and the numeric attributes of the model that the edited config gives."""
        if (model := build(self.pretrained, self.settings, edits)) is None:
            return None
        attributes = {
            f"{module_name}.{name}".lstrip("."): value
            for module_name, module in model.named_modules(prefix=self.prefix[:-1])
            for name, value in vars(module).items()
            if _is_numeric(value)
        }
        return shapes_of(model, self.prefix), attributes


def _fields(settings: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The numbers and the unset fields of a config, its lists and the configs inside it."""
    for step, value in settings.items() if isinstance(settings, dict) else enumerate(settings):
        if isinstance(step, str) and (_NOT_A_WIDTH.search(step) or names_head_size(step)):
            continue
        if value is None or type(value) in (int, float):
            yield (*path, step), value
        elif _is_numeric(value) or (isinstance(value, dict) and "model_type" in value):
            yield from _fields(value, (*path, step))


def _name(path: Path) -> str:
    return next(step for step in reversed(path) if isinstance(step, str))


def _scaled(value: float, ratio: Fraction) -> float:
    return value * ratio if isinstance(value, float) else max(1, round(value * ratio))


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(type(x) in (int, float) for x in value)
    return type(value) in (int, float)


def _get(holder: Any, step: Any) -> Any:
    return holder[step] if isinstance(holder, dict | list) else getattr(holder, step)


def _set(holder: Any, step: Any, value: Any) -> None:
    if isinstance(holder, dict | list):
        holder[step] = value
    else:
        setattr(holder, step, value)
