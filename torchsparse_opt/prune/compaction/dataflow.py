"""Proving which layers write and read the same neurons, from a trace of the whole model."""

import copy
import inspect
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, fx, nn

from .operations import Kind, Operation, classify


@dataclass(frozen=True)
class Units:
    """Neurons or channels that `writers` produce and that nothing but `readers` takes in.

    Between them lie only operations that treat each unit by itself. `steps` lists them all in
    the order in which they run; a layer is a step once for each of its roles.
    """

    writers: tuple[str, ...]
    norms: tuple[str, ...]
    readers: tuple[str, ...]
    steps: tuple[tuple[fx.Node, Operation], ...]

    @property
    def modules(self) -> tuple[tuple[str, ...], ...]:
        return self.writers, self.norms, self.readers

    def constants(self, model: Any) -> dict[str, Tensor]:
        """What each reader gets from each unit, if the writers' weights for it are zero."""
        values: dict[fx.Node, Tensor] = {}
        received = {}
        for node, step in self.steps:
            module = model.get_submodule(step.module)
            if step.kind is not Kind.LAYER:
                values[node] = _evaluate(node, step, module, values)
            elif step.module in self.readers:
                received[step.module] = values[step.inputs[0]][0].clone()
            else:
                zeros = module.weight.new_zeros(1, len(module.weight))
                values[node] = zeros if module.bias is None else zeros + module.bias
        return received


def traced_units(model: nn.Module) -> list[Units]:
    """By `torch.fx`: what holds in training and in evaluation, with and without optional inputs."""
    parameters = inspect.signature(model.forward).parameters.values()
    absent = {p.name: None for p in parameters if p.default is None}
    found = [
        list(_units(fx.Tracer().trace(_stand_in(model).train(training), given), model, {}))
        for training in (False, True)
        for given in ([{}, absent] if absent else [{}])
    ]
    always = set.intersection(*({units.modules for units in variant} for variant in found))
    return [units for units in found[0] if units.modules in always]


def exported_units(model: nn.Module, args: Any, kwargs: Any) -> list[Units]:
    """By `torch.export`: what holds in evaluation, for calls of this form."""
    program = torch.export.export(_stand_in(model), args, kwargs, strict=False)
    signature = program.graph_signature
    names = {**signature.inputs_to_parameters, **signature.inputs_to_buffers}
    state = {node: names[node.name] for node in program.graph.nodes if node.name in names}
    return list(_units(program.graph, model, state))


def encoder_units(model: nn.Module) -> Iterator[Units]:
    """The hidden units of torch's transformer layers, which `torch.fx` does not look into."""
    for name, module in model.named_modules():
        known = type(module) in (nn.TransformerEncoderLayer, nn.TransformerDecoderLayer)
        if known and module.activation in (F.relu, F.gelu):
            graph, prefix = fx.Graph(), f"{name}." if name else ""
            hidden = graph.call_module(f"{prefix}linear1", (graph.placeholder("x"),))
            hidden = graph.call_function(module.activation, (hidden,))
            hidden = graph.call_module(f"{prefix}dropout", (hidden,))
            graph.output(graph.call_module(f"{prefix}linear2", (hidden,)))
            yield from _units(graph, model, {})


def _stand_in(model: nn.Module) -> nn.Module:
    """A copy that shares the parameters, since tracing leaves marks."""
    return copy.deepcopy(model, {id(p): p for p in model.parameters()})


def _units(graph: fx.Graph, model: nn.Module, state: Mapping[fx.Node, str]) -> Iterator[Units]:
    operations = {node: classify(node, model, state) for node in graph.nodes}
    runs = Counter(step.module for step in operations.values())
    touched = [str(node.target) for node in graph.nodes if node.op == "get_attr"]
    touched += [name for node, name in state.items() if len(node.users) > 1]
    read_elsewhere = {name.rpartition(".")[0] for name in touched}
    seen: set[fx.Node] = set()
    for node, step in operations.items():
        if step.kind is Kind.LAYER and node not in seen:
            carriers = _component(node, operations)
            seen |= carriers
            units = _closed(carriers, operations, model)
            names = () if units is None else tuple(chain(*units.modules))
            if units and all(runs[name] == 1 and name not in read_elsewhere for name in names):
                yield units


def _component(start: fx.Node, operations: Mapping[fx.Node, Operation]) -> set[fx.Node]:
    """The nodes whose outputs carry the same units as that of `start`."""
    ends = (Kind.LAYER, Kind.ROWS, Kind.OPAQUE)
    found, pending = set(), [start]
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += [user for user in node.users if operations[user].kind not in ends]
            pending += [] if operations[node].kind in ends else operations[node].inputs
    return found


def _closed(
    carriers: set[fx.Node], operations: Mapping[fx.Node, Operation], model: nn.Module
) -> Units | None:
    """The units that these nodes carry, if they come from layers alone and go to layers alone."""
    users = {user for node in carriers for user in node.users} - carriers
    readers = {user for user in users if operations[user].kind is Kind.LAYER}
    steps = tuple(item for item in operations.items() if item[0] in carriers | readers)
    leaks = any(operations[user].kind is Kind.OPAQUE for user in users)
    foreign = any(step.kind in (Kind.OPAQUE, Kind.ROWS) for _, step in steps)
    loops = any(s.kind is Kind.LAYER and s.inputs[0] in carriers for n, s in steps if n in carriers)
    if leaks or foreign or loops or not readers or not _aligned(steps, readers, model):
        return None

    def names(kind: Kind, among: set[fx.Node]) -> tuple[str, ...]:
        return tuple(step.module for node, step in steps if step.kind is kind and node in among)

    writers, norms = names(Kind.LAYER, carriers), names(Kind.NORM, carriers)
    return Units(writers, norms, names(Kind.LAYER, readers), steps)


def _aligned(steps: Any, readers: set[fx.Node], model: Any) -> bool:
    """Whether every step takes the dimension that holds the units for what it is."""
    dims: dict[fx.Node, int] = {}  # of space, after the units; -1 once flattened
    widths = set()
    for node, step in steps:
        module = model.get_submodule(step.module)
        own = len(getattr(module, "kernel_size", ())) if step.kind is Kind.LAYER else step.dims
        if step.kind is Kind.LAYER and node not in readers:
            dims[node] = own
            widths.add(len(module.weight))
            continue
        given, *others = {dims[source] for source in step.inputs}
        width = min(widths)
        if step.kind is Kind.LAYER:
            inputs = module.weight.shape[1]
            fits = (own, inputs % width) == (0, 0) if given < 0 else (own, inputs) == (given, width)
        elif step.kind is Kind.NORM:
            fits = module.num_features == width and type(module).__name__[-2] == str(given or 1)
        else:
            fits = {Kind.POOL: own == given, Kind.FLATTEN: given > 0}.get(step.kind, True)
        if others or not fits:
            return False
        dims[node] = -1 if step.kind is Kind.FLATTEN else given
    return len(widths) == 1


def _evaluate(node: fx.Node, step: Operation, module: Any, values: dict[fx.Node, Tensor]) -> Tensor:
    """One step on a single row. Views stay views, so that in-place steps act as they really do."""
    x = values[step.inputs[0]]
    if step.kind is Kind.NORM:
        if module.running_mean is None:
            return torch.full_like(x, torch.nan)
        statistics = module.running_mean, module.running_var
        return F.batch_norm(x, *statistics, module.weight, module.bias, eps=module.eps)
    if step.kind is not Kind.POINTWISE:
        return x.clone() if step.kind is Kind.POOL else x
    args, kwargs = fx.map_arg((node.args, node.kwargs), values.__getitem__)
    if node.op == "call_method":
        return getattr(args[0], str(node.target))(*args[1:], **kwargs)
    return (module if node.op == "call_module" else node.target)(*args, **kwargs)  # type: ignore[operator]
