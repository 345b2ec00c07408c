"""Selecting masks from scores, under a budget that a schedule may still relax."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Groups, TopK
from torchsparse_opt.constraints.arguments import HOST
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.optim.budget import Budget, unflatten
from torchsparse_opt.optim.pooled_groups import PooledGroups
from torchsparse_opt.optim.shards import (
    count_nonzero,
    gathered,
    is_sharded,
    local,
    own_part,
    top_masks,
)

from .floors import floors, is_balanced, protect, protect_entries, protected_slices
from .histograms import Score, histograms, top_k_per_tensor
from .saliency import MAX_SCORE, Saliency
from .split import fair_counts, guarded_counts

#: Maps the final count of entries or groups to the count that the schedule allows now.
Allowance = Callable[[int], int]

# The size from which a tensor with its own budget uses histograms rather than storing all scores.
_MIN_HISTOGRAM_SIZE = 1 << 20


def select_by(budget: Budget, saliency: Saliency, allowance: Allowance | None) -> list[Tensor]:
    """Each tensor's mask by `saliency`: as `select`, but from histograms where that is possible."""
    constraint, balanced = budget.constraint, saliency.balances and is_balanced(budget)
    large = len(budget.params) == 1 and budget.shape.numel() >= _MIN_HISTOGRAM_SIZE
    if _is_count(constraint) and (balanced or large) and set(protected_slices(budget)) == {None}:
        k = constraint.count(budget.shape) or 0
        k = k if allowance is None else allowance(k)
        return _select_entries(budget, saliency, k, saliency.comparable)
    return select(budget, saliency.flat(), allowance, balanced, saliency.comparable)


def select(
    budget: Budget,
    scores: Tensor,
    allowance: Allowance | None,
    balanced: bool = False,
    comparable: bool = False,
) -> list[Tensor]:
    """This rank's part of each tensor's mask, given its parts of the scores laid end to end.

    `scores` is overwritten. If `balanced`, each tensor's scores are normalised before the tensors
    compete for the budget. Single entries whose scores are `comparable` already compete by
    `guarded_counts`. Groups do not: a dropped neuron may never return, so a loss would be for good.
    """
    constraint, params = budget.constraint, budget.params
    if allowance is not None and isinstance(constraint, TopK | Groups | PooledGroups):
        constraint, allowance = constraint.resized(allowance(constraint.count(budget.shape))), None
    parts = unflatten(scores, [local(param).shape for param in params])
    sharded, shared = any(map(is_sharded, params)), len(params) > 1
    if type(constraint) is PooledGroups or (type(constraint) is TopK and (sharded or shared)):
        masks = _select_by_tensor(budget, constraint, parts, balanced, comparable)
    elif sharded:
        whole = _support(
            budget, constraint, budget.join([gathered(parts[0], params[0])]), allowance
        )
        masks = [own_part(budget.split(whole)[0], params[0])]
    else:
        if type(constraint) is TopK:
            protect_entries(budget, parts, [0])
        # The constraint's units may span tensors, so normalise by the sum instead of by LAMP.
        for part in parts if balanced else ():
            part /= part.where(part < MAX_SCORE, 0).sum().clamp_(min=torch.finfo(part.dtype).tiny)
        plain = not any(layout.transposed for layout in budget.layouts)
        joined = scores.view(budget.shape) if plain else budget.join(parts)
        masks = budget.split(_support(budget, constraint, joined, allowance))
    return [mask.to(param.device) for mask, param in zip(masks, params, strict=True)]


def allows(budget: Budget, masks: Sequence[Tensor]) -> bool:
    """Whether this support is within the final budget. Every rank passes its part of each mask."""
    if _is_count(budget.constraint):
        return sum(count_nonzero(masks, budget.params)) <= (budget.capacity or 0)
    pairs = zip(masks, select(budget, concat_scores(masks), None), strict=True)
    return not any(count_nonzero((some & ~best for some, best in pairs), budget.params))


def concat_scores(tensors: Sequence[Tensor]) -> Tensor:
    """Flatten and concatenate one tensor per parameter, as float32 scores for `select`."""
    return torch.cat([tensor.reshape(-1).to(tensors[0].device) for tensor in tensors]).float()


def check_sharding(budget: Budget) -> None:
    """Refuse a budget that could be kept only by gathering several sharded tensors."""
    spread = len(budget.params) > 1 and any(map(is_sharded, budget.params))
    if spread and type(budget.constraint) not in (TopK, PooledGroups):
        raise ValueError(
            f"{budget.constraint!r} cannot span several sharded tensors, as TopK and Groups by dim "
            'or block can; pass scope="tensor", or give each tensor a param group'
        )


def _is_count(constraint: Constraint) -> bool:
    return type(constraint) is TopK and constraint.keep is None


def _support(
    budget: Budget, constraint: Constraint, scores: Tensor, allowance: Allowance | None
) -> Tensor:
    """The constraint's support, and as many of the best other entries as the allowance adds."""
    mask = constraint.support(scores.contiguous())
    if allowance is None:
        return mask
    count = allowance(budget.capacity or int(mask.count_nonzero()))
    return top_mask(scores.masked_fill(mask, torch.inf).reshape(-1), count).view(mask.shape)


def _select_by_tensor(
    budget: Budget, constraint: Constraint, parts: list[Tensor], balanced: bool, comparable: bool
) -> list[Tensor]:
    whole = budget.constraint.kept(budget.shape, HOST)
    kept = (
        [] if whole is None else list(map(own_part, budget.split(whole), _holders(budget, parts)))
    )
    for part, free in zip(parts, kept, strict=False):
        part.masked_fill_(free, 0)
    count = constraint.count(budget.shape) or 0
    if isinstance(constraint, PooledGroups):
        masks = _select_groups(budget, constraint, parts, balanced)
    elif balanced:
        protect_entries(budget, parts, [0] * len(parts))
        masks = _select_entries(budget, lambda block: block.read(parts), count, comparable)
    else:
        protect_entries(budget, parts, floors(budget))
        masks = top_masks(parts, _holders(budget, parts), count)
    for mask, free in zip(masks, kept, strict=False):
        mask |= free.to(mask.device)
    return masks


def _select_entries(budget: Budget, score: Score, count: int, comparable: bool) -> list[Tensor]:
    counted = histograms(score, budget.params)
    split = guarded_counts if comparable else fair_counts
    counts = split(counted, count, floors(budget, balanced=True))
    return top_k_per_tensor(score, budget.params, counted, counts)


def _select_groups(
    budget: Budget, groups: PooledGroups, parts: list[Tensor], balanced: bool
) -> list[Tensor]:
    """Each tensor's mask under a shared budget of groups. One tensor is gathered at a time."""
    tensors = list(zip(budget.layouts, parts, _holders(budget, parts), strict=True))
    totals = [groups.totals(way.oriented(gathered(part, like))) for way, part, like in tensors]
    if balanced:
        counted, room = histograms(lambda block: block.read(totals), totals), groups.count(())
        counts = fair_counts(counted, room, floors(budget, balanced), groups.costs)
        choices: Sequence[Tensor] = list(map(top_mask, totals, counts))
    else:
        for some, least in zip(totals, floors(budget), strict=True):
            protect(some, least)
        choices = groups.choose(totals)
    masks = []
    for chosen, (way, part, like) in zip(choices, tensors, strict=True):
        mask = groups.spread(chosen, way.oriented(gathered(part, like)))
        masks.append(own_part(way.stored(mask, like.shape), like))
    return masks


def _holders(budget: Budget, parts: list[Tensor]) -> list[Tensor]:
    """For each part, a tensor with its placement: the parameter if sharded, else the part."""
    return [p if is_sharded(p) else part for p, part in zip(budget.params, parts, strict=True)]
