"""Changing the form of a copy of a model."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import prune as torch_prune

from .dataflow import Units

PER_UNIT = ("weight", "bias", "running_mean", "running_var")


def unmasked_copy(model: nn.Module) -> nn.Module:
    """A copy without gradients, in which the masks of `torch.nn.utils.prune` are applied."""
    attributes = (value for module in model.modules() for value in vars(module).values())
    computed = {id(x): x.detach().clone() for x in attributes if isinstance(x, Tensor)}
    small = copy.deepcopy(model, computed)
    for module in small.modules():
        for hook in list(module._forward_pre_hooks.values()):
            if isinstance(hook, torch_prune.BasePruningMethod):
                torch_prune.remove(module, hook._tensor_name)
    small.zero_grad()
    return small


def replace(model: nn.Module, name: str, module: nn.Module) -> nn.Module:
    """Put a module in another's place and mode. Returns the model, which may be that place."""
    module.training = model.get_submodule(name).training
    if not name:
        return module
    model.set_submodule(name, module)
    return model


def remove_dead(model: Any, units: Units) -> bool:
    """Remove the units that no reader uses, and the constant ones; say whether there were any.

    What a constant unit adds to a reader's output moves into that reader's bias.
    """
    writers = [model.get_submodule(name) for name in units.writers]
    width = len(writers[0].weight)
    dead = torch.stack([~writer.weight.flatten(1).any(1) for writer in writers]).all(0)
    unused = torch.ones_like(dead)
    received = {model.get_submodule(name): x for name, x in units.constants(model).items()}
    for reader, constants in received.items():
        used = _by_unit(reader, width).any(2).any(0)
        foldable = constants == 0 if _pads_with_zeros(reader) else constants.isfinite()
        dead &= foldable | ~used
        unused &= ~used
    dead |= unused
    dead[0] &= ~dead.all()  # layers of no width do not run
    if not dead.any():
        return False
    alive = (~dead).nonzero()[:, 0]
    for reader, constants in received.items():
        folded = torch.where(dead & constants.isfinite(), constants, 0)
        _add_to_bias(reader, _by_unit(reader, width).sum(2) @ folded)
        keep_inputs(reader, alive, width)
    for module in writers + [model.get_submodule(name) for name in units.norms]:
        for name in PER_UNIT:
            if (tensor := getattr(module, name, None)) is not None:
                put(module, name, tensor[alive])
    return True


def keep_inputs(layer: Any, index: Tensor, width: int) -> None:
    """Keep the weights for these of `width` units, each of which may be several inputs."""
    kept = _by_unit(layer, width)[:, index]
    put(layer, "weight", kept.reshape(len(kept), -1, *layer.weight.shape[2:]))


def put(module: nn.Module, name: str, value: Tensor) -> None:
    """Replace a parameter or buffer with one of another shape, and restate the module's sizes."""
    if name in module._parameters:
        like = module._parameters[name]
        like = module.get_parameter("weight") if like is None else like
        value = nn.Parameter(value, like.requires_grad)
    setattr(module, name, value)
    if name in ("weight", "running_mean"):
        sizes = [("out_features", "out_channels", "num_features"), ("in_features", "in_channels")]
        for size, attributes in zip(value.shape, sizes, strict=False):
            vars(module).update({key: size for key in attributes if key in vars(module)})


def _by_unit(layer: Any, width: int) -> Tensor:
    """The weight as (outputs, units, weights for each unit)."""
    return layer.weight.reshape(len(layer.weight), width, -1)


def _pads_with_zeros(layer: Any) -> bool:
    padded = any(getattr(layer, "_reversed_padding_repeated_twice", ()))
    return padded and layer.padding_mode == "zeros"


def _add_to_bias(layer: Any, shift: Tensor) -> None:
    if shift.any():
        put(layer, "bias", shift if layer.bias is None else layer.bias + shift)
