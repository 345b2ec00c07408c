"""The first support of a tensor that already has zeros, under a ramp or after `freeze()`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.constraints import Groups
from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.coverage import listed
from torchsparse_opt.optim.pooled_groups import PooledGroups
from torchsparse_opt.optim.shards import count_nonzero, gathered, local

from .masks.saliency import LEAST_SCORE, TOP_SCORE
from .masks.select import laid_end_to_end, select


def ramp_starts(budget: Budget, joining: set[Tensor]) -> dict[Tensor, tuple[Tensor, int]]:
    """For each joining tensor that is sparse, its support and how many of its units are gone.

    A tensor that is all zero has been initialised so, not pruned, and starts dense.
    """
    masks = budget.nonzero()
    counts = count_nonzero(masks, budget.params)
    triples = list(zip(budget.params, masks, counts, strict=True))
    sparse = [p in joining and 0 < count < p.numel() for p, _, count in triples]
    if not any(sparse):
        return {}
    pairs = zip(masks, sparse, strict=True)
    gone = _missing_units(budget, [mask if yes else torch.ones_like(mask) for mask, yes in pairs])
    starts = {
        p: (mask, n) for (p, mask, _), n, yes in zip(triples, gone, sparse, strict=True) if yes
    }
    if len(gone) > 1 and isinstance(budget.constraint, Groups):  # its groups span the tensors
        first = next(iter(starts))
        starts = {p: (mask, gone[0] if p is first else 0) for p, (mask, _) in starts.items()}
    return starts


def frozen_starts(
    budget: Budget, joining: set[Tensor]
) -> tuple[dict[Tensor, Tensor], list[Warning]]:
    """The supports that `freeze()` fixes for the joining tensors, and what to tell the user.

    A tensor that is all zero, such as LoRA's B, gets what room the others leave in the budget. Its
    entries compete for that by the size of their gradient.
    """
    masks = dict(zip(budget.params, budget.nonzero(), strict=True))
    counts = count_nonzero(masks.values(), budget.params)
    blank = [p for p, count in zip(masks, counts, strict=True) if p in joining and not count]
    if blank:
        scores = [mask * TOP_SCORE for mask in masks.values()]
        for index, param in enumerate(masks):
            if any(param is other for other in blank):
                scores[index] = _gradient_sizes(param)
        chosen = dict(zip(masks, select(budget, laid_end_to_end(scores), None), strict=True))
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
    return sizes.clamp_(LEAST_SCORE, TOP_SCORE**0.5)  # no sum of these outweighs a frozen weight


def _missing_units(budget: Budget, masks: Sequence[Tensor]) -> Sequence[int]:
    """For each tensor, its entries or groups that lie wholly off the mask."""
    constraint, params = budget.constraint, budget.params
    wholes = (gathered(mask, param) for mask, param in zip(masks, params, strict=True))
    if isinstance(constraint, PooledGroups):
        oriented = (way.oriented(x) for way, x in zip(budget.layouts, wholes, strict=True))
        return [int((constraint.totals(mask.float()) == 0).sum()) for mask in oriented]
    if isinstance(constraint, Groups):
        joined = budget.join(list(wholes))
        labels = constraint.partition(budget.shape, joined.device).labels
        assert labels is not None
        return [budget.units - len(labels[joined.reshape(-1)].unique())] * len(params)
    return [p.numel() - n for p, n in zip(params, count_nonzero(masks, params), strict=True)]
