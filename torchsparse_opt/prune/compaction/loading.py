"""Rebuilding a compacted model from its architecture and its `state_dict`."""

from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import find_layers, is_transposed, require_module
from torchsparse_opt.packing import is_packed, unpack
from torchsparse_opt.prune.units import attributes
from torchsparse_opt.prune.units.configs import Lengths
from torchsparse_opt.prune.units.depth import restore_blocks
from torchsparse_opt.prune.units.groups import Axis
from torchsparse_opt.prune.units.references import forget_checkpoint, restore_heads
from torchsparse_opt.prune.units.resizing import apply_config_patches, error_summary, exact_configs
from torchsparse_opt.prune.units.runs import Run, outputs_of
from torchsparse_opt.prune.units.surgery import (
    frozen_modules,
    is_plain,
    locate,
    put,
    replace,
    shallow_copy,
    unshare,
)
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY

from .checkpoints import State, in_own_format, never_saved
from .made_up import synthetic_batch
from .modules import SelectedInputs, SparseLinear, refuse_dense_loading


def load_compact(model: nn.Module, state_dict: Mapping[str, Tensor]) -> nn.Module:
    """A copy of `model`, reshaped to fit the `state_dict` of a smaller one and loaded with it.

    Args:
        model: The architecture before `compact` or `structured`, with any weights. Not changed.
        state_dict: The `state_dict()` of what they returned, or the tensors that its
            `save_pretrained` wrote. Either may be packed, by `tso.pack`.
    """
    require_module(model)
    if not isinstance(state_dict, Mapping):
        raise TypeError(
            "state_dict must be a compacted model's state_dict(), or torch.load(file) of one; "
            f"got {type(state_dict).__name__}"
        )
    saved = unpack(state_dict) if is_packed(state_dict) else state_dict
    state_dict = in_own_format(model, saved)
    with torch.inference_mode(False), torch.no_grad():
        original = _with_biases(restore_blocks(model, state_dict), state_dict)
        small = shallow_copy(original)
        for name, module in list(small.named_modules()):
            if (
                fitted := _matched_to_state(module, state_dict, f"{name}.".lstrip("."))
            ) is not module:
                small = replace(small, name, fitted)
        counts = attributes.recorded(small, state_dict)
        lengths = _changed_lengths(original, small)
        for prefix, config in exact_configs(original, lengths).items():
            if not any(key.startswith(prefix) for key in counts):
                apply_config_patches(small, {prefix: config})
        attributes.record(small, counts)
        restore_heads(small, state_dict)
        refuse_dense_loading(small)
        unshare(small, model)
        _load(small, in_own_format(small, saved))  # again, since some rules read the config
        if lengths:
            _require_same_interface(original, small)
    forget_checkpoint(small, model)
    return small


def _with_biases(model: nn.Module, state: State) -> nn.Module:
    """The model, with a bias in each layer that has gained one from constant inputs."""
    for layer in find_layers(model):
        lacks = is_plain(layer.module) and layer.module.bias is None
        if lacks and f"{layer.name}.bias".lstrip(".") in state:
            outputs = layer.layout.shape(layer.weight.shape)[0]
            put(layer.module, "bias", layer.weight.new_zeros(outputs))
    return model


def _matched_to_state(module: Any, state: State, prefix: str) -> nn.Module:
    """The module, resized or replaced to match the layout and shapes in `state` at this prefix."""

    def saved(key: str, like: Tensor) -> Tensor:
        value = state[prefix + key]
        dtype = like.dtype if value.is_floating_point() else value.dtype
        return value.detach().to(like.device, dtype, copy=True)

    if not is_plain(module):
        own = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        tensors = dict(own)
    elif f"{prefix}values" in state:
        bias = saved("bias", module.weight) if f"{prefix}bias" in state else None
        arrays = (saved(key, module.weight) for key in ("values", "columns", "offsets"))
        sparse = SparseLinear(*arrays, bias, int(state[f"{prefix}size"]))  # type: ignore[call-arg,arg-type]
        sparse.transposed = is_transposed(module)
        return sparse
    elif f"{prefix}index" in state:
        layer = _matched_to_state(module, state, f"{prefix}layer.")
        return SelectedInputs(layer, saved("index", module.weight), int(state[f"{prefix}size"]))
    else:
        tensors = {"weight": module.weight, "bias": module.bias}
    for key, own in tensors.items():
        if prefix + key in state and (own is None or own.shape != state[prefix + key].shape):
            put(module, key, saved(key, module.weight if own is None else own))
    return module


def _changed_lengths(model: nn.Module, small: nn.Module) -> Lengths:
    lengths: Lengths = {}
    for key, old in chain(model.named_parameters(), model.named_buffers()):
        new = getattr(getattr(*locate(small, key)), "shape", old.shape)
        if len(new) != old.ndim or any(map(int.__gt__, new, old.shape)):
            raise _mismatch_error(f"{key} has shape {tuple(new)}, and {tuple(old.shape)} in model")
        pairs = enumerate(zip(new, old.shape, strict=False))
        lengths |= {Axis(key, dim): length for dim, (length, before) in pairs if length != before}
    return lengths


def _require_same_interface(model: nn.Module, small: nn.Module) -> None:
    """Refuse a loaded model that fails, or whose output shapes differ, on a synthetic input.

    Nothing is checked if no such input is found, or if it does not reach every layer.
    """
    if (batch := synthetic_batch(model)) is None:
        return
    runs, frozen = [Run(batch)], frozen_modules(model)
    idle = {x.key.rpartition(".")[0] for x in find_layers(model) if x.name not in frozen}

    def call(name: str, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        idle.discard(name)
        return forward(*args, **kwargs)

    expected = outputs_of(model, runs, {name: partial(call, name) for name in idle})
    if idle:
        return  # the cut may have been made for another way of calling the model
    try:
        found = [x.shape for x in outputs_of(small, runs)]
    except OUT_OF_MEMORY:
        raise
    except Exception as error:  # a model's code may raise anything at a width it does not know
        raise _mismatch_error(f"it fails on the model's inputs ({error_summary(error)})") from error
    if found != [x.shape for x in expected]:
        raise _mismatch_error("its outputs have other shapes than the model's")


def _mismatch_error(evidence: str) -> ValueError:
    return ValueError(
        f"state_dict is not that of a compacted or narrowed copy of model: {evidence}. Pass the "
        "architecture as it was before the cut"
    )


def _load(small: nn.Module, state_dict: State) -> None:
    """Load strictly, but allow tied weights, unsaved keys and dummy weights to be absent."""
    own = small.state_dict(keep_vars=True)
    state = OrderedDict(state_dict)
    vars(state).update(vars(own) | getattr(state_dict, "__dict__", {}))  # the modules' versions
    given = {id(own[key]): state[key] for key in own.keys() & state.keys()}
    for key, tensor in own.items():
        if id(tensor) in given:  # safetensors holds a tied weight once
            state.setdefault(key, given[id(tensor)])
    for key in never_saved(small) & own.keys():
        state.setdefault(key, own[key])
    for name, module in small.named_modules():
        if isinstance(module, SelectedInputs | SparseLinear):
            key = f"{name}.weight".lstrip(".")
            state.pop(key, None)
            state.update({key: own[key]} if key in own else {})
    small.load_state_dict(state)
