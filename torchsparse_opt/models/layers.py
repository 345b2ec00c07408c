"""A model's weights, each with the kind of layer that it belongs to and its input axis."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, cast

import torch
from torch import Tensor, nn

from torchsparse_opt.runtime.torch_internals import own_parameters, recurrent_parameter_names

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED_CONVOLUTIONS = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
TRANSFORMER_LAYERS = (nn.TransformerEncoderLayer, nn.TransformerDecoderLayer)
# Patterns in peft's names. It nests a layer that it adapts or copies one level down.
_LORA = re.compile(r"(^|\.)lora_[ab](\.|$)", re.IGNORECASE)
_PEFT_SUFFIX = re.compile(r"(\.(base_layer|original_module|modules_to_save\.[^.]+))+$")

#: The part of an error message that says why a budget leaves out a low-rank adapter.
ADAPTER_ADVICE = (
    "merging a LoRA adapter fills in the zeros of its layer, however sparse the adapter is. Merge "
    "first, or mask the adapter's product; to thin the adapter itself, name it in layers="
)


class Kind(Enum):
    """The kind of layer that a weight belongs to."""

    LINEAR = "linear"  #: of a Linear, a `Conv1D` or a projection of `nn.MultiheadAttention`
    CONVOLUTION = "convolution"
    TRANSPOSED_CONVOLUTION = "transposed convolution"
    BILINEAR = "bilinear"
    RECURRENT = "recurrent"
    EXPERTS = "fused experts"  #: one matrix for each expert of a mixture, stacked along axis 0
    EMBEDDING = "embedding"


@dataclass(frozen=True, eq=False)
class Layer:
    """A weight of a module, with its bias."""

    name: str
    module: nn.Module
    weight_name: str = "weight"
    bias_name: str | None = "bias"
    kind: Kind = Kind.LINEAR
    transposed: bool = False  #: whether the weight stores its inputs before its outputs
    is_output: bool = False  #: whether this is a language model's output layer
    parents: tuple[nn.Module, ...] = field(default=(), repr=False)  #: from the model down

    @property
    def weight(self) -> Tensor:
        return getattr(self.module, self.weight_name)

    @property
    def tensor(self) -> Tensor | None:
        """The weight, or None if the module has none that is a tensor, as when it is quantized."""
        weight = getattr(self.module, self.weight_name, None)
        return weight if isinstance(weight, Tensor) else None

    @property
    def parameter(self) -> Tensor | None:
        """The weight, if it is a parameter of the module and is not computed."""
        return own_parameters(self.module).get(self.weight_name)

    @property
    def bias(self) -> Tensor | None:
        """The bias, if it is a plain parameter."""
        return None if self.bias_name is None else own_parameters(self.module).get(self.bias_name)

    @property
    def slot(self) -> tuple[nn.Module, str]:
        """Where the weight is held. A module that is registered twice has one slot for both."""
        return self.module, self.weight_name

    @property
    def is_part(self) -> bool:
        """Whether this is only a part of its module: of attention, a recurrence or experts."""
        return self.weight_name != "weight"

    @property
    def module_name(self) -> str:
        return self.name.rpartition(".")[0] if self.is_part else self.name

    @property
    def key(self) -> str:
        """The weight's key in the model's `state_dict`."""
        return f"{self.module_name}.{self.weight_name}".lstrip(".")

    @property
    def masked(self) -> bool:
        """Whether `torch.nn.utils.prune` computes the weight."""
        return hasattr(self.module, f"{self.weight_name}_orig") and hasattr(
            self.module, f"{self.weight_name}_mask"
        )

    @property
    def is_adapter(self) -> bool:
        return bool(_LORA.search(self.name))

    @property
    def merged_name(self) -> str:
        """The name of the layer that this one is a part of once adapters are merged."""
        return _PEFT_SUFFIX.sub("", _LORA.split(self.name)[0])

    @property
    def by_default(self) -> bool:
        """False for what stays dense unless asked for: embeddings, adapters, the output layer."""
        return not (self.is_output or self.is_adapter or self.kind is Kind.EMBEDDING)

    @property
    def is_convolution(self) -> bool:
        return self.kind in (Kind.CONVOLUTION, Kind.TRANSPOSED_CONVOLUTION)

    @property
    def groups(self) -> int:
        """The groups of a convolution; 1 for any other layer."""
        return cast(int, self.module.groups) if self.is_convolution else 1

    @property
    def matrices(self) -> int:
        """The number of experts in a stack; 1 for any other layer."""
        return len(self.weight) if self.kind is Kind.EXPERTS else 1

    @property
    def layout(self) -> "Layout":
        groups = self.groups if self.transposed else 1
        return Layout(self.transposed, self.kind is Kind.EXPERTS, groups)

    @property
    def shape(self) -> torch.Size:
        """The weight's shape as (outputs, inputs, ...), with the outputs of all experts."""
        return self.layout.shape(self.weight.shape)

    @property
    def matrix_shape(self) -> torch.Size:
        """`shape`, but of one expert if there are several."""
        outputs, *inputs = self.shape
        return torch.Size([outputs // self.matrices, *inputs])

    @property
    def fan_in(self) -> int:
        """The number of weights of one output."""
        return self.shape[1:].numel()

    def oriented(self, weight: Tensor) -> Tensor:
        """Convert a weight from its stored layout to (outputs, inputs, ...); a matrix also back."""
        return self.layout.oriented(weight)


@dataclass(frozen=True)
class Layout:
    """How a weight is stored, where that is not as (outputs, inputs, ...)."""

    transposed: bool = False
    stacked: bool = False  #: axis 0 lists several matrices, whose outputs are concatenated
    groups: int = 1  #: of a transposed convolution: (inputs, outputs / groups, ...)

    def oriented(self, weight: Tensor) -> Tensor:
        """`weight` as (outputs, inputs, ...): a view where strides can express that."""
        if self.stacked:
            return (weight.mT if self.transposed else weight).flatten(0, 1)
        if not self.transposed:
            return weight
        return weight.unflatten(0, (self.groups, -1)).transpose(1, 2).flatten(0, 1)

    def shape(self, stored: torch.Size) -> torch.Size:
        """The shape that `oriented` gives a weight of this shape."""
        if self.stacked:
            count, outputs, inputs = stored
            if self.transposed:
                outputs, inputs = inputs, outputs
            return torch.Size([count * outputs, inputs])
        if not self.transposed:
            return stored
        return torch.Size([stored[1] * self.groups, stored[0] // self.groups, *stored[2:]])

    def stored(self, oriented: Tensor, shape: torch.Size) -> Tensor:
        """Convert an (outputs, inputs, ...) tensor back to the stored layout, of this `shape`."""
        if not self.stacked:
            return self.oriented(oriented)
        stack = oriented.unflatten(0, (shape[0], -1))
        return stack.mT if self.transposed else stack


def find_layers(model: Any, *, embeddings: bool = False) -> list[Layer]:
    """Every linear map and convolution. A module that is registered twice has both names."""
    require_module(model)
    modules = dict(model.named_modules(remove_duplicate=False))
    outputs = _output_layers(model)
    found = []
    for name, module in modules.items():
        for layer in _layers_of(name, module):
            if embeddings or layer.kind is not Kind.EMBEDDING:
                path = name.split(".") if name else []
                parents = tuple(modules[".".join(path[:depth])] for depth in range(len(path)))
                found.append(replace(layer, is_output=module in outputs, parents=parents))
    return found


def require_module(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module; got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is TorchScript, whose layers are hidden: pass the original module")


def is_transposed(module: nn.Module) -> bool:
    """Whether this is Hugging Face's `Conv1D`, of GPT-2: a Linear with a transposed weight."""
    return type(module).__name__ == "Conv1D" and hasattr(module, "nf")


def owners(model: nn.Module) -> dict[int, dict[nn.Module, str]]:
    """For the id of each parameter, the modules that hold it, with their names."""
    found: dict[int, dict[nn.Module, str]] = defaultdict(dict)
    for name, module in model.named_modules():
        for parameter in module.parameters(recurse=False):
            found[id(parameter)][module] = name
    return found


def adapted(model: nn.Module, layers: Iterable[Layer]) -> list[Layer]:
    """The `layers` that carry an adapter: LoRA's factors, or any that peft can merge."""
    names = (name for name, _ in model.named_parameters(remove_duplicate=False))
    hosts = {_PEFT_SUFFIX.sub("", _LORA.split(name)[0]) for name in names if _LORA.search(name)}
    wrapped = {
        x.base_layer for x in model.modules() if hasattr(x, "base_layer") and hasattr(x, "merge")
    }
    return [
        x for x in layers if not x.is_adapter and (x.merged_name in hosts or x.module in wrapped)
    ]


def _layers_of(name: str, module: nn.Module) -> Iterator[Layer]:
    def part(label: str, weight: str, bias: str | None, *how: Any) -> Layer:
        label = name if weight == "weight" else f"{name}.{label}".lstrip(".")
        return Layer(label, module, weight, bias, *how)

    if isinstance(module, nn.Linear):
        yield Layer(name, module)
    elif is_transposed(module):
        yield Layer(name, module, transposed=True)
    elif isinstance(module, CONVOLUTIONS):
        yield Layer(name, module, kind=Kind.CONVOLUTION)
    elif isinstance(module, TRANSPOSED_CONVOLUTIONS):
        yield Layer(name, module, kind=Kind.TRANSPOSED_CONVOLUTION, transposed=True)
    elif isinstance(module, nn.Bilinear):
        yield Layer(name, module, kind=Kind.BILINEAR)
    elif isinstance(module, nn.Embedding | nn.EmbeddingBag):
        yield Layer(name, module, bias_name=None, kind=Kind.EMBEDDING)
    elif isinstance(module, nn.MultiheadAttention):
        packed = module.kdim == module.vdim == module.embed_dim
        for label in ["in_proj"] if packed else ["q_proj", "k_proj", "v_proj"]:
            yield part(label, f"{label}_weight", "in_proj_bias" if packed else None)
    elif isinstance(module, nn.RNNBase | nn.RNNCellBase):
        cell = ["weight_ih", "weight_hh"]
        for weight in recurrent_parameter_names(module) if isinstance(module, nn.RNNBase) else cell:
            if weight.startswith("weight"):
                yield part(weight, weight, weight.replace("weight", "bias"), Kind.RECURRENT)
    elif "expert" in f"{type(module).__name__} {name.rpartition('.')[2]}".lower():
        stacks = {key: p for key, p in module.named_parameters(recurse=False) if p.ndim == 3}
        transposed = _stores_inputs_first(module, stacks)
        for key in stacks:
            yield part(key, key, f"{key}_bias", Kind.EXPERTS, transposed)


def _stores_inputs_first(experts: nn.Module, stacks: dict[str, nn.Parameter]) -> bool:
    """Whether fused experts are (experts, inputs, outputs), as those that use `bmm` are."""
    if hasattr(experts, "is_transposed"):  # Hugging Face's experts say so
        return bool(experts.is_transposed)
    up, down = stacks.get("gate_up_proj"), stacks.get("down_proj")
    # The gate and the up projection together put out twice what the down projection takes in.
    return up is not None and down is not None and up.shape[2] == 2 * down.shape[1]


def _output_layers(model: nn.Module) -> set[nn.Module]:
    """A language model's output layers: declared, named lm_head, or tied to an embedding."""
    tables = {
        id(weight)
        for module in model.modules()
        if isinstance(module, nn.Embedding)
        for weight in module.parameters(recurse=False)
    }
    found: set[nn.Module] = set()
    for name, module in model.named_modules():
        tied = isinstance(module, nn.Linear) and id(own_parameters(module).get("weight")) in tables
        if tied or name.rpartition(".")[2] == "lm_head":
            found.add(module)
        try:
            declared = getattr(module, "get_output_embeddings", lambda: None)()
        except (AttributeError, NotImplementedError):  # a wrapper, around a model that has none
            continue
        if isinstance(declared, nn.Module):
            found.add(declared)
    named = dict(model.named_modules(remove_duplicate=False))
    return found | {
        module for name, module in named.items() if named[_PEFT_SUFFIX.sub("", name)] in found
    }
