"""Checking that a layer can be pruned, and writing new weights to a model atomically."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from torchsparse_opt.models import Kind, Layer, adapted


def obstacle(layer: Layer, *, experts: bool = False, offloaded: bool = False) -> str | None:
    """Why a new weight cannot simply be written to this layer, and what to do about it.

    Args:
        experts: Whether the caller handles a stack of experts.
        offloaded: Whether the caller can reach this weight's values although it is on "meta".
    """
    is_linear = layer.kind is Kind.LINEAR or (experts and layer.kind is Kind.EXPERTS)
    if not (is_linear or layer.is_convolution):
        return f"{type(layer.module).__name__} layers are not supported"
    if parametrize.is_parametrized(*layer.slot):
        return "its weight is parametrized; call parametrize.remove_parametrizations first"
    if layer.masked:
        return "its weight is masked; call torch.nn.utils.prune.remove first"
    if not isinstance(layer.weight, nn.Parameter) and not nn.parameter.is_lazy(layer.weight):
        return "its weight is computed by a hook, such as weight_norm's; remove that first"
    if nn.parameter.is_lazy(layer.weight) or not layer.weight.numel():
        return "its weight holds no values"
    if layer.weight.is_meta and not offloaded:
        return "its weight holds no values, or is offloaded"
    if type(layer.weight) is not nn.Parameter or not layer.weight.is_floating_point():
        return "its weight is sharded, quantized or complex"
    return None


def refuse_adapters(model: nn.Module, layers: Iterable[Layer]) -> None:
    """Raise if one of these layers carries an adapter, such as LoRA's, that is not merged."""
    if found := adapted(model, layers):
        raise ValueError(
            f"layer {found[0].merged_name!r} carries an adapter. Merging it would undo the "
            "pruning, and saving it would leave the pruned weight out: call merge_and_unload() "
            "first, and prune the model that it returns"
        )


def require_finite_weights(
    layer: Layer, values: Callable[[Tensor], Tensor] = Tensor.detach
) -> None:
    """Raise for NaN or inf in the weight or the bias, whose `values` may be kept elsewhere."""
    if not all(x is None or values(x).isfinite().all() for x in (layer.weight, layer.bias)):
        raise ValueError(f"the parameters of layer {layer.name!r} hold NaN or inf")


def write(updates: Iterable[tuple[Tensor, Tensor]]) -> None:
    """Give each parameter its new value: all of them or, if interrupted, none."""
    done: list[tuple[Tensor, Tensor]] = []
    # Inference mode may write to any parameter, one made under it included.
    with torch.inference_mode():
        try:
            for parameter, value in updates:
                old = parameter.clone()
                done.append((parameter, old))
                parameter.copy_(value)
                done[-1] = (parameter, value.copy_(old))  # frees `old`: no third copy of the model
        except BaseException:
            for parameter, old in done:
                parameter.copy_(old)
            raise
