"""Cutting a model, or a copy of it, to given masks outside of a step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.coverage import Normalization, Weight
from torchsparse_opt.optim.shards import gathered, is_sharded, local, own_part

from .masks.blocks import restrict
from .masks.bounds import clip_to_bounds
from .normalized import zero_empty_slices


def cut(budget: Budget, masks: Sequence[Tensor]) -> None:
    """Zero the budget's tensors off the masks, and bring them within its bounds."""
    # A copy that was made in inference mode can be written only there.
    with torch.inference_mode(any(param.is_inference() for param in budget.params)):
        restrict(list(map(local, budget.params)), masks)
        clip_to_bounds(budget)
        zero_empty_slices(budget)


def cut_copy(budget: Budget, masks: Sequence[Tensor], theirs: Mapping[Tensor, Tensor]) -> None:
    """`cut` the counterparts of the budget's tensors, which may have another device or dtype."""
    params = tuple(theirs[param] for param in budget.params)
    known = tuple(_with_gain_from(weight, theirs) for weight in budget.weights)
    moved = [
        mask.to(copy.device)
        if is_sharded(param) == is_sharded(copy)
        else own_part(gathered(mask, param), copy)
        for mask, param, copy in zip(masks, budget.params, params, strict=True)
    ]
    cut(replace(budget, params=params, known=known), moved)


def gains(budget: Budget) -> list[Tensor]:
    """The gains of the budget's tensors that are under weight norm."""
    norms = (weight.normalization for weight in budget.weights)
    return [norm.gain for norm in norms if norm is not None and norm.gain is not None]


def _with_gain_from(weight: Weight, theirs: Mapping[Tensor, Tensor]) -> Weight:
    norm = weight.normalization
    if norm is None:
        return weight
    gain = None if norm.gain is None else theirs[norm.gain]
    return replace(weight, normalization=Normalization(norm.dim, gain))
