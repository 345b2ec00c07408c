"""What a node of a traced graph does to the neurons or channels that pass through it."""

import operator
from collections.abc import Mapping
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import fx, nn

LAYERS = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d)
NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)

_ACTIVATIONS = {
    *("celu", "elu", "gelu", "hardsigmoid", "hardswish", "hardtanh", "leakyrelu", "logsigmoid"),
    *("mish", "relu", "relu6", "selu", "sigmoid", "silu", "softplus", "softsign", "tanh"),
}
_ARITHMETIC = {"abs", "add", "clamp", "div", "erf", "mul", "neg", "pow", "square", "sub", "truediv"}
_PASSIVE = {"identity", "contiguous", "dropout", "dropout1d", "dropout2d", "dropout3d"}
_POOLS = {"maxpool", "avgpool", "adaptivemaxpool", "adaptiveavgpool"}
_HOMES = (torch, F, operator)


class Kind(Enum):
    LAYER = auto()  # a Linear or Conv: reads one set of units and writes another
    NORM = auto()  # has parameters for each unit
    POINTWISE = auto()
    PASSIVE = auto()  # changes nothing in evaluation
    POOL = auto()  # combines positions, and leaves a constant channel as it is
    FLATTEN = auto()  # (batch, channels, ...) to (batch, features)
    ROWS = auto()  # reads only the batch size
    OPAQUE = auto()


class Operation(NamedTuple):
    kind: Kind
    inputs: list[fx.Node]  #: those that carry units
    module: str = ""  #: the name of the module that does it, if any
    dims: int = 0  #: of a pool


def classify(node: fx.Node, model: nn.Module, state: Mapping[fx.Node, str]) -> Operation:
    """`state` names the nodes of an exported graph that are parameters or buffers."""
    inputs, name = node.all_input_nodes, _name(node, model)
    first = inputs[:1] if node.args and inputs and node.args[0] is inputs[0] else []
    owner = _owner(node, name, model, state)
    if owner is not None and len(inputs) == 1 + sum(x in state for x in inputs):
        kind = Kind.LAYER if type(model.get_submodule(owner)) in LAYERS else Kind.NORM
        return Operation(kind, inputs[:1], owner)
    module = str(node.target) if node.op == "call_module" else ""
    if name in _ACTIVATIONS | _ARITHMETIC and "out" not in node.kwargs:
        return Operation(Kind.POINTWISE, inputs, module)
    if name in _PASSIVE and inputs == first:
        return Operation(Kind.PASSIVE, first, module)
    if name[:-2] in _POOLS and inputs == first and _keeps_constants(node, name, model):
        return Operation(Kind.POOL, first, module, int(name[-2]))
    if first and _flattens(node, name, model):
        return Operation(Kind.FLATTEN, first, module)
    return Operation(Kind.ROWS if _reads_rows(node) else Kind.OPAQUE, inputs)


def is_hooked(module: nn.Module) -> bool:
    """Whether calling this module may do more than its class's `forward`."""
    return bool(module._forward_hooks or module._forward_pre_hooks) or "forward" in vars(module)


def _name(node: fx.Node, model: nn.Module) -> str:
    """One spelling for torch's own module, function, method and ATen forms; else empty."""
    target: Any = node.target
    name = ""
    if node.op == "call_module":
        module = model.get_submodule(target)
        kind = type(module)
        name = kind.__name__ if getattr(nn, kind.__name__, None) is kind else ""
        name = "" if is_hooked(module) else name
    elif node.op == "call_method":
        name = target
    elif getattr(target, "namespace", None) == "aten":
        name = target.overloadpacket.__name__
    elif node.op == "call_function":
        name = getattr(target, "__name__", "")
        name = name if any(getattr(home, name, None) is target for home in _HOMES) else ""
    return name.lower().replace("_", "")


def _owner(node: fx.Node, name: str, model: nn.Module, state: Mapping[fx.Node, str]) -> str | None:
    """The name of the layer or norm that this node runs."""
    if node.op == "call_module":
        owners = {str(node.target)} if name else set()
    elif name in ("linear", "conv1d", "conv2d", "conv3d", "batchnorm"):
        owners = {state[x].rpartition(".")[0] for x in node.all_input_nodes if x in state}
    else:
        return None
    if len(owners) != 1:
        return None
    module = model.get_submodule(owner := owners.pop())
    return owner if type(module) in LAYERS + NORMS and getattr(module, "groups", 1) == 1 else None


def _keeps_constants(node: fx.Node, name: str, model: nn.Module) -> bool:
    if not name.startswith("avg"):
        return True
    if node.op == "call_module":
        settings = vars(model.get_submodule(str(node.target)))
    else:
        names = ("input", "kernel_size", "stride", "padding", "ceil", "pad", "divisor_override")
        settings = dict(zip(names, node.args, strict=False)) | dict(node.kwargs)
    padding = settings.get("padding", 0)
    padded = any(padding) if isinstance(padding, list | tuple) else padding
    return not padded and settings.get("divisor_override") is None


def _flattens(node: fx.Node, name: str, model: nn.Module) -> bool:
    if name == "flatten":
        if node.op == "call_module":
            settings = vars(model.get_submodule(str(node.target)))
        else:
            names = ("input", "start_dim", "end_dim")
            settings = dict(zip(names, node.args, strict=False)) | dict(node.kwargs)
        return settings.get("start_dim") == 1 and settings.get("end_dim", -1) == -1
    if name not in ("view", "reshape") or len(node.args) < 2:
        return False
    shape = node.args[1] if isinstance(node.args[1], list | tuple) else node.args[1:]
    if len(shape) != 2 or shape[1] != -1:
        return False
    if isinstance(shape[0], fx.Node):
        return _reads_rows(shape[0])
    source = node.all_input_nodes[0].meta.get("val")  # known in an exported graph
    return source is not None and bool(source.shape[0] == shape[0])


def _reads_rows(node: fx.Node) -> bool:
    """x.size(0), or either half of x.shape[0]."""
    if node.target == "size" and node.args[1:] == (0,):
        return True
    if node.target is operator.getitem:
        return bool(node.args[1] == 0) and _is_shape(node.args[0])
    return _is_shape(node) and all(map(_reads_rows, node.users))


def _is_shape(node: Any) -> bool:
    if not isinstance(node, fx.Node):
        return False
    by_method = node.target == "size" and len(node.args) == 1 and not node.kwargs
    return by_method or (node.target is getattr and node.args[1] == "shape")
