"""The budgets in force, as tensors join, are frozen, or are given other constraints."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchsparse_opt.constraints import as_constraint
from torchsparse_opt.optim.budget import (
    Budget,
    ConstrainedParameter,
    Scope,
    as_scope,
    check_numbering,
    constrained_parameters,
    find_budgets,
    pooled,
    sole_tensor,
)
from torchsparse_opt.optim.shards import local

from .mask_state import MaskState
from .masks import check_sharding


class ActiveBudgets:
    """A tensor is counted from its first gradient on, so that an unused one stays as it is.

    Attributes:
        budgets: Of the tensors that are counted.
        changed: Whether they have changed since the last step.
        joining: The tensors that this step is the first to count, each with its first support, or
            None for all of it.
    """

    def __init__(self, optimizer: Optimizer, constraint: Any, scope: Scope) -> None:
        self.optimizer, self.scope = optimizer, as_scope(scope)
        self.constraint = None if constraint is None else as_constraint(constraint)
        self.budgets: list[Budget] = []
        self.changed = False
        self.joining: dict[Tensor, Tensor | None] = {}
        self._counted: list[ConstrainedParameter] = []
        self._sole = sole_tensor(optimizer.param_groups)  # stays covered when others are added
        self.planned()

    def constrained_parameters(self) -> list[ConstrainedParameter]:
        return list(
            constrained_parameters(
                self.optimizer.param_groups, self.constraint, self.scope, self._sole
            )
        )

    def planned(self) -> list[Budget]:
        """The checked budgets as they are once every tensor has had a gradient."""
        budgets = find_budgets(self.optimizer.param_groups, self.constraint, self.scope, self._sole)
        for budget in budgets:
            check_sharding(budget)
        return budgets

    def unused(self) -> list[Tensor]:
        return [
            entry.param
            for entry in self.constrained_parameters()
            if not self._is_counted(entry.param)
        ]

    def mask_states(self, budget: Budget) -> list[MaskState]:
        return [MaskState(p, self.optimizer.state[p]) for p in budget.params if self._is_counted(p)]

    def before_update(self, snapshot: bool) -> None:
        """Before an update: note the tensors that it reaches, and with `snapshot` their support."""
        found = [
            c
            for c in self.constrained_parameters()
            if c.param.grad is not None or self._is_counted(c.param)
        ]
        if len(found) != len(self._counted) or not all(map(_same, found, self._counted)):
            check_numbering(self.planned() if found else [], found)
            self.budgets, self._counted, self.changed = pooled(found), found, True
        for _, param, _, _ in found:
            if not self._is_counted(param) and param not in self.joining:
                self.joining[param] = local(param) != 0 if snapshot else None

    def after_update(self) -> None:
        """After the update, when the tensors that join have state."""
        for param, support in self.joining.items():
            state = self.optimizer.state[param]
            if support is not None:
                local(state["support"]).copy_(support)
            state["counted"] = True
        self.joining = {}

    def resume(self, constraint: Any, scope: Scope) -> None:
        """Take up the state of a checkpoint."""
        self.constraint, self.scope = constraint, scope
        self._counted = [
            entry for entry in self.constrained_parameters() if self._is_counted(entry.param)
        ]
        self.budgets, self.changed, self.joining = pooled(self._counted), False, {}

    def restrict(self, gradients: bool = False) -> None:
        """Zero the tensors, or their gradients, off the supports that they have so far."""
        for _, param, _, _ in self._counted:
            state = self.optimizer.state[param] if self._is_counted(param) else None
            if state is None and self.joining.get(param) is not None:
                state = {"support": self.joining[param]}
            tensor = param.grad if gradients else param
            if state is not None and tensor is not None:
                MaskState(param, state).restrict(local(tensor))

    def _is_counted(self, param: Tensor) -> bool:
        return self.optimizer.state.get(param, {}).get("counted", False)


def _same(one: ConstrainedParameter, other: ConstrainedParameter) -> bool:
    return (
        one.param is other.param and one.constraint is other.constraint and one.pool == other.pool
    )
