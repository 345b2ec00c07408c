"""Handing a pruned model's zeros over to `torch.nn.utils.prune`."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune as torch_prune

from torchsparse_opt.models import Layer, as_patterns, chosen, find_layers, owners, singled_out
from torchsparse_opt.runtime.torch_internals import own_buffers, own_parameters

from .lookup import obstacle, refuse_adapters


def masks(model: nn.Module, layers: Any = None) -> dict[str, Tensor]:
    """Where each weight is non-zero, by its `state_dict` key.

    Args:
        layers: Names or patterns, as for `layers`. By default, every layer that holds a zero.
    """
    return {layer.key: _support(layer) for layer in _chosen(model, layers)}


def attach_masks(model: nn.Module, layers: Any = None) -> list[str]:
    """Hold the present zeros with `torch.nn.utils.prune`, so that any optimizer keeps them.

    This adds torch's hooks, `weight_orig` and `weight_mask`; `torch.nn.utils.prune.remove` takes
    them off again. A Hugging Face model's `state_dict` keeps the keys that `from_pretrained`
    needs. Returns the names of the layers that got a mask.

    Args:
        layers: Names or patterns, as for `layers`. By default, every layer that holds a zero.
    """
    patterns = as_patterns(layers)
    found = _chosen(model, patterns)
    refuse_adapters(model, found)
    named = {x.slot for x in singled_out(find_layers(model), patterns or [])}
    supports = {}
    for layer in found:
        support = _support(layer)
        if layer.masked:
            if not support.equal(getattr(layer.module, f"{layer.weight_name}_mask") != 0):
                supports[layer] = support
        elif not (reason := _obstacle(layer)):
            supports[layer] = support
        elif layer.slot in named or not support.all():
            raise ValueError(
                f"layer {layer.name!r} cannot be masked: {reason}. Leave it out of layers=, or "
                "fine-tune with optim.Constrained(...).freeze(), which needs no masks"
            )
    owned = owners(model)
    holders = {
        holder: (support, _is_pretrained(layer))
        for layer, support in supports.items()
        for holder in _holders(layer, owned)
    }
    with torch.no_grad():  # a weight that has a graph could not be copied
        for (module, name), (support, pretrained) in holders.items():
            torch_prune.custom_from_mask(module, name, support)
            if pretrained:
                _keep_plain_keys(module)
    return [layer.name for layer in supports]


def _chosen(model: nn.Module, layers: Any) -> list[Layer]:
    """The chosen layers, one per weight. By default those with zeros, except all-zero adapters."""
    found = {x.slot: x for x in reversed(chosen(find_layers(model), layers))}
    weighted = [x for x in reversed(found.values()) if hasattr(*x.slot)]
    if layers is not None:
        return weighted
    return [x for x in weighted if not _support(x).all() and (x.weight.any() or not x.is_adapter)]


def _support(layer: Layer) -> Tensor:
    """The non-zero mask. A masked weight is recomputed, since torch refreshes it only on a call."""
    weight = _product(*layer.slot) if layer.masked else layer.weight
    if nn.parameter.is_lazy(weight) or weight.is_meta:
        raise ValueError(f"the weight of layer {layer.name!r} holds no values, or is offloaded")
    return weight != 0


def _obstacle(layer: Layer) -> str | None:
    in_attention = any(isinstance(x, nn.MultiheadAttention) for x in layer.parents[-1:])
    if in_attention and layer.module is layer.parents[-1].out_proj:
        return "nn.MultiheadAttention never calls it, so torch's hook would not run"
    return obstacle(layer)


def _holders(
    layer: Layer, owned: dict[int, dict[nn.Module, str]]
) -> Iterator[tuple[nn.Module, str]]:
    """The layer and the modules tied to it, through which training could refill its zeros."""
    yield layer.slot
    for module in () if layer.masked else owned[id(layer.weight)]:
        for name, parameter in own_parameters(module).items():
            if parameter is layer.weight and name not in (f"{x}_orig" for x in _masked(module)):
                yield module, name


def _is_pretrained(layer: Layer) -> bool:
    """Whether the layer belongs to a model that is saved by `save_pretrained`."""
    libraries = {type(x).__module__.partition(".")[0] for x in (*layer.parents, layer.module)}
    by_library = not libraries.isdisjoint({"transformers", "diffusers"})
    return by_library or any(hasattr(parent, "save_pretrained") for parent in layer.parents)


def _keep_plain_keys(module: nn.Module) -> None:
    """Have a module save each masked weight under its own key, and load it in either form."""
    if not vars(module).get("_keeps_plain_keys"):
        vars(module)["_keeps_plain_keys"] = True
        module.register_state_dict_post_hook(save_masked_weights)
        module.register_load_state_dict_pre_hook(load_masked_weights)


def save_masked_weights(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A `state_dict` hook. Pickled models refer to it by name."""
    for name in _masked(module):
        key = prefix + name
        state[key] = state.pop(f"{key}_orig") * state.pop(f"{key}_mask")


def load_masked_weights(module: nn.Module, state: dict[str, Any], prefix: str, *_: Any) -> None:
    """A `load_state_dict` hook. Pickled models refer to it by name."""
    for name in _masked(module):
        if (key := prefix + name) in state:
            weight = state.pop(key)
            state |= {f"{key}_orig": weight, f"{key}_mask": (weight != 0).to(weight.dtype)}


def _masked(module: nn.Module) -> list[str]:
    names = (key.removesuffix("_orig") for key in own_parameters(module) if key.endswith("_orig"))
    return [name for name in names if f"{name}_mask" in own_buffers(module)]


def _product(module: nn.Module, name: str) -> Tensor:
    return getattr(module, f"{name}_orig") * getattr(module, f"{name}_mask")
