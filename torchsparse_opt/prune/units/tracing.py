"""A model's groups of units, from the dataflow of one forward pass."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Kind, Layer, find_layers
from torchsparse_opt.prune.calibration.batches import CalibrationBatch, Caller
from torchsparse_opt.prune.calibration.calls import LayerCallMode, evaluating, intercepted

from .groups import HOST, Axis, UnitGroup, bias_axis, input_axis, output_axis
from .labels import FIXED, Labels
from .propagation import Propagation
from .surgery import frozen_modules

MIXED = "an operation such as a norm or a position bias ties them all together"
RETURNED = "they reach the model's output"


class Dataflow:
    """Which positions of a model's tensors make up one unit, for calls that run as this one does.

    Every output of a layer gets a label, which follows it through the forward pass. Outputs that
    an operation combines become one unit. So the gate and up projections of an MLP pair off into
    neurons, and the products of attention gather the rows of its projections into heads, whatever
    the modules are called.

    Attributes:
        groups: In the order in which they are first read.
        outputs: The tensors that the model returned.
        layers: All of the model's.
        called: The plain ones, in the order in which they first ran.
    """

    def __init__(self, model: nn.Module, batch: CalibrationBatch) -> None:
        self.frozen = frozen_modules(model)
        self.called: dict[Layer, None] = {}
        self.layers = find_layers(model)
        self._labels = Labels()
        self._mode = Propagation(self._labels, _unshared_keys(model))
        self._received: dict[Layer, Tensor] = {}
        plain = (layer for layer in self.layers if _module_name(layer) not in self.frozen)
        handlers = {layer.module: partial(self._call, layer) for layer in plain}
        with intercepted(handlers):
            self.outputs = outputs_of(model, batch, self._mode)
        for x in self.outputs:
            self._labels.fix(self._mode.labels_of(x), RETURNED)
        for axis, labels in self._labels.axes.items():
            if axis.key in self._mode.read_whole:
                self._labels.fix(labels, f"the model also computes with {axis.key} as a whole")
        self._unit, self._parent = self._labels.resolve()
        self._unseen: dict[Layer, str] = {}
        self.groups = [group for group in self._groups() if self._all_readers_ran(group)]

    def parents(self, axis: Axis) -> Tensor | None:
        """A number for each position of an axis, which is the same for those that go together."""
        return self._parent[self._labels.axes[axis]] if axis in self._labels.axes else None

    def is_final(self, layer: Layer) -> bool:
        """Whether the model returns this layer's outputs, and no layer reads them."""
        own = self.parents(output_axis(layer))
        if own is None or self.obstacle(layer) != RETURNED:
            return False
        read = (self.parents(input_axis(other)) for other in self.called)
        return not any(each is not None and torch.isin(own, each).any() for each in read)

    def constants(self, group: UnitGroup) -> dict[Layer, Tensor]:
        """What each reader gets at each input if that is the same for all data; elsewhere NaN."""
        varies = torch.zeros(2 * len(group.parent) + 1, dtype=torch.bool, device=HOST)
        for writer in group.writers:
            rows = writer.oriented(writer.weight).flatten(1).any(1).to(HOST)
            varies[group.axes[output_axis(writer)][rows]] = True
        marked, found = self._marked(self._labels.varying), {}
        for reader in group.readers:
            axis, values = input_axis(reader), self._received[reader]
            unknown = varies[group.axes[axis]] | marked[self._parent[self._labels.axes[axis]]]
            found[reader] = values.masked_fill(unknown.to(values.device), torch.nan)
        return found

    def obstacle(self, layer: Layer) -> str:
        """Why a layer's outputs are in no group."""
        if reason := self.frozen.get(_module_name(layer)) or self._unseen.get(layer):
            return reason
        if (own := self.parents(output_axis(layer))) is None:
            return "it does not run on the batch"
        if len(own) > 1 and (own == own[0]).all() and own[0] != FIXED:
            return MIXED
        for labels, reason in self._labels.fixed:
            if torch.isin(self._parent[labels], own[own != FIXED]).any():
                return reason
        return "they are combined with values that no layer writes, such as the model's input"

    def _call(self, layer: Layer, forward: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Any:
        self._mode.paused = True
        try:
            output = forward(*args, **kwargs)
            if output.numel():
                self._mode.carried[output] = self._label(layer, *args, *kwargs.values())
            return output
        finally:
            self._mode.paused = False

    def _label(self, layer: Layer, x: Tensor) -> Tensor:
        """Note what a layer reads, and return the labels of what it writes."""
        self.called[layer] = None
        labels, (outputs, inputs, *kernel) = self._labels, layer.oriented(layer.weight).shape
        shape = (*(1,) * (x.ndim - len(kernel) - 1), -1, *(1,) * len(kernel))
        written = labels.of(output_axis(layer), outputs)
        if layer.bias is not None:
            labels.merge(written, labels.of(bias_axis(layer), outputs))
        if (groups := getattr(layer.module, "groups", 1)) > 1:
            first = labels.merge_along(written.view(groups, -1), [1])
            labels.merge(first.repeat_interleave(inputs).view(shape), self._mode.labels_of(x))
            labels.varying.append(written)
        else:
            labels.merge(labels.of(input_axis(layer), inputs).view(shape), self._mode.labels_of(x))
            self._receive(layer, x.movedim(-1 - len(kernel), -1).reshape(-1, inputs))
        return written.view(shape)

    def _receive(self, layer: Layer, rows: Tensor) -> None:
        value = self._received.get(layer, rows[0])
        same = torch.stack(rows.aminmax(dim=0)).isclose(value).all(0)
        self._received[layer] = value.masked_fill(~same, torch.nan)

    def _marked(self, labels: list[Tensor]) -> Tensor:
        """For each parent, whether it holds any of these labels."""
        marked = torch.zeros_like(self._parent, dtype=torch.bool)
        if labels:
            marked[self._parent[torch.cat([each.flatten() for each in labels])]] = True
        return marked

    def _groups(self) -> Iterator[UnitGroup]:
        """Gather the parents that have equally many positions on the same axes."""
        generator = torch.Generator(HOST).manual_seed(0)
        signature = torch.zeros_like(self._parent)
        for labels in self._labels.axes.values():
            key = torch.randint(1, 2**40, (1,), generator=generator, device=HOST)
            signature.index_add_(0, self._parent[labels], key.expand(len(labels)))
        signature[self._marked([labels for labels, _ in self._labels.fixed])] = signature[FIXED] = 0
        members: dict[int, dict[Axis, Tensor]] = defaultdict(dict)
        for axis, labels in self._labels.axes.items():
            signatures = signature[self._parent[labels]]
            for each in signatures[signatures != 0].unique().tolist():
                members[each][axis] = signatures == each
        kinds = {"heads": self._labels.attending, "residual": self._labels.summed}
        marks = {kind: self._marked(labels) for kind, labels in kinds.items()}
        found = filter(None, (self._group(inside, marks) for inside in members.values()))
        order = {layer: time for time, layer in enumerate(self.called)}
        yield from sorted(found, key=lambda group: order[group.readers[0]])

    def _group(self, inside: Mapping[Axis, Tensor], marks: Mapping[str, Tensor]) -> Any:
        """The group of the positions `inside`; None unless it has several units that are read."""
        dense = [layer for layer in self.called if getattr(layer.module, "groups", 1) == 1]
        writers = tuple(layer for layer in dense if output_axis(layer) in inside)
        readers = tuple(layer for layer in dense if input_axis(layer) in inside)
        if not writers or not readers:
            return None
        read = torch.cat([self._labels.axes[a][inside[a]] for a in map(input_axis, readers)])
        units = self._unit[read].unique()
        parents, parent, children = self._parent[units].unique(True, True, True)
        if len(units) == 1 or children.min() < children.max():
            return None
        axes = {}
        for axis, mask in inside.items():
            labels = self._labels.axes[axis]
            unit = torch.searchsorted(units, self._unit[labels])
            shared = len(units) + torch.searchsorted(parents, self._parent[labels])
            axes[axis] = unit.where(torch.isin(self._unit[labels], units), shared).where(mask, -1)
        plain = "channels" if writers[0].kind is Kind.CONVOLUTION else "neurons"
        kind = next((kind for kind, marked in marks.items() if marked[parents[0]]), plain)
        return UnitGroup(kind, parent, axes, writers, readers)

    def _all_readers_ran(self, group: UnitGroup) -> bool:
        """False if a layer beside the group's own did not run, and has the width to read it."""
        widths = {len(group.axes[input_axis(reader)]) for reader in group.readers}
        for layer in self.layers:
            idle = layer not in self.called and _module_name(layer) not in self.frozen
            beside = idle and layer.name.startswith(f"{group.scope}.".lstrip("."))
            if beside and layer.oriented(layer.weight).shape[1] in widths:
                reason = f"{layer.name} does not run on the batch, and may read them on another"
                self._unseen |= dict.fromkeys(group.writers, reason)
                return False
        return True


def outputs_of(model: nn.Module, batch: CalibrationBatch, mode: Any = None) -> list[Tensor]:
    """The tensors that the model returns in eval mode, under a dispatch mode if one is given."""
    # A function mode keeps torch's transformer layers off their fused path, which hides the layers.
    with evaluating(model), LayerCallMode(lambda call: None), mode or nullcontext():
        output = Caller(model)(batch)
    return list(_tensors_in(output))


def _tensors_in(output: Any, depth: int = 8) -> Iterator[Tensor]:
    """The tensors in a model's output. A Hugging Face `Cache` is the model's own state."""
    if isinstance(output, Tensor):
        yield output
    elif depth and not any(kind.__name__ == "Cache" for kind in type(output).__mro__):
        if isinstance(output, Mapping):
            parts = list(output.values())
        elif isinstance(output, tuple | list):
            parts = list(output)
        else:
            names = chain(getattr(output, "__dict__", ()), getattr(output, "__slots__", ()))
            parts = [] if callable(output) else [getattr(output, name, None) for name in names]
        for part in parts:
            yield from _tensors_in(part, depth - 1)


def _module_name(layer: Layer) -> str:
    return layer.key.rpartition(".")[0]


def _unshared_keys(model: nn.Module) -> dict[int, str]:
    every = (model.named_parameters, model.named_buffers)
    named = [item for items in every for item in items(remove_duplicate=False)]
    holders = Counter(id(tensor) for _, tensor in named)
    return {id(tensor): key for key, tensor in named if holders[id(tensor)] == 1}
