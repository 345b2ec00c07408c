"""Finding the units that nothing reads, or whose value is constant."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.units.groups import (
    HOST,
    Selection,
    UnitGroup,
    bias_axis,
    input_axis,
    output_axis,
)
from torchsparse_opt.prune.units.surgery import add_to_bias, zero_slices
from torchsparse_opt.prune.units.tracing import Dataflow

from .latency import alignment


def live_units(model: nn.Module, flow: Dataflow, aligned: bool) -> Selection:
    """The units that must stay. The others are zeroed in `model`, which keeps its function.

    A constant unit's contribution to a reader's output is folded into that reader's bias.

    Args:
        aligned: Whether to keep some dead units, for widths that have fast kernels.
    """
    groups = [_aligned(group, flow) if aligned else group for group in flow.groups]
    selection = {group: torch.ones_like(group.parent, dtype=torch.bool) for group in groups}
    changed = True
    while changed:  # disconnecting a unit can leave those before it unread
        changed = False
        for group in reversed(groups):
            keep = _smallest_allowed_mask(group, _needed(group, flow), selection[group])
            if keep.sum() < selection[group].sum():
                _disconnect(model, group, keep, flow)
                selection[group], changed = keep, True
    return {_with_biases(group): keep for group, keep in selection.items()}


def _aligned(group: UnitGroup, flow: Dataflow) -> UnitGroup:
    """The group, without the sizes at which its layers would lose their fast kernels."""
    sides = {input_axis(x): x for x in group.readers} | {output_axis(x): x for x in group.writers}
    live = float(_needed(group, flow).float().mean())
    multiples = {
        axis: alignment(x.weight, len(group.axes[axis]), live) for axis, x in sides.items()
    }
    needed = {axis: multiple for axis, multiple in multiples.items() if multiple > 1}
    return replace(group, alignment={**needed, **group.alignment})


def _with_biases(group: UnitGroup) -> UnitGroup:
    """The group with any bias that a writer has gained as the reader of another group."""
    biased = (x for x in group.writers if x.bias is not None and x.bias.ndim == 1)
    axes = {bias_axis(writer): group.axes[output_axis(writer)] for writer in biased}
    return replace(group, axes={**group.axes, **axes})


def _needed(group: UnitGroup, flow: Dataflow) -> Tensor:
    each = [needed_by(reader, group, flow.received[reader]) for reader in group.readers]
    return torch.stack(each).any(0)


def needed_by(reader: Layer, group: UnitGroup, constants: Tensor) -> Tensor:
    """The units for which a reader has weights, except those with a value among `constants`."""
    needed = torch.zeros_like(group.parent, dtype=torch.bool)
    used = reader.oriented(reader.weight).transpose(0, 1).flatten(1).any(1)
    owner = group.axes[input_axis(reader)]
    needed[owner[(used & ~constants.isfinite()).to(HOST) & (owner >= 0)]] = True
    return needed


def _smallest_allowed_mask(group: UnitGroup, needed: Tensor, connected: Tensor) -> Tensor:
    """The mask of the smallest allowed size of the group that includes all the needed units."""
    children = torch.bincount(group.parent[needed], minlength=1)
    parents, each = int(children.count_nonzero()), int(children.max())
    enough = (x for x in group.sizes if x.parents >= parents and x.units >= each * x.parents)
    return group.best(len(needed) * needed.double() + connected, min(enough))


def _disconnect(model: nn.Module, group: UnitGroup, keep: Tensor, flow: Dataflow) -> None:
    for reader in group.readers:
        gone, constants = ~group.kept(input_axis(reader), keep), flow.received[reader]
        folded = constants.where(gone.to(constants.device) & constants.isfinite(), 0)
        weight = reader.oriented(reader.weight)
        add_to_bias(reader, weight.reshape(*weight.shape[:2], -1).sum(2) @ folded.to(weight.dtype))
        zero_slices(model, input_axis(reader), gone)
    for writer in group.writers:
        zero_slices(model, output_axis(writer), ~group.kept(output_axis(writer), keep))
