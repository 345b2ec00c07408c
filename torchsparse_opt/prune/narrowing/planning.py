"""How far each group of units will shrink, given what the model's code and config allow."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.units.configs import (
    ConfigPatch,
    ConfigSearch,
    Edits,
    Lengths,
    pretrained_parts,
)
from torchsparse_opt.prune.units.groups import HOST, Size, UnitGroup
from torchsparse_opt.prune.units.resizing import Resizing, feasible_cut
from torchsparse_opt.prune.units.tracing import Dataflow

NO_CONFIG = (
    "its config cannot express this cut; pass reloadable=False to make it, and then reload with "
    "prune.load_compact"
)

# widths that are considered for one group; a config builds a model for each
MAX_WIDTH_OPTIONS = 128

Sizes = Mapping[UnitGroup, Size]


class Option(NamedTuple):
    """Smaller sizes for some groups, and the changes to a config that give them."""

    sizes: Sizes
    edits: Edits


class CutPlan(NamedTuple):
    """A verified cut with placeholder units, and why each other requested group is left whole."""

    resizing: Resizing
    left: dict[UnitGroup, str]

    @property
    def sizes(self) -> Sizes:
        return {group: group.size_of(keep) for group, keep in self.resizing.selection.items()}


def size_at(group: UnitGroup, sparsity: float) -> Size:
    """The size nearest to this sparsity. Ties go to more units, then to fewer key-value heads."""
    units, parents = group.size
    goal = units - round(sparsity * units) if units == parents else (1 - sparsity) * units
    sizes = group.aligned_sizes
    return min(sizes, key=lambda size: (abs(size.units - goal), -size.units, size.parents))


class Planner:
    """Finds cuts under which a model's code still runs correctly.

    Args:
        reloadable: Whether the config of each Hugging Face model in it must express them too.
    """

    def __init__(self, model: nn.Module, flow: Dataflow, reloadable: bool) -> None:
        self.model, self.flow = model, flow
        parts = pretrained_parts(model) if reloadable else {}
        self._searches = [ConfigSearch(part, prefix) for prefix, part in parts.items()]

    def nearest(self, wanted: Sizes, optional: Collection[UnitGroup]) -> CutPlan:
        """The sizes wanted or, where a config has to express them, the nearest that it can.

        Args:
            optional: Groups that may shrink too, where a config ties them to those that are wanted.
        """
        outside = {g: size for g, size in wanted.items() if not self._holders(g)}
        without_heads = {g: size for g, size in wanted.items() if g.kind != "heads"} | outside
        # A field may mean more than a width, as a number of heads often does; a trial shows it.
        for asked in (wanted, without_heads, outside):
            sizes, configs = dict(outside), {}
            for search in self._searches:
                own = {g: size for g, size in asked.items() if self._holders(g) == [search]}
                others = [g for g in optional if self._holders(g) == [search]]
                configs[search.prefix], found = _nearest(search, own, others)
                sizes |= found
            resizing, left = self._tried(sizes, configs)
            if not self._unexpressed(resizing):
                break
        return CutPlan(
            resizing, {g: left.get(g, NO_CONFIG) for g in wanted if g not in resizing.selection}
        )

    def choices(self, trial: CutPlan) -> list[list[Option]]:
        """The ways to resize the groups of a plan: a list for each set that changes as one.

        A set is a single group, or all whose width one field of a config gives. Each list starts
        with the option to change nothing.
        """
        free = (group for group in trial.sizes if not self._holders(group))
        found = [[Option({g: size}, {}) for size in _smaller_sizes(g)] for g in free]
        for search in self._searches:
            if own := {g: size for g, size in trial.sizes.items() if search in self._holders(g)}:
                found += _config_choices(search, own, trial.resizing.configs[search.prefix].edits)
        return [[Option({}, {}), *options] for options in found]

    def combined(self, options: Collection[Option]) -> CutPlan:
        """The plan of one option from each of the `choices`."""
        sizes, configs = {g: size for x in options for g, size in x.sizes.items()}, {}
        for search in self._searches:
            own = (x for x in options if any(search in self._holders(g) for g in x.sizes))
            found = search.try_edits({path: x for each in own for path, x in each.edits.items()})
            if found and found.edits and found.lengths == _lengths(sizes, search):
                configs[search.prefix] = found
        resizing, left = self._tried(sizes, configs)
        return CutPlan(resizing, left or dict.fromkeys(self._unexpressed(resizing), NO_CONFIG))

    def _tried(self, sizes: Sizes, configs: Mapping[str, ConfigPatch]) -> CutPlan:
        given = configs if self._searches else None
        return CutPlan(*feasible_cut(self.model, self.flow, _placeholder_units(sizes), given))

    def _unexpressed(self, resizing: Resizing) -> list[UnitGroup]:
        stale = [search for search in self._searches if search.prefix not in resizing.configs]
        return [g for g in resizing.selection if any(x in stale for x in self._holders(g))]

    def _holders(self, group: UnitGroup) -> list[ConfigSearch]:
        return [x for x in self._searches if any(axis.key in x.actual for axis in group.axes)]


def _smaller_sizes(group: UnitGroup) -> list[Size]:
    """The group's smaller kernel-friendly sizes, thinned out if there are very many.

    A width of 1 would broadcast, and so could not be checked.
    """
    sizes = [x for x in group.aligned_sizes if x != group.size and x.units * group.span > 1]
    while len(sizes) > MAX_WIDTH_OPTIONS and group.size.units == group.size.parents:
        sizes = sizes[1::2]
    return sizes


def _config_choices(search: ConfigSearch, trial: Sizes, tested: Edits) -> Iterator[list[Option]]:
    """The options of each minimal set of groups that some `tested` fields resize together."""

    def options(proposals: Iterable[Edits]) -> list[Option]:
        found: dict[object, Option] = {}
        for edits in sorted(proposals, key=len):
            lengths = restated.lengths if (restated := search.try_edits(edits)) else {}
            sizes = _sizes([*trial], lengths, search)
            if sizes and _lengths(sizes, search) == lengths:
                found.setdefault(tuple(sizes.items()), Option(sizes, edits))
        return list(found.values())

    families: dict[frozenset[UnitGroup], list[Option]] = defaultdict(list)
    for option in options(
        x for x in search.proposals(_lengths(trial, search)) if x.keys() & tested
    ):
        families[frozenset(option.sizes)].append(option)
    taken: set[UnitGroup] = set()
    for groups in sorted(families, key=len):
        if not taken.isdisjoint(groups):
            continue
        taken |= groups
        found, (sizes, edits) = families[groups], families[groups][0]
        narrowest = min(sizes, key=lambda group: group.size)
        if narrowest.kind != "heads":  # every number of heads is among the proposals already
            units = narrowest.size.units
            ratios = (Fraction(size.units, units) for size in _smaller_sizes(narrowest))
            first = Fraction(sizes[narrowest].units, units)
            found = options(search.rescaled(edits, first, ratio) for ratio in ratios) or found
        yield [option for option in found if option.sizes.keys() <= groups]


def _nearest(
    search: ConfigSearch, wanted: Sizes, optional: list[UnitGroup]
) -> tuple[ConfigPatch, Sizes]:
    def is_cut_of(groups: list[UnitGroup], lengths: Lengths) -> bool:
        return _lengths(_sizes(groups, lengths, search), search) == lengths

    choices = [[*wanted], [*wanted, *optional]] if optional else [[*wanted]]
    found = search.nearest(_lengths(wanted, search), *(partial(is_cut_of, x) for x in choices))
    return found, _sizes(choices[-1], found.lengths, search)


def _lengths(sizes: Sizes, search: ConfigSearch) -> Lengths:
    """The lengths that these sizes change, in the tensors of one Hugging Face model."""
    lengths: Lengths = {}
    for group, size in sizes.items():
        for axis, owner in group.axes.items():
            if axis.key in search.actual and (removed := group.removed(axis, size)):
                lengths[axis] = lengths.get(axis, len(owner)) - removed
    return lengths


def _sizes(groups: list[UnitGroup], lengths: Lengths, search: ConfigSearch) -> Sizes:
    """The smaller sizes that the lengths suggest, read from axes that one group has to itself."""
    sizes = {}
    for group in groups:
        old = group.size
        spans = [
            (group.spans(axis), lengths.get(axis, len(owner)))
            for axis, owner in group.axes.items()
            if axis.key in search.actual and owner.min() >= 0
        ]
        units = next((n // span.units for span, n in spans if not span.parents), old.units)
        shared = ((n - units * span.units) // span.parents for span, n in spans if span.parents)
        parents = next(shared, units)
        if units < old.units and (size := Size(units, parents)) in group.sizes:
            sizes[group] = size
    return sizes


def _placeholder_units(sizes: Sizes) -> dict[UnitGroup, Tensor]:
    """Placeholder units for a trial cut: scattered and skewed, so that every position moves."""
    generator = torch.Generator(HOST).manual_seed(0)
    selection = {}
    for group, size in sizes.items():
        trend = torch.linspace(0, 1, group.size.units, device=HOST)
        noise = torch.rand(len(trend), generator=generator, device=HOST)
        selection[group] = group.best(trend + noise, size)
    return selection
