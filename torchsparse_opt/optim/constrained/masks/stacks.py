"""Batched mask selection for tensors of one shape that have separate but equal budgets.

Under N:M or `scope="tensor"`, an accelerator would otherwise launch about 60 kernels per tensor.
"""

from collections import defaultdict
from collections.abc import Container, Hashable, Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchsparse_opt.constraints import NM, TopK
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.optim.budget import Budget, unflatten
from torchsparse_opt.optim.shards import is_sharded

from . import blocks
from .select import Allowance

# The most entries in a stack. Beyond this, launch overhead is negligible and memory matters.
MAX_STACK_ENTRIES = 1 << 22


def stacks(
    budgets: Mapping[Budget, Allowance | None], with_moments: Container[Tensor]
) -> Iterator[list[Budget]]:
    """Group the budgets into batches for `select_stack`. One that cannot be batched is alone."""
    alike: dict[Hashable, list[Budget]] = defaultdict(list)
    for budget, allowance in budgets.items():
        key: Hashable = budget
        if _is_stackable(budget):
            (param,), count = budget.params, _count(budget, allowance)
            scored = param in with_moments, param.dtype, param.device
            key = budget.constraint, budget.shape, count, scored
        alike[key].append(budget)
    for some in alike.values():
        height = max(1, MAX_STACK_ENTRIES // max(1, some[0].shape.numel()))
        yield from (some[start : start + height] for start in range(0, len(some), height))


def select_stack(
    stack: Sequence[Budget], scores: Tensor, allowance: Allowance | None
) -> list[Tensor]:
    """Each budget's mask, as `select` gives it, from their scores laid end to end."""
    first, parts = stack[0], unflatten(scores, [budget.params[0].shape for budget in stack])
    rows = torch.stack([budget.join([part]) for budget, part in zip(stack, parts, strict=True)])
    count = _count(first, allowance)
    if isinstance(first.constraint, NM):
        masks = first.constraint.select(rows.flatten(0, 1)).view(rows.shape)
        if count != first.capacity:
            masks = top_mask(rows.masked_fill_(masks, torch.inf).flatten(1), count)
    else:
        masks = top_mask(rows.flatten(1), count)
    pairs = zip(stack, masks.view(rows.shape), strict=True)
    return [budget.split(mask)[0] for budget, mask in pairs]


def _is_stackable(budget: Budget) -> bool:
    constraint, param = budget.constraint, budget.params[0]
    if len(budget.params) > 1 or is_sharded(param) or blocks.on_host(param) or param.ndim < 2:
        return False
    options = constraint.keep, constraint.lower, constraint.upper, budget.weights[0].normalization
    return type(constraint) in (NM, TopK) and all(option is None for option in options)


def _count(budget: Budget, allowance: Allowance | None) -> int:
    final = budget.capacity or 0
    return final if allowance is None else allowance(final)
