"""Choosing the units of each group, and refitting the layers in the order in which they run."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.fitting import rounded, working_dtype
from torchsparse_opt.prune.layerwise.reconstruction import Reconstruction, as_shares
from torchsparse_opt.prune.units.groups import HOST, Axis, Size, UnitGroup, input_axis, output_axis

from .elimination import Regression, eliminate
from .equations import NormalEquations


class Fitted(NamedTuple):
    """One refitted layer, on the calibration rows."""

    error: float  #: squared, as a share of the output's in the dense model
    rows: int
    inputs: int


Errors = Sequence[Reconstruction]
"""A layer's output error; for a stack of experts, that of each."""


class Refit:
    """One pass through a model. New parameters gather in `values`, by id, and not in the model.

    A unit is removed by zeroing the columns that read it, so the model keeps its shapes.

    Args:
        evaluated: The layers that run in eval mode, and so have rows to be fitted on.
    """

    def __init__(
        self,
        capture: Capture,
        sizes: Mapping[UnitGroup, Size],
        evaluated: Collection[Layer],
        damping: float,
    ) -> None:
        self.capture, self.sizes, self.damping = capture, sizes, damping
        self.values: dict[int, Tensor] = {}
        self.fitted: dict[Layer, Fitted] = {}
        self._readers = {g: [x for x in g.readers if x in evaluated] for g in sizes}
        self._kept: dict[UnitGroup, Tensor] = {}  # (experts or 1, units)

    @property
    def selection(self) -> dict[UnitGroup, Tensor]:
        return {group: keep[0] for group, keep in self._kept.items()}

    def run(self, layers: Sequence[Layer]) -> Iterator[None]:
        """Fit these layers, which include all the readers that have rows, yielding after each."""
        for group in (group for group, readers in self._readers.items() if not readers):
            self._kept[group] = group.best(_magnitudes(group), self.sizes[group])[None]
        self._select_shared()
        for layer, errors in self._errors(layers):
            for group in self._undecided(layer):
                self._select(group, {layer: errors})
            with full_precision(layer.weight.device):
                self._fit(layer, errors)
            yield

    def write_to(self, model: nn.Module) -> None:
        """Put the new values in a copy, with each expert's units in the `selection`'s places."""
        for parameter in model.parameters():
            if id(parameter) in self.values:
                parameter.data = self.values.pop(id(parameter))
        for group, kept in self._kept.items():
            for axis in group.axes if len(kept) > 1 else ():
                stack = model.get_parameter(axis.key)
                sources = torch.stack([group.kept(axis, keep).nonzero()[:, 0] for keep in kept])
                sources, moved = sources.to(stack.device), stack.data.clone()
                slices = moved.movedim(axis.dim, 1)
                experts = torch.arange(len(kept), device=stack.device)[:, None]
                slices[:, sources[0]] = slices[experts, sources]
                stack.data = moved

    def _select_shared(self) -> None:
        """Decide the groups that several layers read, on the dense model, before any is fitted."""
        shared = {group: readers for group, readers in self._readers.items() if len(readers) > 1}
        waiting: dict[Layer, Errors] = {}
        for layer, errors in self._errors([x for readers in shared.values() for x in readers]):
            waiting[layer] = errors
            for group in self._undecided(layer):
                if group in shared and waiting.keys() >= set(shared[group]):
                    self._select(group, waiting)
            needed = {x for group in shared if group not in self._kept for x in shared[group]}
            waiting = {x: errors for x, errors in waiting.items() if x in needed}
        self.capture.rewind()

    def _undecided(self, reader: Layer) -> list[UnitGroup]:
        return [g for g in self.sizes if reader in g.readers and g not in self._kept]

    def _errors(self, layers: Sequence[Layer]) -> Iterator[tuple[Layer, Errors]]:
        """Each layer's output error, given the layers fitted so far."""
        for stage in self.capture.stages(layers):
            weights = [x.oriented(x.weight).flatten(1).to(working_dtype(x)) for x in stage]
            heights = [len(weight) for weight in weights]
            if (first := stage[0]).kind is Kind.EXPERTS:
                stack = weights[0].unflatten(0, (len(first.weight), -1))
                every = self.capture.expert_moments(first, stack, self.values)
                heights = [stack.shape[1]]
            else:
                every = [self.capture.moments(stage, torch.cat(weights)[None], self.values)]
            if not any(moments.count for moments in every):
                raise ValueError(f"no row of the batches but padding reaches {first.name!r}")
            start = 0
            for layer, height in zip(stage, heights, strict=True):
                outputs = slice(start, start := start + height)
                free = layer.bias is not None and layer.kind is not Kind.EXPERTS
                free &= id(layer.bias) not in self.capture.trace.other_uses
                with full_precision(layer.weight.device):
                    errors = [Reconstruction(moments, outputs, free) for moments in every]
                yield layer, errors

    def _select(self, group: UnitGroup, errors: Mapping[Layer, Errors]) -> None:
        readers, kept = self._readers[group], []
        for each in zip(*map(errors.__getitem__, readers), strict=True):
            regressions = [self._regression(group, *x) for x in zip(readers, each, strict=True)]
            kept.append(eliminate(group, self.sizes[group], regressions))
        self._kept[group] = torch.stack(kept)

    def _regression(self, group: UnitGroup, layer: Layer, error: Reconstruction) -> Regression:
        live = _by_column(layer, self._live(layer, input_axis(layer)))
        # A sparse row can seldom make up for a unit with another, and more damping expects as much.
        density = max(1, int(error.weight.count_nonzero())) / error.weight.numel()
        equations = NormalEquations(layer, error, live, self.damping / density**2)
        factor, b = equations.factor, equations.b
        b = b[self._live(layer, output_axis(layer)).to(b.device)]
        # Each reader's error counts as a share of its output.
        b = b / torch.linalg.solve_triangular(factor, b.T, upper=False).norm().clamp(min=1e-30)
        owner = _by_column(layer, group.axes[input_axis(layer)])[live]
        columns = owner.argsort(stable=True)[int((owner < 0).sum()) :]
        return Regression(factor, b, columns.view(group.size.units, -1).to(b.device))

    def _fit(self, layer: Layer, errors: Errors) -> None:
        weights, sums = [], []
        for expert, error in enumerate(errors):
            live = _by_column(layer, self._live(layer, input_axis(layer), expert))
            weights.append(
                rounded(layer, NormalEquations(layer, error, live, self.damping).solve())
            )
            weight = weights[-1].to(error.weight)
            bias = layer.bias[expert] if layer.bias is not None and len(errors) > 1 else layer.bias
            sums.append(error.error_sums(weight, bias) * error.moments.count)
            if error.free_bias and bias is not None:
                self.values[id(bias)] = rounded(layer, bias + error.shift(weight).flatten())
        whole = torch.cat(weights).view(layer.layout.shape(layer.weight.shape))
        self.values[id(layer.weight)] = layer.layout.stored(whole, layer.weight.shape).contiguous()
        rows = min(error.moments.count for error in errors)
        self.fitted[layer] = Fitted(as_shares(torch.stack(sums).sum(0))[1], rows, int(live.sum()))

    def _live(self, layer: Layer, axis: Axis, expert: int = 0) -> Tensor:
        live = torch.ones(layer.weight.shape[axis.dim], dtype=torch.bool, device=HOST)
        for group, kept in self._kept.items():
            if axis in group.axes:
                live &= group.kept(axis, kept[expert])
        return live


def _magnitudes(group: UnitGroup) -> Tensor:
    """The sum of the squared weights that read each unit."""
    totals = torch.zeros(group.size.units + 1, device=HOST)
    for reader in group.readers:
        squares = reader.oriented(reader.weight).float().square().transpose(0, 1).flatten(1)
        totals.index_add_(0, group.axes[input_axis(reader)] + 1, squares.sum(1).to(totals))
    return totals[1:]


def _by_column(layer: Layer, by_input: Tensor) -> Tensor:
    """From one entry for each input channel to one for each entry of its kernel."""
    return by_input.repeat_interleave(layer.layout.shape(layer.weight.shape)[2:].numel())
