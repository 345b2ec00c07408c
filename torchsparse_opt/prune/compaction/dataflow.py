"""Proving which layers write and read the same units, from a `torch.fx` graph of the model.

This needs no example, and covers training mode and optional inputs too. But it knows no shapes,
so attention is beyond it.
"""

import inspect
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.units.groups import HOST, Axis, UnitGroup, input_axis
from torchsparse_opt.prune.units.surgery import is_plain, is_transposed, shallow_copy
from torchsparse_opt.runtime.torch_internals import convolution_padding

from .operations import NodeKind, Operation, classify


@dataclass(frozen=True)
class Subgraph:
    """The nodes between some `writers` and all the `readers` of their outputs.

    Between them lie only operations that treat each unit by itself, of which `per_unit` have
    parameters. `steps` lists them all in the order in which they run.
    """

    writers: tuple[str, ...]
    per_unit: tuple[str, ...]
    readers: tuple[str, ...]
    steps: tuple[tuple[fx.Node, Operation], ...]

    @property
    def modules(self) -> tuple[tuple[str, ...], ...]:
        return self.writers, self.per_unit, self.readers

    def group(self, model: nn.Module, layers: Mapping[str, Layer]) -> UnitGroup:
        writers, readers = (tuple(layers[name] for name in x) for x in (self.writers, self.readers))
        units = torch.arange(_sizes(writers[0].module)[0], device=HOST)
        axes = {}
        for name in self.writers + self.per_unit:
            module = model.get_submodule(name)
            for key in ("weight", "bias", "running_mean", "running_var"):
                if getattr(module, key, None) is not None:
                    transposed = key == "weight" and is_transposed(module)
                    axes[Axis(f"{name}.{key}", int(transposed))] = units
        for reader in readers:  # after flattening, a channel is several inputs
            axes[input_axis(reader)] = units.repeat_interleave(
                _sizes(reader.module)[1] // len(units)
            )
        kind = "channels" if writers[0].weight.ndim > 2 else "neurons"
        return UnitGroup(kind, units, axes, writers, readers)

    def constants(self, model: Any, layers: Mapping[str, Layer]) -> dict[Layer, Tensor]:
        """What each reader gets at each input if that is the same for all data; elsewhere NaN."""
        values: dict[fx.Node, Tensor] = {}
        received = {}
        for node, step in self.steps:
            module = model.get_submodule(step.module)
            if step.kind is not NodeKind.LAYER:
                values[node] = _evaluate(node, step, module, values)
            elif step.module in self.readers:
                units = values[step.inputs[0]][0]
                received[layers[step.module]] = units.repeat_interleave(
                    _sizes(module)[1] // len(units)
                )
            else:
                weight = layers[step.module].oriented(module.weight)
                unknown = weight.new_zeros(1, len(weight)).masked_fill(
                    weight.flatten(1).any(1), torch.nan
                )
                values[node] = _plus_bias(unknown, module)
        return received


class _Tracer(fx.Tracer):
    def is_leaf_module(self, module: nn.Module, name: str) -> bool:
        return is_plain(module) or super().is_leaf_module(module, name)


def traced_subgraphs(model: nn.Module) -> tuple[list[Subgraph], set[str]]:
    """What holds in training and in evaluation, with and without optional inputs.

    Also returns the writers of the subgraphs that hold in only some of these cases.
    """
    parameters = inspect.signature(model.forward).parameters.values()
    absent = {p.name: None for p in parameters if p.default is None}
    found = [
        # Tracing leaves marks on a model, hence the copy.
        list(_subgraphs(_Tracer().trace(shallow_copy(model).train(training), given), model))
        for training in (False, True)
        for given in ([{}, absent] if absent else [{}])
    ]
    always = set.intersection(*({each.modules for each in variant} for variant in found))
    sometimes = {
        name for each in chain(*found) if each.modules not in always for name in each.writers
    }
    return [each for each in found[0] if each.modules in always], sometimes


def pads_with_zeros(layer: Any) -> bool:
    padded = any(convolution_padding(layer))
    return padded and layer.padding_mode == "zeros"


def encoder_subgraphs(model: nn.Module) -> Iterator[Subgraph]:
    """The hidden units of torch's transformer layers, which `torch.fx` does not look into."""
    for name, module in model.named_modules():
        known = type(module) in (nn.TransformerEncoderLayer, nn.TransformerDecoderLayer)
        if known and module.activation in (F.relu, F.gelu):
            graph, prefix = fx.Graph(), f"{name}." if name else ""
            hidden = graph.call_module(f"{prefix}linear1", (graph.placeholder("x"),))
            hidden = graph.call_function(module.activation, (hidden,))
            hidden = graph.call_module(f"{prefix}dropout", (hidden,))
            graph.output(graph.call_module(f"{prefix}linear2", (hidden,)))
            yield from _subgraphs(graph, model)


def _subgraphs(graph: fx.Graph, model: nn.Module) -> Iterator[Subgraph]:
    operations = {node: classify(node, model) for node in graph.nodes}
    runs = Counter(step.module for step in operations.values())
    touched = (str(node.target) for node in graph.nodes if node.op == "get_attr")
    read_elsewhere = {name.rpartition(".")[0] for name in touched}
    seen: set[fx.Node] = set()
    for node, step in operations.items():
        if step.kind is NodeKind.LAYER and node not in seen:
            carriers = _component(node, operations)
            seen |= carriers
            found = _closed(carriers, operations, model)
            names = () if found is None else tuple(chain(*found.modules))
            if found and all(runs[name] == 1 and name not in read_elsewhere for name in names):
                yield found


def _component(start: fx.Node, operations: Mapping[fx.Node, Operation]) -> set[fx.Node]:
    """The nodes whose outputs carry the same units as that of `start`."""
    ends = (NodeKind.LAYER, NodeKind.ROWS, NodeKind.OPAQUE)
    found, pending = set(), [start]
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += [user for user in node.users if operations[user].kind not in ends]
            pending += [] if operations[node].kind in ends else operations[node].inputs
    return found


def _closed(
    carriers: set[fx.Node], operations: Mapping[fx.Node, Operation], model: nn.Module
) -> Subgraph | None:
    """The subgraph of these nodes, if their units come from layers alone and go to layers alone."""
    users = {user for node in carriers for user in node.users} - carriers
    readers = {user for user in users if operations[user].kind is NodeKind.LAYER}
    steps = tuple(item for item in operations.items() if item[0] in carriers | readers)
    leaks = any(operations[user].kind is NodeKind.OPAQUE for user in users)
    foreign = any(step.kind in (NodeKind.OPAQUE, NodeKind.ROWS) for _, step in steps)
    loops = any(
        s.kind is NodeKind.LAYER and s.inputs[0] in carriers for n, s in steps if n in carriers
    )
    if leaks or foreign or loops or not readers or not _aligned(steps, readers, model):
        return None

    def names(among: set[fx.Node], *kinds: NodeKind) -> tuple[str, ...]:
        return tuple(step.module for node, step in steps if step.kind in kinds and node in among)

    per_unit = names(carriers, NodeKind.NORM, NodeKind.DEPTHWISE)
    return Subgraph(
        names(carriers, NodeKind.LAYER), per_unit, names(readers, NodeKind.LAYER), steps
    )


def _aligned(steps: Any, readers: set[fx.Node], model: Any) -> bool:
    """Whether every step takes the dimension that holds the units for what it is."""
    dims: dict[fx.Node, int] = {}  # of space, after the units; -1 once flattened
    widths = set()
    for node, step in steps:
        module = model.get_submodule(step.module)
        own = (
            module.weight.ndim - 2
            if step.kind in (NodeKind.LAYER, NodeKind.DEPTHWISE)
            else step.dims
        )
        if step.kind is NodeKind.LAYER and node not in readers:
            dims[node] = own
            widths.add(_sizes(module)[0])
            continue
        given, *others = {dims[source] for source in step.inputs}
        width = min(widths)
        if step.kind is NodeKind.LAYER:
            inputs = _sizes(module)[1]
            fits = (own, inputs % width) == (0, 0) if given < 0 else (own, inputs) == (given, width)
        elif step.kind is NodeKind.DEPTHWISE:
            fits = (own, module.groups) == (given, width)
        elif step.kind is NodeKind.NORM:
            fits = module.num_features == width and type(module).__name__[-2] == str(given or 1)
        else:
            fits = {NodeKind.POOL: own == given, NodeKind.FLATTEN: given > 0}.get(step.kind, True)
        if others or not fits:
            return False
        dims[node] = -1 if step.kind is NodeKind.FLATTEN else given
    return len(widths) == 1


def _evaluate(node: fx.Node, step: Operation, module: Any, values: dict[fx.Node, Tensor]) -> Tensor:
    """One step on a single row, in which NaN stands for a value that depends on the data.

    Views stay views, so that in-place steps act as they really do.
    """
    x = values[step.inputs[0]]
    if step.kind is NodeKind.DEPTHWISE:
        filters = module.weight.flatten(1)
        x = x.where(x == 0, torch.nan) if pads_with_zeros(module) else x
        return _plus_bias((x * filters.sum(1)).where(filters.any(1), 0), module)
    if step.kind is NodeKind.NORM:
        if module.running_mean is None:
            return torch.full_like(x, torch.nan)
        x = x if module.weight is None else x.where(module.weight != 0, 0)
        statistics = module.running_mean, module.running_var
        return F.batch_norm(x, *statistics, module.weight, module.bias, eps=module.eps)
    if step.kind is not NodeKind.POINTWISE:
        return x.clone() if step.kind is NodeKind.POOL else x
    args, kwargs = fx.map_arg((node.args, node.kwargs), values.__getitem__)
    if node.op == "call_method":
        return getattr(args[0], str(node.target))(*args[1:], **kwargs)
    return (module if node.op == "call_module" else node.target)(*args, **kwargs)  # type: ignore[operator]


def _sizes(layer: Any) -> tuple[int, int]:
    """The numbers of outputs and of inputs."""
    first, second = layer.weight.shape[:2]
    return (second, first) if is_transposed(layer) else (first, second)


def _plus_bias(x: Tensor, layer: Any) -> Tensor:
    return x if layer.bias is None else x + layer.bias
