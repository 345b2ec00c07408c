"""Finding the units that nothing reads, or whose value is constant."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.units.groups import (
    HOST,
    Selection,
    Size,
    UnitGroup,
    bias_axis,
    input_axis,
    output_axis,
)
from torchsparse_opt.prune.units.surgery import add_to_bias, zero_slices

from .dataflow import pads_with_zeros

Constants = Mapping[Layer, Tensor]
"""What each reader gets at each of its inputs, with NaN where that depends on the data."""


def live_units(groups: Mapping[UnitGroup, Callable[[], Constants]]) -> Selection:
    """The units that must stay. The others are disconnected, which keeps the model's function.

    What a constant unit adds to a reader's output moves into that reader's bias.
    """
    selection = {group: torch.ones_like(group.parent, dtype=torch.bool) for group in groups}
    changed = True
    while changed:  # disconnecting a unit can leave others dead
        changed = False
        for group, constants in groups.items():
            received = constants()
            keep = _regular(group, _needed(group, received))
            if keep.sum() < selection[group].sum():
                _disconnect(group, keep, received)
                selection[group], changed = keep, True
    return {_with_biases(group): keep for group, keep in selection.items()}


def _with_biases(group: UnitGroup) -> UnitGroup:
    """The group with any bias that a writer has gained as the reader of another group."""
    biased = (writer for writer in group.writers if writer.bias is not None)
    axes = {bias_axis(writer): group.axes[output_axis(writer)] for writer in biased}
    return replace(group, axes={**group.axes, **axes})


def _needed(group: UnitGroup, received: Constants) -> Tensor:
    needed = torch.zeros_like(group.parent, dtype=torch.bool)
    for reader, constants in received.items():
        used = reader.oriented(reader.weight).transpose(0, 1).flatten(1).any(1)
        foldable = constants == 0 if pads_with_zeros(reader.module) else constants.isfinite()
        owner = group.axes[input_axis(reader)]
        needed[owner[(used & ~foldable).to(HOST) & (owner >= 0)]] = True
    return needed


def _regular(group: UnitGroup, needed: Tensor) -> Tensor:
    """The fewest units that include those needed, at least one, and equally many of each parent."""
    children = torch.bincount(group.parent[needed], minlength=1)
    parents, each = max(1, int(children.count_nonzero())), max(1, int(children.max()))
    return group.best(needed.float(), Size(parents * each, parents))


def _disconnect(group: UnitGroup, keep: Tensor, received: Constants) -> None:
    for reader, constants in received.items():
        gone = ~group.kept(input_axis(reader), keep)
        folded = constants.where(gone.to(constants.device) & constants.isfinite(), 0)
        weight = reader.oriented(reader.weight)
        add_to_bias(reader, weight.reshape(*weight.shape[:2], -1).sum(2) @ folded)
        zero_slices(reader.module, input_axis(reader).dim, gone)
    for writer in group.writers:
        zero_slices(writer.module, output_axis(writer).dim, ~group.kept(output_axis(writer), keep))
