"""How far each group of units will shrink, given what the model's code and config allow."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.units.configs import (
    ConfigSearch,
    Lengths,
    Restatement,
    pretrained_parts,
)
from torchsparse_opt.prune.units.groups import HOST, Size, UnitGroup
from torchsparse_opt.prune.units.resizing import Resizing, workable
from torchsparse_opt.prune.units.tracing import Dataflow

NO_CONFIG = (
    "its config cannot express this cut; pass reloadable=False to make it, and then reload with "
    "prune.load_compact"
)

Sizes = Mapping[UnitGroup, Size]


class CutPlan(NamedTuple):
    """A cut that works, with arbitrary units, and why it leaves each other group that was asked."""

    resizing: Resizing
    left: dict[UnitGroup, str]

    @property
    def sizes(self) -> Sizes:
        return {group: group.size_of(keep) for group, keep in self.resizing.selection.items()}


def size_at(group: UnitGroup, sparsity: float) -> Size:
    """The size nearest to this sparsity. Of equals, that which removes the most keys and values."""
    units, parents = group.size
    goal = units - round(sparsity * units) if units == parents else (1 - sparsity) * units
    return min(group.sizes, key=lambda size: (abs(size.units - goal), -size.units, size.parents))


def free_plan(model: nn.Module, flow: Dataflow, wanted: Sizes) -> CutPlan:
    """The sizes wanted, wherever the model's code can follow them."""
    return CutPlan(*workable(model, flow, _arbitrary(wanted)))


def reloadable_plan(
    model: nn.Module, flow: Dataflow, wanted: Sizes, optional: Collection[UnitGroup]
) -> CutPlan:
    """The nearest sizes that the config of each Hugging Face model in `model` can express.

    Args:
        optional: Groups that may shrink too, where a config ties them to those that are wanted.
    """
    searches = [ConfigSearch(part, prefix) for prefix, part in pretrained_parts(model).items()]
    outside = {g: size for g, size in wanted.items() if not _holders(g, searches)}
    without_heads = {g: size for g, size in wanted.items() if g.kind != "heads"} | outside
    # A field may mean more than a width, as a number of heads often does; only a trial shows it.
    for asked in (wanted, without_heads, outside):
        sizes, configs = dict(outside), {}
        for search in searches:
            own = {g: size for g, size in asked.items() if _holders(g, searches) == [search]}
            others = [g for g in optional if _holders(g, searches) == [search]]
            configs[search.prefix], found = _nearest(search, own, others)
            sizes |= found
        resizing, left = workable(model, flow, _arbitrary(sizes), configs)
        holders = {x.prefix for group in resizing.selection for x in _holders(group, searches)}
        if holders <= resizing.configs.keys():
            break
    return CutPlan(
        resizing, {g: left.get(g, NO_CONFIG) for g in wanted if g not in resizing.selection}
    )


def _holders(group: UnitGroup, searches: list[ConfigSearch]) -> list[ConfigSearch]:
    return [x for x in searches if any(axis.key in x.actual for axis in group.axes)]


def _nearest(
    search: ConfigSearch, wanted: Sizes, optional: list[UnitGroup]
) -> tuple[Restatement, Sizes]:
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


def _arbitrary(sizes: Sizes) -> dict[UnitGroup, Tensor]:
    """Units that are scattered, and lean to one end, so that a trial moves every position."""
    generator = torch.Generator(HOST).manual_seed(0)
    selection = {}
    for group, size in sizes.items():
        trend = torch.linspace(0, 1, group.size.units, device=HOST)
        noise = torch.rand(len(trend), generator=generator, device=HOST)
        selection[group] = group.best(trend + noise, size)
    return selection
