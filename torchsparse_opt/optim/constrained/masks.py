"""From scores to masks, under a budget that a schedule may still relax."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Groups, TopK
from torchsparse_opt.constraints.arguments import HOST
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.optim.budget import Budget, unflatten
from torchsparse_opt.optim.pooled_groups import PooledGroups
from torchsparse_opt.optim.shards import gathered, is_sharded, local, own_part, summed, top_masks

#: How many of `full` entries or groups may stay for now, if `final` do at the end.
Allowance = Callable[[int, int], int]


def select(budget: Budget, scores: Tensor, allowance: Allowance | None) -> list[Tensor]:
    """This rank's part of each tensor's mask, given its parts of the scores laid end to end."""
    constraint, params = budget.constraint, budget.params
    if allowance is not None and isinstance(constraint, TopK | Groups | PooledGroups):
        final = constraint.count(budget.shape)
        constraint, allowance = constraint.resized(allowance(_units(budget), final)), None
    if not any(map(is_sharded, params)):
        masks = budget.split(_support(constraint, scores.view(budget.shape), allowance))
        return [mask.to(param.device) for mask, param in zip(masks, params, strict=True)]
    parts = unflatten(scores, [local(param).shape for param in params])
    if type(constraint) in (TopK, PooledGroups):
        return _select_sharded(budget, constraint, parts)
    return [own_part(_support(constraint, gathered(parts[0], params[0]), allowance), params[0])]


def within(budget: Budget) -> bool:
    """Whether the parameters' non-zeros are a support that the budget allows."""
    used = [local(param) != 0 for param in budget.params]
    scores = torch.cat([some.reshape(-1).to(used[0].device) for some in used]).float()
    pairs = zip(used, select(budget, scores, None), strict=True)
    return not summed([(some & ~mask).sum() for some, mask in pairs], budget.params).any()


def check_sharding(budget: Budget) -> None:
    """Refuse a budget that could be selected only by gathering several sharded tensors."""
    spread = len(budget.params) > 1 and any(map(is_sharded, budget.params))
    if spread and type(budget.constraint) not in (TopK, PooledGroups):
        raise ValueError(
            f"{budget.constraint!r} cannot span several sharded tensors, as TopK and Groups by dim "
            'or block can; pass scope="tensor", or give each tensor a param group'
        )


def _units(budget: Budget) -> int:
    """The count at which the budget stops limiting anything."""
    constraint = budget.constraint
    if isinstance(constraint, PooledGroups):
        return constraint.n_counted()
    if isinstance(constraint, Groups):
        return constraint.partition(budget.shape, HOST).n_groups
    return budget.shape.numel()


def _support(constraint: Constraint, scores: Tensor, allowance: Allowance | None) -> Tensor:
    """The constraint's support, and as many of the best other entries as the allowance adds."""
    mask = constraint.support(scores)
    if allowance is None:
        return mask
    count = allowance(mask.numel(), int(mask.count_nonzero()))
    return top_mask(scores.masked_fill(mask, torch.inf).reshape(-1), count).view(mask.shape)


def _select_sharded(budget: Budget, constraint: Constraint, parts: list[Tensor]) -> list[Tensor]:
    params, whole = budget.params, budget.constraint.kept(budget.shape, HOST)
    kept = [] if whole is None else list(map(own_part, budget.split(whole), params))
    for part, free in zip(parts, kept, strict=False):
        part.masked_fill_(free, 0)
    if isinstance(constraint, PooledGroups):
        masks = _select_groups(constraint, parts, params)
    else:
        masks = top_masks(parts, params, constraint.count(budget.shape) or 0)
    for mask, free in zip(masks, kept, strict=False):
        mask |= free
    return masks


def _select_groups(
    groups: PooledGroups, parts: list[Tensor], params: tuple[Tensor, ...]
) -> list[Tensor]:
    """Only one tensor is whole at any time."""
    pairs = list(zip(parts, params, strict=True))
    chosen = groups.choose([groups.totals(gathered(part, param)) for part, param in pairs])
    return [
        own_part(groups.spread(some, gathered(part, param)), param)
        for some, (part, param) in zip(chosen, pairs, strict=True)
    ]
