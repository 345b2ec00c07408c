"""Several budgets as one constraint."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, Partition
from torchsparse_opt.constraints.arguments import Shape
from torchsparse_opt.constraints.base import HOST, Device
from torchsparse_opt.optim.budget import Budget, unflatten


def combined(budgets: Sequence[Budget]) -> tuple[Constraint, torch.Size]:
    """One constraint for all the budgets' tensors, and the shape on which it acts."""
    if len(budgets) == 1:
        return budgets[0].constraint, budgets[0].shape
    parts = [(budget.constraint, budget.shape) for budget in budgets]
    return Product(parts), torch.Size([sum(shape.numel() for _, shape in parts)])


class Product(Constraint):
    """The Cartesian product of constraints, each on its own slice of one vector."""

    def __init__(self, parts: Sequence[tuple[Constraint, torch.Size]]) -> None:
        if any(constraint.radius is not None for constraint, _ in parts):
            raise ValueError(
                "a closure optimizer takes radius= only where one budget covers all the "
                f"constrained tensors, but here are {len(parts)}; use one, or optim.Constrained"
            )
        self._parts = tuple(parts)
        kept = [constraint.kept(shape, HOST) for constraint, shape in parts]
        like = torch.zeros((), dtype=torch.float64, device=HOST)
        lower, upper = zip(*(c.bounds(like.expand(shape)) for c, shape in parts), strict=True)
        super().__init__(
            keep=self._joined(kept, False),
            lower=self._joined(lower, -math.inf),
            upper=self._joined(upper, math.inf),
        )

    def select(self, scores: Tensor) -> Tensor:
        pieces = unflatten(scores, [shape for _, shape in self._parts])
        pairs = zip(self._parts, pieces, strict=True)
        return torch.cat([constraint.support(piece).flatten() for (constraint, _), piece in pairs])

    def capacity(self, shape: Shape) -> int:
        return sum(constraint.capacity(own) for constraint, own in self._parts)

    def partition(self, shape: Shape, device: Device) -> Partition | None:
        """The joint partition, if all parts limit their groups' entries to the same number."""
        labels, n_groups, caps = [], 0, set()
        for constraint, own in self._parts:
            part = constraint.partition(own, device)
            if part is None or part.groups is not None:
                return None
            first = torch.full((own.numel(),), n_groups, device=device)
            labels.append(first if part.labels is None else first + part.labels)
            n_groups += part.n_groups
            caps.add(part.each)
        return Partition(torch.cat(labels), n_groups, None, caps.pop()) if len(caps) == 1 else None

    def __repr__(self) -> str:
        return " × ".join(repr(constraint) for constraint, _ in self._parts)

    def _joined(self, values: Sequence[Tensor | None], default: float) -> Tensor | None:
        if all(value is None for value in values):
            return None
        filler = torch.tensor(default, device=HOST)
        pairs = zip(values, self._parts, strict=True)
        return torch.cat([(filler if v is None else v).expand(s).flatten() for v, (_, s) in pairs])
