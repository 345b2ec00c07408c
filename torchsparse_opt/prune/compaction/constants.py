"""Merging the constant channels that a convolution cannot take into its bias.

Under zero padding, a constant channel adds less at the borders than inside, and so it does in a
transposed convolution. But what it adds is linear in its value and its kernel, so one such channel
can do the work of all: its kernel becomes the sum of theirs, weighted by their values.
"""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.units.following import TracedPass, receive
from torchsparse_opt.prune.units.groups import input_axis
from torchsparse_opt.prune.units.labels import Labels, everywhere
from torchsparse_opt.prune.units.runs import Run
from torchsparse_opt.prune.units.surgery import put, spreads_constants
from torchsparse_opt.prune.units.tracing import Dataflow

Constants = dict[Layer, Tensor]
"""For some layers, the value of each input channel that is constant; elsewhere NaN."""


def merge_constants(model: nn.Module, flow: Dataflow) -> Constants:
    """Leave each such reader with one constant channel at most. `model` keeps its function."""
    grouped: dict[Layer, Tensor] = {}  # the inputs of each reader that could go
    for group in flow.groups:
        if any(empty_rows(writer).any() for writer in group.writers):
            for reader in (x for x in group.readers if spreads_constants(x.module)):
                grouped[reader] = (group.axes[input_axis(reader)] >= 0) | grouped.get(reader, False)
    constants: Constants = {}
    plain = [layer for layer in flow.layers if layer.module_name not in flow.frozen]
    for run in flow.runs if grouped else ():
        _ConstantInputs(model, plain, run, constants)
    for reader, inputs in grouped.items():
        if reader.key not in flow.patterns:  # a sum of kernels would break an N:M pattern
            values = constants[reader]
            _merge(reader, values.where(values.isfinite() & inputs.to(values.device), 0))
    return constants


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


class _ConstantInputs(TracedPass):
    """A pass that notes each layer's constant inputs, whether or not its bias could take them."""

    def __init__(
        self, model: nn.Module, layers: Iterable[Layer], run: Run, constants: Constants
    ) -> None:
        self._constants = constants
        super().__init__(model, layers, Labels(), run)

    def _label(self, layer: Layer, x: Tensor) -> Tensor:
        if spreads_constants(layer.module):
            dim = x.ndim - layer.weight.ndim + 1
            rows = x.movedim(dim, -1).flatten(0, -2)
            channel = rows.new_empty([size if i == dim else 1 for i, size in enumerate(x.shape)])
            constant = everywhere(self._mode.labels_of(x) < 0, channel).flatten().to(x.device)
            constant = constant & torch.stack(rows.aminmax(dim=0)).isclose(rows[0]).all(0)
            receive(self._constants, layer, rows[0].where(constant, torch.nan))
        return super()._label(layer, x)
