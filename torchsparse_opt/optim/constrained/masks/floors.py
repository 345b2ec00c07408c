"""Per-tensor minimums: what each tensor keeps of a shared budget, whatever its scores."""

import math
import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.constraints import Groups, TopK
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.pooled_groups import PooledGroups
from torchsparse_opt.optim.shards import gathered, own_part


def floors(budget: Budget, balanced: bool = False) -> list[int]:
    """The minimum count of entries or groups of each tensor: at least 1 for a layer, if it fits."""
    least = _required(budget)
    if not budget.fair or not _is_shared(budget):
        return least
    layers = (weight.is_layer or balanced for weight in budget.weights)
    wanted = list(map(max, least, map(int, layers)))
    return (
        wanted if _cost(budget, wanted) <= (budget.constraint.count(budget.shape) or 0) else least
    )


def is_balanced(budget: Budget) -> bool:
    """Whether scores are rescaled to be comparable across tensors. Vectors' are alike already."""
    return budget.fair and sum(param.ndim > 1 for param in budget.params) > 1


def _required(budget: Budget) -> list[int]:
    """The count that each tensor must keep: its `floor`, and 1 under weight or spectral norm."""
    constraint = budget.constraint
    normalized = [weight.normalization is not None for weight in budget.weights]
    if not _is_shared(budget) or not (budget.floor or any(normalized)):
        return [0] * len(budget.params)
    pooled = isinstance(constraint, PooledGroups)
    sizes = constraint.n_groups() if pooled else [param.numel() for param in budget.params]  # type: ignore[attr-defined]
    pairs = zip(sizes, normalized, strict=True)
    return [max(math.ceil(round(budget.floor * size, 6)), int(one)) for size, one in pairs]


def _is_shared(budget: Budget) -> bool:
    return len(budget.params) > 1 and type(budget.constraint) in (TopK, PooledGroups)


def _cost(budget: Budget, counts: Sequence[int]) -> int:
    if isinstance(budget.constraint, PooledGroups):
        return sum(map(operator.mul, counts, budget.constraint.unit_costs()))
    return sum(counts)


def check_floors(budget: Budget) -> None:
    """Raise if the floors exceed the budget, or if the constraint does not support them."""
    constraint, first = budget.constraint, budget.names[0]
    counted = isinstance(constraint, Groups | PooledGroups)
    room = constraint.count(budget.shape) if counted else budget.capacity
    if len(budget.params) == 1:
        one = budget.floor > 0 or budget.weights[0].normalization is not None
        least = max(int(budget.floor * budget.units), int(one))
    elif budget.floor and type(constraint) not in (TopK, PooledGroups):
        raise ValueError(
            f"floor= works with TopK, and with Groups by dim or block, but {constraint!r} spans "
            f'{len(budget.params)} tensors; leave floor out, or pass scope="tensor"'
        )
    else:
        least = _cost(budget, _required(budget))
    if room is not None and least > room:
        cause = f"floor={budget.floor:g}" if budget.floor else "weight or spectral norm"
        subject = first if len(budget.params) == 1 else f"the tensors from {first} on"
        units = "groups" if counted and not getattr(constraint, "costs", None) else "weights"
        raise ValueError(
            f"{cause} needs {least:,} {units} in {subject}, but the "
            f"budget allows only {room:,}; raise the budget{' or lower floor' * bool(budget.floor)}"
        )


def protect(scores: Tensor, count: int) -> None:
    """Set the `count` largest positive scores to infinity, in place, so that they are selected."""
    if count:
        best = top_mask(scores.reshape(-1), count).view(scores.shape)
        scores.masked_fill_(best & (scores > 0), torch.inf)


def protected_slices(budget: Budget) -> list[int | None]:
    """For each tensor under weight norm, the dimension of the slices that keep a weight each.

    None for all of them if that would take over half of the budget. Slices may then be emptied.
    """
    norms = [weight.normalization for weight in budget.weights]
    dims = [None if norm is None else norm.dim for norm in norms]
    pairs = zip(budget.params, dims, strict=True)
    slices = sum(param.shape[dim] for param, dim in pairs if dim is not None)
    if slices and 2 * slices + sum(floors(budget)) <= (budget.constraint.count(budget.shape) or 0):
        return dims
    return [None] * len(dims)


def protect_entries(budget: Budget, parts: Sequence[Tensor], counts: Sequence[int]) -> None:
    """Set to infinity each tensor's top `counts` scores, and the top one of each protected slice.

    `TopK` must then choose them. `parts` are this rank's scores of each tensor.
    """
    wanted = zip(budget.params, parts, counts, protected_slices(budget), strict=True)
    for param, part, least, dim in wanted:
        if not least and dim is None:
            continue
        whole = gathered(part, param)
        if dim is not None:
            slices = whole.movedim(dim, 0)
            best = top_mask(slices.reshape(len(slices), -1), 1).view(slices.shape)
            slices.masked_fill_(best & (slices > 0), torch.inf)
        protect(whole, least)
        part.copy_(own_part(whole, param))
