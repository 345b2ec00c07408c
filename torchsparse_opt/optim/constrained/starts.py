"""The first support of a tensor that already has zeros, under a ramp or after `freeze()`."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsparse_opt.constraints import Groups
from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.coverage import listed
from torchsparse_opt.optim.pooled_groups import PooledGroups
from torchsparse_opt.optim.shards import count_nonzero, gathered, local

from .masks.saliency import MAX_SCORE, MIN_SCORE
from .masks.select import concat_scores, select


def ramp_starts(budget: Budget, joining: set[Tensor]) -> dict[Tensor, tuple[Tensor, int]]:
    """For each joining tensor that is sparse, its support and how many of its units are zero.

    A tensor that is all zero has been initialised so, not pruned, and starts dense.
    """
    masks = budget.nonzero()
    counts = count_nonzero(masks, budget.params)
    triples = list(zip(budget.params, masks, counts, strict=True))
    sparse = [p in joining and 0 < count < p.numel() for p, _, count in triples]
    if not any(sparse):
        return {}
    pairs = zip(masks, sparse, strict=True)
    gone = missing_units(budget, [mask if yes else torch.ones_like(mask) for mask, yes in pairs])
    starts = {p: (mask, gone[p]) for (p, mask, _), yes in zip(triples, sparse, strict=True) if yes}
    if isinstance(budget.constraint, Groups):  # its groups span the tensors
        first = next(iter(starts))
        starts[first] = starts[first][0], sum(gone.values())
    return starts


def frozen_starts(
    budget: Budget, joining: set[Tensor]
) -> tuple[dict[Tensor, Tensor], list[Warning]]:
    """The supports that `freeze()` fixes for the joining tensors, and any warnings.

    A tensor that is all zero, such as LoRA's B, gets what room the others leave in the budget. Its
    entries compete for that by the size of their gradient.
    """
    masks = dict(zip(budget.params, budget.nonzero(), strict=True))
    counts = count_nonzero(masks.values(), budget.params)
    blank = [p for p, count in zip(masks, counts, strict=True) if p in joining and not count]
    if blank:
        scores = [mask * MAX_SCORE for mask in masks.values()]
        for index, param in enumerate(masks):
            if any(param is other for other in blank):
                scores[index] = _gradient_sizes(param)
        unshared = replace(budget, fair=False)  # an all-zero tensor takes nothing from the rest
        chosen = dict(zip(masks, select(unshared, concat_scores(scores), None), strict=True))
        masks |= {param: chosen[param] for param in blank}
    names = dict(zip(budget.params, budget.names, strict=True))
    given = zip(blank, count_nonzero([masks[p] for p in blank], blank), strict=True)
    short = [f"{n:,} of the {p.numel():,} in {names[p]}" for p, n in given if n < p.numel()]
    message = (
        f"freeze() found tensors that are all zero, and the budget has room to train only "
        f"{listed(short)}; the rest stay zero. To train all of such a tensor, leave it out of "
        'layers=, or put it in a param group with "constraint": None'
    )
    starts = {param: mask for param, mask in masks.items() if param in joining}
    return starts, [UserWarning(message)] if short else []


def _gradient_sizes(param: Tensor) -> Tensor:
    assert param.grad is not None
    sizes = local(param.grad).to_dense().float().abs().nan_to_num_(0)
    return sizes.clamp_(MIN_SCORE, MAX_SCORE**0.5)  # no sum of these outweighs a frozen weight


def missing_units(budget: Budget, masks: Sequence[Tensor]) -> dict[Tensor, int]:
    """For each tensor, the number of its entries or groups that lie wholly off the mask.

    Groups that span the tensors are all counted with the first.
    """
    return dict(zip(budget.params, _missing_units(budget, masks), strict=True))


def _missing_units(budget: Budget, masks: Sequence[Tensor]) -> Sequence[int]:
    constraint, params = budget.constraint, budget.params
    wholes = (gathered(mask, param) for mask, param in zip(masks, params, strict=True))
    if isinstance(constraint, PooledGroups):
        oriented = (way.oriented(x) for way, x in zip(budget.layouts, wholes, strict=True))
        pairs = zip(oriented, constraint.unit_costs(), strict=True)
        return [cost * int((constraint.totals(mask.float()) == 0).sum()) for mask, cost in pairs]
    if isinstance(constraint, Groups):
        joined = budget.join(list(wholes))
        labels = constraint.partition(budget.shape, joined.device).labels
        assert labels is not None
        return [budget.units - len(labels[joined.reshape(-1)].unique()), *[0] * (len(params) - 1)]
    return [p.numel() - n for p, n in zip(params, count_nonzero(masks, params), strict=True)]
