"""Changing the shapes and the modules of a copy of a model.

No function here writes into a tensor, so a copy may share its parameters' memory with the model.
"""

import copy
from collections import Counter, OrderedDict
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune as torch_prune

from torchsparse_opt.models import (
    CONVOLUTIONS,
    TRANSPOSED_CONVOLUTIONS,
    Kind,
    Layer,
    find_layers,
    is_transposed,
)
from torchsparse_opt.prune.lookup import obstacle
from torchsparse_opt.runtime.torch_internals import (
    CONVOLUTION_METHOD,
    convolution_padding,
    forward_hooks,
    forward_pre_hooks,
    own_parameters,
    pruned_name,
)

from .groups import Axis, Selection, input_axis, kept_positions

_OUTPUT_SIZE_NAMES = (
    "out_features",
    "out_channels",
    "num_features",
    "num_channels",
    "num_parameters",
    "nf",
)
_INPUT_SIZE_NAMES = ("in_features", "in_channels", "nx", "embedding_dim")


def is_plain(module: nn.Module) -> bool:
    """Whether this is a Linear, a Conv or Hugging Face's `Conv1D`, with no code of its own.

    A subclass may only construct differently, and not be torch's, which other modules reach into.
    """
    kind = type(module)
    bases = nn.Linear, *CONVOLUTIONS, *TRANSPOSED_CONVOLUTIONS
    base = next((base for base in bases if isinstance(module, base)), None)
    if base is None or kind is base:
        return kind is base or is_transposed(module)
    methods = ("__call__", "forward", CONVOLUTION_METHOD)
    inherits = all(getattr(kind, name, None) is getattr(base, name, None) for name in methods)
    return inherits and not kind.__module__.startswith("torch.")


def is_torch_builtin(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.nn.")


def spreads_constants(module: Any) -> bool:
    """Whether a constant input other than zero gives this layer an output that is not constant."""
    if isinstance(module, CONVOLUTIONS):
        return any(convolution_padding(module)) and module.padding_mode == "zeros"
    return isinstance(module, TRANSPOSED_CONVOLUTIONS)


def is_hooked(module: nn.Module) -> bool:
    """Whether calling this module may do more than its class's `forward`."""
    return bool(forward_hooks(module) or forward_pre_hooks(module)) or "forward" in vars(module)


def frozen_modules(model: nn.Module) -> dict[str, str]:
    """The layers and norms that must not be resized or replaced, with the reason for each."""
    holders = Counter(id(p) for _, p in model.named_parameters(remove_duplicate=False))
    reasons = {}
    for name, module in model.named_modules(remove_duplicate=False):
        if any(holders[id(p)] > 1 for p in module.parameters(recurse=False)):
            reasons[name] = "its parameters are shared"
        elif is_hooked(module):
            reasons[name] = "it has hooks"
    for layer in find_layers(model):
        reason = obstacle(layer, experts=True)
        if any(isinstance(m, nn.MultiheadAttention) for m in (*layer.parents, layer.module)):
            reason = reason or "nn.MultiheadAttention cannot be narrower than its input"
        if not reason and layer.kind is not Kind.EXPERTS and not is_plain(layer.module):
            reason = f"it is a {type(layer.module).__name__}, not a plain layer"
        if reason:
            reasons[layer.name] = reasons[layer.module_name] = reason
    return reasons


def shallow_copy(model: nn.Module) -> nn.Module:
    """A copy whose parameters share the model's memory, until `unshare`.

    It has no gradients, and the masks of `torch.nn.utils.prune` are applied.
    """
    with torch.inference_mode(False), torch.no_grad():
        memo: dict[int, Any] = {}
        for x in (value for module in model.modules() for value in vars(module).values()):
            if type(x) in (dict, OrderedDict, set) and not x:  # empty hook tables: slow to copy
                memo[id(x)] = type(x)()
            elif type(x) is Tensor or (isinstance(x, Tensor) and x.requires_grad):
                memo[id(x)] = x.detach().clone()
        for p in model.parameters():
            if type(p) is nn.Parameter and not p.is_inference():
                memo[id(p)] = nn.Parameter(p.detach(), p.requires_grad)
        small = copy.deepcopy(model, memo)
        for module in small.modules():
            for hook in forward_pre_hooks(module):
                if isinstance(hook, torch_prune.BasePruningMethod):
                    torch_prune.remove(module, pruned_name(hook))
        small.zero_grad()
    return small


def unshare(small: nn.Module, model: nn.Module) -> None:
    """Give memory of its own to each parameter of a copy that still shares the model's."""

    def storages(module: nn.Module) -> dict[nn.Parameter, int]:
        plain = (p for p in module.parameters() if type(p) is nn.Parameter)
        return {p: p.untyped_storage().data_ptr() for p in plain if p.layout == torch.strided}

    shared = set(storages(model).values())
    with torch.inference_mode(False):
        for p, storage in storages(small).items():
            if storage in shared:
                p.data = p.data.clone()


def replace(model: nn.Module, name: str, module: nn.Module) -> nn.Module:
    """Replace a submodule, keeping its mode. Returns the root, which may be the new module."""
    module.training = model.get_submodule(name).training
    if not name:
        return module
    model.set_submodule(name, module)
    return model


def locate(model: nn.Module, key: str) -> tuple[nn.Module, str]:
    """The module that holds the tensor or attribute with this key, and its name there."""
    path, _, name = key.rpartition(".")
    return model.get_submodule(path), name


def cut(model: nn.Module, selection: Selection) -> None:
    """Remove the units that are not selected from every tensor."""
    for (key, dim), mask in kept_positions(selection).items():
        module, name = locate(model, key)
        if isinstance(tensor := getattr(module, name), Tensor):
            put(module, name, tensor.index_select(dim, mask.nonzero()[:, 0].to(tensor.device)))


def disconnect(model: nn.Module, selection: Selection) -> None:
    """Zero the readers' columns for the units that are not selected."""
    for group, keep in selection.items():
        for reader in group.readers:
            axis = input_axis(reader)
            zero_slices(model, axis, ~group.kept(axis, keep))


def zero_slices(model: nn.Module, axis: Axis, mask: Tensor) -> None:
    module, name = locate(model, axis.key)
    weight = getattr(module, name)
    index = mask.nonzero()[:, 0].to(weight.device)
    if weight.index_select(axis.dim, index).any():
        put(module, name, weight.index_fill(axis.dim, index, 0))


def add_to_bias(layer: Layer, shift: Tensor) -> None:
    if shift.any():
        put(layer.module, "bias", shift if layer.bias is None else layer.bias + shift)


def put(module: Any, name: str, value: Tensor) -> None:
    """Replace a parameter or buffer with one of any shape, and update the module's size fields."""
    old = getattr(module, name)
    if name in own_parameters(module):
        value = nn.Parameter(value, (module.weight if old is None else old).requires_grad)
    setattr(module, name, value)
    if name in ("weight", "running_mean") and old is not None and old.shape != value.shape:
        _update_size_fields(module, old.shape, value.shape)


def _update_size_fields(module: nn.Module, old: torch.Size, new: torch.Size) -> None:
    sizes = vars(module)
    for name in ("groups", "num_groups"):
        if sizes.get(name, 1) > 1:
            sizes[name] = sizes[name] * new[0] // old[0]
    flipped = is_transposed(module) or isinstance(module, TRANSPOSED_CONVOLUTIONS)
    first, second = (
        (_INPUT_SIZE_NAMES, _OUTPUT_SIZE_NAMES)
        if flipped
        else (_OUTPUT_SIZE_NAMES, _INPUT_SIZE_NAMES)
    )
    if len(new) > 1 and new.numel() == max(new) and not is_plain(module):  # a vector with more axes
        new = torch.Size([new.numel()])
    sizes.update({name: new[0] for name in first if name in sizes})
    if len(new) > 1:
        sizes.update({name: new[1] * sizes.get("groups", 1) for name in second if name in sizes})
