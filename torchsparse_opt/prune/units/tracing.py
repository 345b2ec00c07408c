"""A model's groups of units, from the dataflow of some forward passes."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Kind, Layer, find_layers

from .following import REACHES_OUTPUT, TracedPass, receive
from .groups import HOST, Axis, UnitGroup, input_axis, output_axis
from .labels import FIXED, Labels
from .runs import Run
from .semistructured import ALIGNMENT, nm_block_size
from .surgery import frozen_modules

ALL_TIED_REASON = "an operation such as a norm ties them all together"
_EXPERT_ALIGNMENT = 8  # `grouped_mm` takes rows of a multiple of 16 bytes


class Dataflow:
    """The positions of a model's tensors that make up each unit, found by tracing these runs.

    Every output of a layer gets a label, which follows it through the forward pass. Outputs that
    an operation combines become one unit. So the gate and up projections of an MLP pair off into
    neurons, and the products of attention gather the rows of its projections into heads, whatever
    the modules are called.

    Args:
        exhaustive: Whether the runs show all that the model's code can do. If not, a layer that
            did not run may still use the units beside it.
        patterns: The M of each weight that has an N:M pattern, by key; its inputs go by whole runs
            of M. By default they are read from the weights.
        multiple: A number of which every width that changes has to be a multiple.

    Attributes:
        groups: In the order in which they are first read.
        layers: All of the model's layers.
        received: As for a `TracedPass`, over all the runs. Its layers ran and can be cut.
        constants: As for a `TracedPass`, over all the runs.
        evaluated: The layers of `received` that ran in eval mode.
        typical: The first run, and those in eval mode that reach another layer.
    """

    def __init__(
        self,
        model: nn.Module,
        runs: Sequence[Run],
        exhaustive: bool = False,
        patterns: Mapping[str, int] | None = None,
        multiple: int | None = None,
    ) -> None:
        self._multiple = multiple
        self.runs, self.frozen, self.layers = runs, frozen_modules(model), find_layers(model)
        self.received: dict[Layer, Tensor] = {}
        self.constants: dict[Layer, Tensor] = {}
        self.evaluated: dict[Layer, None] = {}
        self.typical: list[Run] = []
        self._plain = [layer for layer in self.layers if layer.module_name not in self.frozen]
        self._labels, self._alignment = Labels(), dict[Axis, int]()
        for run in runs:
            followed = TracedPass(model, self._plain, self._labels, run)
            for layer, values in followed.received.items():
                receive(self.received, layer, values)
            for layer, values in followed.constants.items():
                receive(self.constants, layer, values)
            if not run.training and (not self.typical or followed.received.keys() - self.evaluated):
                self.typical.append(run)
                self.evaluated |= dict.fromkeys(followed.received)
        for axis in sorted(self._labels.whole & self._labels.axes.keys()):
            reason = f"the model also computes with {axis.key} as a whole"
            self._labels.fix(self._labels.axes[axis], reason)
        self._dense = [layer for layer in self.received if layer.groups == 1]
        if patterns is None:
            patterns = {x.key: m for x in self._dense if (m := nm_block_size(x.oriented(x.weight)))}
        self.patterns = patterns
        for layer in self._dense:
            self._suit_kernels(layer)
        self._unit, self._parent = self._labels.resolve()
        self._unseen: dict[Layer, str] = {}
        self.groups = [group for group in self._groups() if exhaustive or self._is_all_seen(group)]

    def parents(self, axis: Axis) -> Tensor | None:
        """A number for each position of an axis, which is the same for those that go together."""
        return self._parent[self._labels.axes[axis]] if axis in self._labels.axes else None

    def is_final(self, layer: Layer) -> bool:
        """Whether the model returns this layer's outputs, and no layer reads them."""
        own = self.parents(output_axis(layer))
        if own is None or self.obstacle(layer) != REACHES_OUTPUT:
            return False
        read = (self.parents(input_axis(x)) for x in self._dense)
        return not any(each is not None and torch.isin(own, each).any() for each in read)

    def obstacle(self, layer: Layer) -> str:
        """Why a layer's outputs are in no group."""
        if reason := self.frozen.get(layer.module_name) or self._unseen.get(layer):
            return reason
        if (own := self.parents(output_axis(layer))) is None:
            return "it does not run on any batch"
        if len(own) > 1 and (own == own[0]).all() and own[0] != FIXED:
            return ALL_TIED_REASON
        for labels, reason in self._labels.fixed:
            if torch.isin(self._parent[labels], own[own != FIXED]).any():
                return reason
        return "they are combined with values that no layer writes, such as the model's input"

    def _suit_kernels(self, layer: Layer) -> None:
        """Allow only cuts that keep a layer's N:M pattern, and sizes that its kernels accept."""
        multiple = _EXPERT_ALIGNMENT if layer.kind is Kind.EXPERTS else 1
        if length := self.patterns.get(layer.key):
            inputs = self._labels.axes[input_axis(layer)]
            self._labels.merge(inputs, inputs[::length].repeat_interleave(length)[: len(inputs)])
            multiple = ALIGNMENT
        for axis in input_axis(layer), output_axis(layer):
            if multiple > 1 and not layer.weight.shape[axis.dim] % multiple:
                self._alignment[axis] = multiple

    def _marked(self, labels: list[Tensor]) -> Tensor:
        """For each parent, whether it holds any of these labels."""
        marked = torch.zeros_like(self._parent, dtype=torch.bool)
        if labels:
            marked[self._parent[torch.cat([each.flatten() for each in labels]).abs()]] = True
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
        order = {layer: time for time, layer in enumerate(self.received)}
        yield from sorted(found, key=lambda group: order[group.readers[0]])

    def _group(
        self, inside: Mapping[Axis, Tensor], marks: Mapping[str, Tensor]
    ) -> UnitGroup | None:
        """The group of the positions `inside`, if it has several units that are read."""
        writers = tuple(layer for layer in self._dense if output_axis(layer) in inside)
        readers = tuple(layer for layer in self._dense if input_axis(layer) in inside)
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
        plain = "neurons" if writers[0].kind in (Kind.LINEAR, Kind.EXPERTS) else "channels"
        kind = next((kind for kind, marked in marks.items() if marked[parents[0]]), plain)
        alignment = {axis: self._alignment[axis] for axis in axes if axis in self._alignment}
        return UnitGroup(kind, parent, axes, writers, readers, alignment, self._multiple)

    def _is_all_seen(self, group: UnitGroup) -> bool:
        """False if a layer in the group's scope never ran, and its shape could use these units."""
        written = {len(group.axes[output_axis(writer)]) for writer in group.writers}
        read = {len(group.axes[input_axis(reader)]) for reader in group.readers}
        scope = f"{group.scope}.".lstrip(".")
        for layer in self._plain:
            if layer not in self.received and layer.name.startswith(scope):
                outputs, inputs = layer.shape[:2]
                flattens = group.writers[0].weight.ndim > layer.weight.ndim
                reads = any(inputs == n or (flattens and not inputs % n) for n in read)
                if reads or outputs in written:
                    reason = f"{layer.name} does not run on any batch, and may use them on another"
                    self._unseen |= dict.fromkeys(group.writers, reason)
                    return False
        return True
