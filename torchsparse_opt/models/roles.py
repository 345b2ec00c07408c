"""Inferring output layers and batch-normed layers from the order and widths of modules."""

import re
from itertools import pairwise
from typing import Any, NamedTuple

from torch import nn

from .layers import Kind, Layer

_FUSED_COUNTS = (1, 2, 3)  # projections that one layer may hold, as for a gate or for attention
_OUTPUT_MODULES = (
    nn.Tanh,
    nn.Sigmoid,
    nn.Softmax,
    nn.LogSoftmax,
    nn.Softplus,
    nn.Flatten,
    nn.Unflatten,
)
_HEAD_NAMES = re.compile(
    r"(^|_)(heads?|out(put)?|classifier|cls|seg|aux|logits?|actor|policy|critic|mu|mean)\d*($|_)"
)


class _Widths(NamedTuple):
    outputs: int
    inputs: int


def output_layers(model: nn.Module, layers: list[Layer]) -> set[Layer]:
    """The layers whose outputs may be the model's own, since no later layer can be reading them.

    One that is not the last counts as read if a later layer takes its width, or if a norm of that
    width comes next. Widths can match by chance, so it must not look like a head either.
    """
    layers = [x for x in layers if not x.is_adapter and x.kind is not Kind.EMBEDDING]
    weighted = {layer.module for layer in layers}
    following = dict(pairwise(x for x in model.modules() if x in weighted or _norm_width(x)))
    found, read, flattened = set(), set[int](), set[int]()
    for layer in reversed(layers):
        outputs, inputs = _widths(layer)
        hidden = (
            layer.is_part
            or outputs in read
            or (layer.is_convolution and any(x % max(outputs, 1) == 0 for x in flattened))
            or (bool(read) and _norm_width(following.get(layer.module)) == outputs)
        )
        if not hidden or _looks_like_a_head(layer):
            found.add(layer)
        read |= {count * inputs for count in _FUSED_COUNTS}
        flattened |= set() if layer.is_convolution else {inputs}
    return found


def batch_normed_layers(model: nn.Module, layers: list[Layer], outputs: set[Layer]) -> set[Layer]:
    """The layers whose output channels may each be normalised, as by a batch norm."""
    places = {module: place for place, module in enumerate(model.modules())}
    for norm in filter(_norms_each_channel, places):
        if getattr(norm, "has_uninitialized_params", bool)():
            raise ValueError(
                f"a {type(norm).__name__} has no shape yet; run the lazy module once first"
            )
    last = {_norm_width(x): places[x] for x in places if _norms_each_channel(x)}
    return {
        layer
        for layer in layers
        if not layer.is_part
        and (width := _widths(layer).outputs) in last
        and (layer not in outputs or last[width] > places[layer.module])
    }


def has_statistics(module: nn.Module) -> bool:
    """Whether this is a norm that keeps running statistics."""
    return bool(getattr(module, "track_running_stats", False))


def _looks_like_a_head(layer: Layer) -> bool:
    """Whether a layer is named like a head or ends a branch, and is not in a series of blocks."""
    if layer.is_part or not layer.parents:
        return False
    *above, parent = layer.parents
    if any(isinstance(module, nn.Sequential | nn.ModuleList) for module in above):
        return False
    if isinstance(parent, nn.Sequential):
        rest = list(parent)[list(parent).index(layer.module) + 1 :]
        return all(isinstance(module, _OUTPUT_MODULES) for module in rest)
    return bool(_HEAD_NAMES.search(layer.name.rpartition(".")[2]))


def _widths(layer: Layer) -> _Widths:
    """A layer's output and input widths, from its attributes: computing a weight may change it."""
    module: Any = layer.module
    if layer.is_convolution:
        return _Widths(module.out_channels, module.in_channels)
    if isinstance(module, nn.Linear):
        return _Widths(module.out_features, module.in_features)
    return _Widths(*layer.shape[:2])


def _norms_each_channel(module: nn.Module) -> bool:
    if isinstance(module, nn.GroupNorm):
        return module.num_groups == module.num_channels
    return hasattr(module, "track_running_stats")


def _norm_width(module: Any) -> int | None:
    """The features of a batch, instance, group or layer norm; None for any other module."""
    if shape := getattr(module, "normalized_shape", None):
        return shape if isinstance(shape, int) else shape[0]
    if "Norm" in type(module).__name__ or hasattr(module, "track_running_stats"):
        return getattr(module, "num_features", getattr(module, "num_channels", None))
    return None
