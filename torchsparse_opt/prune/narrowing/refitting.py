"""Choosing the units of each group, and refitting the layers in the order in which they run."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.models import Layer
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.fitting import rounded, working_dtype
from torchsparse_opt.prune.layerwise.reconstruction import Reconstruction
from torchsparse_opt.prune.units.groups import HOST, Axis, Size, UnitGroup, input_axis, output_axis
from torchsparse_opt.runtime.modes import wide

from .elimination import Regression, eliminate


class Fitted(NamedTuple):
    """One refitted layer, on the calibration rows."""

    error: float  #: squared, as a share of the output's in the dense model
    rows: int
    inputs: int


class Refit:
    """One pass through a model. New parameters gather in `values`, by id, and not in the model.

    A unit is removed by zeroing the columns that read it, so the model keeps its shapes.
    """

    def __init__(self, capture: Capture, sizes: Mapping[UnitGroup, Size], damping: float) -> None:
        self.capture, self.sizes, self.damping = capture, sizes, damping
        self.selection: dict[UnitGroup, Tensor] = {}
        self.values: dict[int, Tensor] = {}
        self.fitted: dict[Layer, Fitted] = {}

    def run(self, layers: Sequence[Layer]) -> Iterator[None]:
        """Fit these layers, which include all the readers, yielding after each."""
        self._select_shared()
        for layer, error, rows in self._errors(layers):
            for group in self._undecided(layer):
                self._select(group, {layer: error})
            with full_precision(error.weight.device):
                self._fit(layer, error, rows)
            yield

    def _select_shared(self) -> None:
        """Decide the groups that several layers read, on the dense model, before any is fitted."""
        shared = [group for group in self.sizes if len(group.readers) > 1]
        waiting: dict[Layer, Reconstruction] = {}
        for layer, error, _ in self._errors([x for group in shared for x in group.readers]):
            waiting[layer] = error
            for group in self._undecided(layer):
                if len(group.readers) > 1 and waiting.keys() >= set(group.readers):
                    self._select(group, waiting)
            needed = {x for group in shared if group not in self.selection for x in group.readers}
            waiting = {x: error for x, error in waiting.items() if x in needed}
        self.capture.rewind()

    def _undecided(self, reader: Layer) -> list[UnitGroup]:
        return [g for g in self.sizes if reader in g.readers and g not in self.selection]

    def _errors(self, layers: Sequence[Layer]) -> Iterator[tuple[Layer, Reconstruction, int]]:
        """Each layer's output error, given the layers fitted so far, and its number of rows."""
        for stage in self.capture.stages(layers):
            weights = [x.oriented(x.weight).flatten(1).to(working_dtype(x)) for x in stage]
            moments = self.capture.moments(stage, torch.cat(weights)[None], self.values)
            if not moments.count:
                raise ValueError(f"no row of the batches but padding reaches {stage[0].name!r}")
            start = 0
            for layer, weight in zip(stage, weights, strict=True):
                outputs = slice(start, start := start + len(weight))
                free = (
                    layer.bias is not None and id(layer.bias) not in self.capture.trace.other_uses
                )
                with full_precision(weight.device):
                    error = Reconstruction(moments, outputs, free)
                yield layer, error, moments.count

    def _select(self, group: UnitGroup, errors: Mapping[Layer, Reconstruction]) -> None:
        readers = []
        for layer in group.readers:
            live = self._live_columns(layer)
            factor, b, _ = self._normal_equations(layer, errors[layer], live)
            b = b[self._live_rows(layer).to(b.device)]
            # Each reader's error counts as a share of its output.
            b = b / torch.linalg.solve_triangular(factor, b.T, upper=False).norm().clamp(min=1e-30)
            owner = _by_column(layer, group.axes[input_axis(layer)])[live]
            columns = owner.argsort(stable=True)[int((owner < 0).sum()) :]
            readers.append(Regression(factor, b, columns.view(group.size.units, -1).to(b.device)))
        self.selection[group] = eliminate(group, self.sizes[group], readers)

    def _fit(self, layer: Layer, error: Reconstruction, rows: int) -> None:
        live = self._live_columns(layer)
        factor, b, scale = self._normal_equations(layer, error, live)
        weight = torch.zeros_like(error.weight)
        weight[0, :, live.to(b.device)] = (torch.cholesky_solve(b.T, factor).T / scale).to(weight)
        stored = rounded(layer, weight.view(layer.oriented(layer.weight).shape))
        self.values[id(layer.weight)] = layer.oriented(stored).contiguous()
        weight = stored.to(weight).view(weight.shape)
        if error.free_bias and layer.bias is not None:
            self.values[id(layer.bias)] = rounded(layer, layer.bias + error.shift(weight).flatten())
        self.fitted[layer] = Fitted(error.errors(weight, layer.bias)[1], rows, int(live.sum()))

    def _normal_equations(
        self, layer: Layer, error: Reconstruction, live: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The Cholesky factor of H and b, on standardised `live` columns, and their scales."""
        with full_precision(error.weight.device):
            objective = error.objective(error.weight.shape, self.damping)
        assert objective.scale is not None
        index = live.nonzero()[:, 0].to(objective.device)
        H = objective.H[0][index[:, None], index].to(wide(objective.device))
        factor, failed = torch.linalg.cholesky_ex(H)
        if failed:
            raise ValueError(
                f"the inputs of layer {layer.name!r} are too nearly collinear for "
                f"damping={self.damping}: raise it"
            )
        return factor, objective.b[:, index], objective.scale[index]

    def _live_columns(self, layer: Layer) -> Tensor:
        return _by_column(layer, self._live(layer, input_axis(layer)))

    def _live_rows(self, layer: Layer) -> Tensor:
        return self._live(layer, output_axis(layer))

    def _live(self, layer: Layer, axis: Axis) -> Tensor:
        live = torch.ones(layer.weight.shape[axis.dim], dtype=torch.bool, device=HOST)
        for group, keep in self.selection.items():
            if axis in group.axes:
                live &= group.kept(axis, keep)
        return live


def _by_column(layer: Layer, by_input: Tensor) -> Tensor:
    """From one entry for each input channel to one for each entry of its kernel."""
    return by_input.repeat_interleave(layer.weight.shape[2:].numel())
