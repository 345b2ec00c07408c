"""Handing a pruned model's zeros over to `torch.nn.utils.prune`."""

from typing import Any

from torch import Tensor, nn
from torch.nn.utils import prune as torch_prune

from torchsparse_opt.models import Layer, chosen, find_layers

from .lookup import obstacle, refuse_adapters


def masks(model: nn.Module, layers: Any = None) -> dict[str, Tensor]:
    """Where each weight is non-zero, by its `state_dict` key.

    Args:
        layers: Names or patterns, as for `layers`. By default, every layer that holds a zero.
    """
    return {layer.key: layer.weight != 0 for layer in _with_zeros(model, layers)}


def attach_masks(model: nn.Module, layers: Any = None) -> list[str]:
    """Hold the present zeros with `torch.nn.utils.prune`, so that any optimizer keeps them.

    This adds torch's hooks, `weight_orig` and `weight_mask`; `torch.nn.utils.prune.remove` takes
    them off again. Returns the names of the layers that got a mask.

    Args:
        layers: Names or patterns, as for `layers`. By default, every layer that holds a zero.
    """
    found = [layer for layer in _with_zeros(model, layers) if not layer.masked]
    refuse_adapters(model, found)
    attentions = [m for m in model.modules() if isinstance(m, nn.MultiheadAttention)]
    for layer in found:
        reason = obstacle(layer)
        if any(layer.module is attention.out_proj for attention in attentions):
            reason = "nn.MultiheadAttention never calls it, so torch's hook would not run"
        if reason:
            raise ValueError(
                f"layer {layer.name!r} cannot be masked: {reason}. Leave it out of layers=, or "
                "fine-tune with optim.Constrained(...).freeze(), which needs no masks"
            )
    for layer in found:
        torch_prune.custom_from_mask(layer.module, layer.weight_name, layer.weight != 0)
    return [layer.name for layer in found]


def _with_zeros(model: nn.Module, layers: Any) -> list[Layer]:
    found = {(x.module, x.weight_name): x for x in reversed(chosen(find_layers(model), layers))}
    weighted = [x for x in reversed(found.values()) if hasattr(x.module, x.weight_name)]
    return [layer for layer in weighted if layers is not None or not layer.weight.all()]
