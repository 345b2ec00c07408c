"""Merging the constant channels that a convolution cannot take into its bias.

Under zero padding, a constant channel adds less at the borders than inside, and so it does in a
transposed convolution. But what it adds is linear in its value and its kernel, so one such channel
can do the work of all: its kernel becomes the sum of theirs, weighted by their values.
"""

import torch
from torch import Tensor

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.units.groups import input_axis
from torchsparse_opt.prune.units.surgery import put, spreads_constants
from torchsparse_opt.prune.units.tracing import Dataflow


def merge_constants(flow: Dataflow) -> None:
    """Leave each such reader with one constant channel at most. The model keeps its function."""
    grouped: dict[Layer, Tensor] = {}  # the inputs of each reader that could go
    for group in flow.groups:
        if any(empty_rows(writer).any() for writer in group.writers):
            for reader in (x for x in group.readers if spreads_constants(x.module)):
                grouped[reader] = (group.axes[input_axis(reader)] >= 0) | grouped.get(reader, False)
    for reader, inputs in grouped.items():
        if reader.key not in flow.patterns:  # a sum of kernels would break an N:M pattern
            values = flow.constants[reader]
            _merge(reader, values.where(values.isfinite() & inputs.to(values.device), 0))


def empty_rows(layer: Layer) -> Tensor:
    """Whether each output has no weights."""
    return ~layer.oriented(layer.weight).flatten(1).any(1)


def _merge(reader: Layer, values: Tensor) -> None:
    """Add the kernels of the inputs with these non-zero values to that of the largest."""
    dim = input_axis(reader).dim
    kernels = reader.weight.movedim(dim, 0)
    values = values * kernels.flatten(1).any(1)
    if values.count_nonzero() > 1:
        largest = int(values.abs().argmax())
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        shares = (values / values[largest]).view(-1, *[1] * (kernels.ndim - 1))
        merged = reader.weight.clone()
        merged.movedim(dim, 0).masked_fill_(shares != 0, 0)[largest] = (shares * kernels).sum(0)
        put(reader.module, "weight", merged)
