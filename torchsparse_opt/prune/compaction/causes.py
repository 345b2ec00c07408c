"""Why outputs that have no weights stay in a compacted model."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.report import label
from torchsparse_opt.prune.units.groups import HOST, Selection, UnitGroup, output_axis
from torchsparse_opt.prune.units.tracing import Dataflow

from .constants import empty_rows
from .dead_units import needed_by


def causes(flow: Dataflow, selection: Selection) -> dict[str, str]:
    """For each layer with empty outputs, by name, why it keeps any. Call it before the cut."""
    found = defaultdict[str, list[str]](list)
    for group, keep in selection.items():
        layers = [layer for layer in flow.received if output_axis(layer) in group.axes]
        for layer in layers:
            left = keep & _owners(group, layer, empty=True)
            for units, cause in _candidates(group, layer, layers, flow):
                if not left.any():
                    break
                if (left & units).any():
                    found[layer.name].append(cause)
                left &= ~units
    empty = (x for x in flow.layers if x.tensor is not None and empty_rows(x).any())
    return {x.name: "; ".join(dict.fromkeys(found[x.name])) or flow.obstacle(x) for x in empty}


def _candidates(
    group: UnitGroup, layer: Layer, writers: list[Layer], flow: Dataflow
) -> Iterator[tuple[Tensor, str]]:
    """Masks of units, each with the cause that keeps those which no earlier mask holds."""
    needs = {reader: needed_by(reader, group, flow.received[reader]) for reader in group.readers}
    spare = ~torch.stack([*needs.values()]).any(0)
    if group.alignment:
        yield spare, "a kernel needs this width"
    else:
        yield spare, "a layer keeps one unit at least, and heads stay evenly grouped"
    for reader in (x for x in needs if x in flow.constants):
        why = "is transposed" if reader.transposed else "pads with zeros"
        yield (
            needs[reader] & ~needed_by(reader, group, flow.constants[reader]),
            f"they cannot be folded into the bias of {label(reader.name)}, which {why}",
        )
    yield _owners(group, layer, empty=False), "they go only with other outputs, which have weights"
    for other in writers:
        yield _owners(group, other, empty=False), f"{label(other.name)} writes the same units"
    for reader, units in needs.items():
        yield units, f"they vary by the time they reach {label(reader.name)}, as after padding"


def _owners(group: UnitGroup, layer: Layer, empty: bool) -> Tensor:
    """The mask of the units to which any of a layer's empty outputs belongs, or any other."""
    rows, owner = empty_rows(layer).to(HOST) == empty, group.axes[output_axis(layer)]
    if layer.groups > 1:
        owner = owner.view(layer.groups, -1)[:, 0].repeat_interleave(len(rows) // layer.groups)
    owners, units = owner.repeat(layer.matrices)[rows], len(group.parent)
    own = torch.isin(torch.arange(units, device=HOST), owners)
    return own | torch.isin(units + group.parent, owners)
