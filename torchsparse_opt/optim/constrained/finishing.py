"""Pruning a model, or a copy of it, to the final budget outside of a step."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.normalized import refresh_singular_vectors, zero_empty_slices
from torchsparse_opt.optim.shards import (
    count_nonzero,
    gathered,
    is_sharded,
    local,
    own_part,
    reshard,
    sharded_like,
    sharded_modules,
    whole,
)
from torchsparse_opt.optim.weights import Weight

from .active import ActiveBudgets
from .batch_norm import live_neurons
from .counterparts import counterparts, singular_vectors_in
from .masks.blocks import restrict
from .masks.bounds import clip_to_bounds
from .masks.saliency import Saliency, measure
from .masks.select import allows, select_by
from .masks.state import MaskStates
from .masks.update import emptied_tensors
from .statistics import NormStatistics


def cut_model(active: ActiveBudgets, statistics: NormStatistics) -> list[Warning]:
    """Prune the model to the final budgets, and reset the supports. Returns any warnings."""
    budgets = active.current()
    params = [param for budget in budgets for param in budget.params]
    before = _counts(budgets)
    masks = [_final_masks(active, budget, budget.nonzero()) for budget in budgets]
    after = count_nonzero((mask for some in masks for mask in some), params)
    for budget, some in zip(budgets, masks, strict=True):
        _cut(budget, some)
        if before != after:
            refresh_singular_vectors(budget)
    active.set_supports_to_nonzeros(spare_zero_tensors=False)
    active.withheld = False
    return [
        *emptied_tensors(budgets, before, after),
        *statistics.mend(_shrunk(budgets, before, after)),
    ]


def withhold(active: ActiveBudgets, statistics: NormStatistics) -> list[Warning]:
    """Prune the model to the final budget for a checkpoint, reversibly, so the ramp can resume.

    The supports stay, and the weights on them are saved in the dense copies, unused there.
    """
    before = _counts(active.budgets)
    for budget in active.budgets:
        states = active.mask_states([budget])
        assert states.dense_copies is not None
        masks = _final_masks(active, budget, budget.nonzero())
        for copy, value, support in zip(
            states.dense_copies, states.values, states.supports, strict=True
        ):
            copy.copy_(value.where(support, copy))
        _cut(budget, masks)
        refresh_singular_vectors(budget)
    active.withheld = True
    return statistics.mend(_shrunk(active.budgets, before, _counts(active.budgets)))


def release(active: ActiveBudgets) -> None:
    """Restore the weights that `withhold` pruned, if it has been called."""
    if active.withheld:
        states, active.withheld = active.mask_states(active.budgets), False
        triples = zip(states.dense_copies or (), states.values, states.supports, strict=True)
        for copy, value, support in triples:
            value.copy_(copy.where(support & (value == 0), value))


def cut_copy(active: ActiveBudgets, statistics: NormStatistics, copy: Any) -> list[Warning]:
    """Prune a copy, on any device, to the best part of the supports that the budgets allow."""
    reshard(sharded_modules(copy))
    budgets = active.current()
    params = [param for budget in budgets for param in (*budget.params, *_gains(budget))]
    if not params:
        return []
    groups, names = active.optimizer.param_groups, active.coverage.names
    found = [counterparts(copy, params, groups, names)]
    for param, name in active.coverage.aliases:  # a copied state_dict holds a tied tensor twice
        if param in found[0]:
            with suppress(ValueError):
                found.append(counterparts(copy, params, groups, names | {param: name}))
    before, after = list[float](), list[float]()
    cut = list[Tensor]()
    for budget in budgets:
        supports = active.mask_states([budget]).supports or budget.nonzero()
        masks = _final_masks(active, budget, supports)
        before += count_nonzero(supports, budget.params)
        after += count_nonzero(masks, budget.params)
        _share_held_biases(active, budget, supports, copy)
        for theirs in {tuple(id(some[p]) for p in budget.params): some for some in found}.values():
            moved = [
                _moved(mask, p, theirs[p]) for mask, p in zip(masks, budget.params, strict=True)
            ]
            known = tuple(_with_gain_from(weight, theirs) for weight in budget.weights)
            own = replace(budget, params=tuple(theirs[p] for p in budget.params), weights=known)
            held = _counts([own])
            _cut(own, moved)
            cut += _shrunk([budget], held, _counts([own]))
            with _writing(own):
                refresh_singular_vectors(own, partial(singular_vectors_in, copy))
    return statistics.mend_copy(cut, copy, found[0], ramping=before != after)


def _share_held_biases(
    active: ActiveBudgets, budget: Budget, supports: Sequence[Tensor], copy: Any
) -> None:
    """Give the copy's empty neurons before a batch norm the biases at which the model holds them.

    The norm's running mean settles at those. An average lags, and the norm would divide the gap by
    a standard deviation of almost zero.
    """
    groups, names = active.optimizer.param_groups, active.coverage.names
    for param, weight, support in zip(budget.params, budget.weights, supports, strict=False):
        if weight.is_normed and (bias := weight.bias) is not None:
            live = live_neurons(param, weight, support)
            try:
                theirs = counterparts(copy, [param, bias], groups, names)[bias]
            except ValueError:  # the copy need hold only the constrained tensors
                continue
            with torch.inference_mode(theirs.is_inference()):
                own, held = local(theirs), own_part(whole(bias.detach()), theirs)
                own.copy_(own.where(own_part(live, theirs), held.to(own)))


def _counts(budgets: Sequence[Budget]) -> Sequence[float]:
    params = [param for budget in budgets for param in budget.params]
    return count_nonzero((mask for budget in budgets for mask in budget.nonzero()), params)


def _shrunk(
    budgets: Sequence[Budget], before: Sequence[float], after: Sequence[float]
) -> list[Tensor]:
    """The budgets' tensors that were cut, given their non-zero counts."""
    params = (param for budget in budgets for param in budget.params)
    return [param for param, old, new in zip(params, before, after, strict=False) if new < old]


def _final_masks(
    active: ActiveBudgets, budget: Budget, masks: Sequence[Tensor]
) -> Sequence[Tensor]:
    """The highest-scoring subset of `masks` that the final budget allows. Nothing is changed."""
    if allows(budget, masks):
        return masks
    states = [
        {
            **active.optimizer.state.get(param, {}),
            "support": sharded_like(mask, param),
            "dense_copy": None,
        }
        for param, mask in zip(budget.params, masks, strict=True)
    ]
    own = MaskStates(budget.params, states, by_magnitude=active.by_magnitude)
    saliency = Saliency(budget, own, measure(own, active.optimizer.param_groups), returns=False)
    return [
        mask & best for mask, best in zip(masks, select_by(budget, saliency, None), strict=True)
    ]


def _cut(budget: Budget, masks: Sequence[Tensor]) -> None:
    """Zero the budget's tensors off the masks, and bring them within its bounds."""
    with _writing(budget):
        restrict(list(map(local, budget.params)), masks)
        clip_to_bounds(budget)
        zero_empty_slices(budget)


def _writing(budget: Budget) -> torch.inference_mode:
    """The context for writing the tensors: inference tensors need inference mode."""
    return torch.inference_mode(any(param.is_inference() for param in budget.params))


def _moved(mask: Tensor, param: Tensor, copy: Tensor) -> Tensor:
    """This rank's mask of `param`, for its part of `copy`."""
    if is_sharded(param) == is_sharded(copy):
        return mask.to(copy.device)
    return own_part(gathered(mask, param), copy)


def _gains(budget: Budget) -> list[Tensor]:
    norms = (weight.normalization for weight in budget.weights)
    return [norm.gain for norm in norms if norm is not None and norm.gain is not None]


def _with_gain_from(weight: Weight, theirs: Mapping[Tensor, Tensor]) -> Weight:
    norm = weight.normalization
    if norm is None:
        return weight
    gain = None if norm.gain is None else theirs[norm.gain]
    return replace(weight, normalization=norm._replace(gain=gain))
