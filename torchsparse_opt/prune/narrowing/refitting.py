"""Choosing the units of each group, and refitting the layers in the order in which they run."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.units.groups import HOST, Size, UnitGroup, input_axis

from .elimination import eliminate
from .readers import Errors, Readers, RefitStats, Values, errors_by_group, errors_by_layer


class Refit:
    """One refitting pass through a model. New parameters go in `values`, by id, not in the model.

    Args:
        evaluated: The layers that run in eval mode, and so have rows to be fitted on.
        values: The parameter overrides to start from.
    """

    def __init__(
        self,
        capture: Capture,
        sizes: Mapping[UnitGroup, Size],
        evaluated: Collection[Layer],
        values: Values,
        damping: float,
    ) -> None:
        self.capture, self.sizes, self.values = capture, sizes, dict(values)
        self.fitted: dict[Layer, RefitStats] = {}
        self._readers = {g: [x for x in g.readers if x in evaluated] for g in sizes}
        self._kept: dict[UnitGroup, Tensor] = {}  # (experts or 1, units)
        self._problems = Readers(self._kept, damping)

    @property
    def selection(self) -> dict[UnitGroup, Tensor]:
        return {group: keep[0] for group, keep in self._kept.items()}

    def run(self, layers: Sequence[Layer]) -> Iterator[None]:
        """Fit these layers, which include all the readers that have rows, yielding after each."""
        for group in (group for group, readers in self._readers.items() if not readers):
            self._kept[group] = group.best(_magnitudes(group), self.sizes[group])[None]
        # The groups that several layers read are decided before any layer is fitted.
        shared = {group: readers for group, readers in self._readers.items() if len(readers) > 1}
        for group, of_each in errors_by_group(self.capture, shared, self.values):
            self._select(group, of_each)
        for layer, errors in errors_by_layer(self.capture, layers, self.values):
            for group in [g for g in self.sizes if layer in g.readers and g not in self._kept]:
                self._select(group, {layer: errors})
            self.fitted[layer] = self._problems.fit(layer, errors, self.values)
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

    def _select(self, group: UnitGroup, errors: Mapping[Layer, Errors]) -> None:
        every = self._problems.regressions(group, errors)
        self._kept[group] = torch.stack([eliminate(group, self.sizes[group], x) for x in every])


def _magnitudes(group: UnitGroup) -> Tensor:
    """The sum of the squared weights that read each unit."""
    totals = torch.zeros(group.size.units + 1, device=HOST)
    for reader in group.readers:
        squares = reader.oriented(reader.weight).float().square().transpose(0, 1).flatten(1)
        totals.index_add_(0, group.axes[input_axis(reader)] + 1, squares.sum(1).to(totals))
    return totals[1:]
