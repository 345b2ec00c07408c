"""A budget's bounds and radius, applied tensor by tensor with no host sync."""

import torch
from torch import Tensor

from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.shards import local, own_part, summed
from torchsparse_opt.runtime.modes import wide_dtype

Bounds = tuple[Tensor | None, ...]


def tensor_bounds(budget: Budget) -> list[Bounds]:
    """For this rank's part of each tensor, the lower and the upper bound, or None."""
    if budget.constraint.lower is None and budget.constraint.upper is None:
        return [(None, None)] * len(budget.params)
    found = []
    for index, param in enumerate(budget.params):
        like = local(param).new_empty(()).expand(budget.shape)
        found.append(
            tuple(
                own_part(budget.split(bound)[index], param)
                if bound is not None and bound.ndim
                else bound
                for bound in budget.constraint.bounds(like)
            )
        )
    return found


def clip_to_bounds(budget: Budget) -> None:
    """Clip the parameters to the bounds, then shrink them into the radius."""
    constraint = budget.constraint
    if constraint.lower is None and constraint.upper is None and constraint.radius is None:
        return
    values, anchors = [local(param) for param in budget.params], []
    for value, bounds in zip(values, tensor_bounds(budget), strict=True):
        anchor = value.new_zeros(())
        if any(bound is not None for bound in bounds):
            value.clamp_(*bounds)
            anchor = anchor.clamp(*bounds)  # not zero where a kept entry's bounds exclude it
        anchors.append(anchor)
    if constraint.radius is not None:
        _shrink(budget, values, anchors, constraint.radius)


def _shrink(budget: Budget, values: list[Tensor], anchors: list[Tensor], radius: float) -> None:
    """Move to a + t·d, with d = value − a, for the largest t ≤ 1 that is within the radius."""
    products = []
    for value, anchor in zip(values, anchors, strict=True):
        a = anchor.to(wide_dtype(value.device)).expand(value.shape)
        d = value.to(a.dtype) - a
        products.append(torch.stack([(a * a).sum(), (a * d).sum(), (d * d).sum()]))
    aa, ad, dd = summed(products, budget.params).sum(0)
    t = (((ad * ad + dd * (radius**2 - aa)).sqrt() - ad) / dd).nan_to_num(1.0).clamp(0, 1)
    for value, anchor in zip(values, anchors, strict=True):
        dtype = wide_dtype(value.device)
        value.copy_(anchor.to(dtype).lerp(value.to(dtype), t.to(value.device, dtype)))
