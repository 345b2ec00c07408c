"""What a node of a `torch.fx` graph does to the neurons or channels that pass through it."""

import operator
from enum import Enum, auto
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import fx, nn

from torchsparse_opt.prune.units.surgery import is_hooked, is_plain

NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)

_ACTIVATIONS = {
    *("celu", "elu", "gelu", "hardsigmoid", "hardswish", "hardtanh", "leakyrelu", "logsigmoid"),
    *("mish", "relu", "relu6", "selu", "sigmoid", "silu", "softplus", "softsign", "tanh"),
}
_ARITHMETIC = {"abs", "add", "clamp", "div", "erf", "mul", "neg", "pow", "square", "sub", "truediv"}
_PASSIVE = {"identity", "contiguous", "dropout", "dropout1d", "dropout2d", "dropout3d"}
_POOLS = {"maxpool", "avgpool", "adaptivemaxpool", "adaptiveavgpool"}
_HOMES = (torch, F, operator)


class NodeKind(Enum):
    LAYER = auto()  # a Linear or Conv: reads one set of units and writes another
    NORM = auto()  # has parameters for each unit
    DEPTHWISE = auto()  # a convolution with one filter for each channel
    POINTWISE = auto()
    PASSIVE = auto()  # changes nothing in evaluation
    POOL = auto()  # combines positions, and leaves a constant channel as it is
    FLATTEN = auto()  # (batch, channels, ...) to (batch, features)
    ROWS = auto()  # reads only the batch size
    OPAQUE = auto()


class Operation(NamedTuple):
    kind: NodeKind
    inputs: list[fx.Node]  #: those that carry units
    module: str = ""  #: the name of the module that does it, if any
    dims: int = 0  #: of a pool


def classify(node: fx.Node, model: nn.Module) -> Operation:
    inputs, name = node.all_input_nodes, _name(node, model)
    first = inputs[:1] if node.args and inputs and node.args[0] is inputs[0] else []
    module = str(node.target) if node.op == "call_module" else ""
    if module and len(inputs) == 1 and (kind := _weighted(model.get_submodule(module))):
        return Operation(kind, inputs, module)
    if name in _ACTIVATIONS | _ARITHMETIC and "out" not in node.kwargs:
        return Operation(NodeKind.POINTWISE, inputs, module)
    if name in _PASSIVE and inputs == first:
        return Operation(NodeKind.PASSIVE, first, module)
    if name[:-2] in _POOLS and inputs == first and _keeps_constants(node, name, model):
        return Operation(NodeKind.POOL, first, module, int(name[-2]))
    if first and _flattens(node, name, model):
        return Operation(NodeKind.FLATTEN, first, module)
    return Operation(NodeKind.ROWS if _reads_rows(node) else NodeKind.OPAQUE, inputs)


def _weighted(module: Any) -> NodeKind | None:
    """The kind of a module that has parameters for each unit."""
    if is_hooked(module):
        return None
    if not is_plain(module):
        return NodeKind.NORM if type(module) in NORMS else None
    if getattr(module, "groups", 1) == 1:
        return NodeKind.LAYER
    return (
        NodeKind.DEPTHWISE if module.groups == module.in_channels == module.out_channels else None
    )


def _name(node: fx.Node, model: nn.Module) -> str:
    """One spelling for torch's own module, function and method; else empty."""
    target: Any = node.target
    name = ""
    if node.op == "call_module":
        module = model.get_submodule(target)
        kind = type(module)
        name = kind.__name__ if getattr(nn, kind.__name__, None) is kind else ""
        name = "" if is_hooked(module) else name
    elif node.op == "call_method":
        name = target
    elif node.op == "call_function":
        name = getattr(target, "__name__", "")
        name = name if any(getattr(home, name, None) is target for home in _HOMES) else ""
    return name.lower().replace("_", "")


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
    flat = len(shape) == 2 and bool(shape[1] == -1)
    return flat and isinstance(shape[0], fx.Node) and _reads_rows(shape[0])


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
