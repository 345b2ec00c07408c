"""The least-squares problems of layers that lose inputs."""

from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.prune.calibration.capture import Capture, is_reached
from torchsparse_opt.prune.fitting import rounded
from torchsparse_opt.prune.layerwise.reconstruction import Reconstruction, as_shares
from torchsparse_opt.prune.units.groups import HOST, Axis, UnitGroup, input_axis, output_axis

from .elimination import Regression
from .equations import NormalEquations

Errors = Sequence[Reconstruction]
"""A layer's output error; for a stack of experts, that of each."""

Values = dict[int, Tensor]
"""What stands in for some of a model's parameters, by their ids."""


class RefitStats(NamedTuple):
    """The error and the size of one layer's refit, on the calibration rows."""

    error: float  #: squared, relative to the layer's output in the dense model
    rows: int
    inputs: int


def errors_by_layer(
    capture: Capture, layers: Sequence[Layer], values: Values, without: Container[int] = ()
) -> Iterator[tuple[Layer, Errors]]:
    """Each layer's reconstruction error, lazily, so that it reflects any updates of `values`.

    Args:
        without: The indices of batches to leave out.
    """
    for stage in capture.stages(layers):
        found = capture.parts(stage, values, without=without)
        if not is_reached(found[stage[0]]):
            if not without:
                raise ValueError(f"no row of the batches but padding reaches {stage[0].name!r}")
            yield from errors_by_layer(capture, stage, values)
            continue
        for layer, parts in found.items():
            free = layer.bias is not None and layer.kind is not Kind.EXPERTS
            free &= id(layer.bias) not in capture.trace.other_uses
            with full_precision(layer.weight.device):
                errors = [Reconstruction(*part, free) for part in parts]
            yield layer, errors


def errors_by_group(
    capture: Capture,
    readers: Mapping[UnitGroup, Sequence[Layer]],
    values: Values,
    without: Container[int] = (),
) -> Iterator[tuple[UnitGroup, dict[Layer, Errors]]]:
    """Each group with the errors of its readers, in one pass that leaves the capture rewound."""
    pending, waiting = dict(readers), dict[Layer, Errors]()
    layers = [layer for each in readers.values() for layer in each]
    for layer, errors in errors_by_layer(capture, layers, values, without):
        waiting[layer] = errors
        for group in [g for g, each in pending.items() if waiting.keys() >= set(each)]:
            yield group, {reader: waiting[reader] for reader in pending.pop(group)}
        needed = {reader for each in pending.values() for reader in each}
        waiting = {x: errors for x, errors in waiting.items() if x in needed}
    capture.rewind()


class Readers:
    """Ridge regressions of layers on the units that stay.

    A unit is removed by zeroing the columns that read it, so the model keeps its shapes.

    Args:
        kept: For each group that is decided, the masks (experts or 1, units) of the kept units.
    """

    def __init__(self, kept: dict[UnitGroup, Tensor], damping: float) -> None:
        self.kept, self.damping = kept, damping

    def regressions(
        self, group: UnitGroup, errors: Mapping[Layer, Errors]
    ) -> Iterator[list[Regression]]:
        """The regressions of an undecided group's readers; for a stack of experts, a list each."""
        for each in zip(*errors.values(), strict=True):
            yield [self._regression(group, *x) for x in zip(errors, each, strict=True)]

    def fit(self, layer: Layer, errors: Errors, values: Values) -> RefitStats:
        """Put the layer's best weight and bias in `values`.

        A layer that keeps all its inputs also keeps its weights, unless the fit is better by
        generalised cross-validation (Craven and Wahba 1979): a refit on few rows overfits.
        """
        weights, sums, new = [], [], Values()
        for expert, error in enumerate(errors):
            live = _by_column(layer, self._live(layer, input_axis(layer), expert))
            with full_precision(layer.weight.device):
                equations = NormalEquations(layer, error, live, self.damping)
                weights.append(rounded(layer, equations.solve()))
                weight, bias = weights[-1].to(error.weight), layer.bias
                bias = bias[expert] if bias is not None and len(errors) > 1 else bias
                sums.append(error.error_sums(weight, bias) * error.moments.count)
                if error.free_bias and bias is not None:
                    new[id(bias)] = rounded(layer, bias + error.shift(weight).flatten())
        whole = torch.cat(weights).view(layer.shape)
        new[id(layer.weight)] = layer.layout.stored(whole, layer.weight.shape).contiguous()
        rows = min(error.moments.count for error in errors)
        (before, after), inputs = as_shares(torch.stack(sums).sum(0)), int(live.sum())
        if live.all() and after >= before * max(0, 1 - inputs / max(1, rows)) ** 2:
            return RefitStats(before, rows, inputs)
        values |= new
        return RefitStats(after, rows, inputs)

    def _regression(self, group: UnitGroup, layer: Layer, error: Reconstruction) -> Regression:
        live = _by_column(layer, self._live(layer, input_axis(layer)))
        # A sparse row can seldom replace a unit by another, which more damping accounts for.
        density = max(1, int(error.weight.count_nonzero())) / error.weight.numel()
        equations = NormalEquations(layer, error, live, self.damping / density**2)
        factor, b = equations.factor, equations.b
        b = b[self._live(layer, output_axis(layer)).to(b.device)]
        # Each reader's error counts as a share of its output.
        b = b / torch.linalg.solve_triangular(factor, b.T, upper=False).norm().clamp(min=1e-30)
        owner = _by_column(layer, group.axes[input_axis(layer)])[live]
        columns = owner.argsort(stable=True)[int((owner < 0).sum()) :]
        return Regression(factor, b, columns.view(group.size.units, -1).to(b.device))

    def _live(self, layer: Layer, axis: Axis, expert: int = 0) -> Tensor:
        live = torch.ones(layer.weight.shape[axis.dim], dtype=torch.bool, device=HOST)
        for group, kept in self.kept.items():
            if axis in group.axes:
                live &= group.kept(axis, kept[expert])
        return live


def _by_column(layer: Layer, by_input: Tensor) -> Tensor:
    """Repeat each input channel's entry for every position of its kernel."""
    return by_input.repeat_interleave(layer.shape[2:].numel())
