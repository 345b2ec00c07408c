"""The budgets in force, as tensors join, are frozen, or are given other constraints."""

from collections.abc import Sequence
from typing import Any, Literal

from torch import Tensor
from torch.optim import Optimizer

from torchsparse_opt.constraints import as_constraint
from torchsparse_opt.optim.budget import (
    NO_MODEL,
    Budget,
    ConstrainedParameter,
    Scope,
    as_scope,
    check_numbering,
    constrained_parameters,
    nothing_constrained,
    pooled,
    sole_tensor,
)
from torchsparse_opt.optim.coverage import Coverage
from torchsparse_opt.optim.shards import count_nonzero, local
from torchsparse_opt.runtime.torch_internals import never_compiled

from . import membership
from .masks.blocks import restrict
from .masks.floors import check_floors
from .masks.select import allows, check_sharding
from .masks.state import MaskStates
from .normalized import check_weight_norm
from .starts import frozen_starts, ramp_starts
from .wrapped import weight_copy_keys

#: What a tensor's zeros mean when it joins: nothing, the start of a ramp, or a fixed support.
Start = Literal["dense", "ramp", "frozen"]


class ActiveBudgets:
    """A tensor is counted from its first gradient on, so that an unused one stays as it is.

    Attributes:
        budgets: Of the tensors that are counted.
        changed: Whether they have changed since the last step.
        joining: The tensors that this step is the first to count, each with its first support, or
            None for all of it.
        pruned: For the tensors that joined a ramp sparse, how many entries or groups were gone.
        dense: Whether every support is known to be full, as before a ramp's first selection.
        arrived: The tensors that are in `budgets` at this step, and were not at the one before.
    """

    dense = False
    arrived: Sequence[ConstrainedParameter] = ()
    _told_frozen: frozenset[str] = frozenset()

    def __init__(
        self, optimizer: Optimizer, constraint: Any, scope: Scope, coverage: Coverage, floor: float
    ) -> None:
        self.optimizer, self.scope = optimizer, as_scope(scope)
        self.constraint = None if constraint is None else as_constraint(constraint)
        self.coverage, self.floor = coverage, floor
        self.budgets: list[Budget] = []
        self.changed, self.dense = False, True
        self.joining: dict[Tensor, Tensor | None] = {}
        self.pruned: dict[Tensor, int] = {}
        self._notes: list[Warning] = []
        self._counted: list[ConstrainedParameter] = []
        self._sole = sole_tensor(optimizer.param_groups)  # stays covered when others are added
        if not self.constrained_parameters():
            raise nothing_constrained(coverage)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(coverage=NO_MODEL, floor=0.0, pruned={}, _notes=[])  # not in release 0.1
        vars(self).update(state)

    def constrained_parameters(self, frozen: bool = False) -> list[ConstrainedParameter]:
        groups, also = self.optimizer.param_groups, self._sole
        return list(
            constrained_parameters(groups, self.constraint, self.scope, also, self.coverage, frozen)
        )

    def planned(self) -> list[Budget]:
        """The checked budgets as they are once every tensor has had a gradient."""
        budgets = pooled(self.constrained_parameters(), self.floor)
        for budget in budgets:
            check_sharding(budget)
            check_floors(budget)
            check_weight_norm(budget)
        return budgets

    def current(self) -> list[Budget]:
        """The budgets of the counted tensors under today's settings; at first, the planned ones."""
        found = self.constrained_parameters()
        return pooled([x for x in found if self.is_counted(x.param)] or found, self.floor)

    def unused(self) -> list[Tensor]:
        found = [entry.param for entry in self.constrained_parameters()]
        unused = [param for param in found if not self.is_counted(param)]
        return unused if len(unused) < len(found) else []

    def is_counted(self, param: Tensor) -> bool:
        return self.optimizer.state.get(param, {}).get("counted", False)

    def mask_states(self, budgets: Sequence[Budget]) -> MaskStates:
        params = [p for budget in budgets for p in budget.params if self.is_counted(p)]
        states = [self.optimizer.state[param] for param in params]
        return MaskStates(params, states, weight_copy_keys(self.optimizer))

    def start_of_ramp(self, budget: Budget) -> int:
        """How many of the budget's entries or groups were in use when its tensors joined."""
        return budget.units - sum(self.pruned.get(param, 0) for param in budget.params)

    @never_compiled
    def before_update(self, start: Start, ramping: bool) -> None:
        """Before an update: note the tensors that it reaches, and the supports of new ones."""
        covered = self.constrained_parameters()
        if not covered:
            self._require_same_tensors()
        found = [x for x in covered if x.param.grad is not None or self.is_counted(x.param)]
        if len(found) != len(self._counted) or not all(map(_same, found, self._counted)):
            check_numbering(self.planned(), found)
            self._note_changes(found, ramping)
            self.budgets, self._counted, self.changed = pooled(found, self.floor), found, True
        for budget in self.budgets:
            new = {p for p in budget.params if not self.is_counted(p) and p not in self.joining}
            for param in new:
                self.coverage.weight(param).apply_mask(param)
            if new:
                self.joining |= dict.fromkeys(new) | self._first_supports(budget, new, start)

    def after_update(self) -> list[Warning]:
        """Count the joining tensors, which now have state. Returns what to tell the user."""
        for param, support in self.joining.items():
            state = self.optimizer.state[param]
            if support is not None:
                self.dense &= bool(local(state["support"]).copy_(support).all())
            state["counted"] = True
        notes, self._notes, self.joining = self._notes, [], {}
        return notes

    def resume(self, ramping: bool) -> None:
        """Take up the state of a checkpoint, which may count tensors that are now frozen."""
        saved = [x for x in self.constrained_parameters(frozen=True) if self.is_counted(x.param)]
        self._counted = [x for x in saved if x.param.requires_grad]
        if len(saved) > len(self._counted):
            self._note_frozen(pooled(saved, self.floor), ramping)
        self.budgets, self.joining = pooled(self._counted, self.floor), {}
        # A constraint may have been tightened between the last step and the checkpoint.
        self.changed = not ramping and not all(
            allows(budget, self.mask_states([budget]).supports) for budget in self.budgets
        )
        self.dense = all(support.all() for support in self.mask_states(self.budgets).supports)

    def set_supports_to_nonzeros(self, spare_zero_tensors: bool) -> None:
        """Make each counted tensor's support its present non-zeros."""
        states, self.dense = self.mask_states(self.budgets), False
        masks = [self.coverage.weight(param).nonzero(param) for param in states.params]
        counts = count_nonzero(masks, states.params)
        for support, mask, count in zip(states.supports, masks, counts, strict=True):
            if count or not spare_zero_tensors:
                support.copy_(mask)
        states.restrict_copies()

    def restrict(self, gradients: bool = False) -> None:
        """Zero the tensors, or their gradients, off the supports that they have so far."""
        for param in (entry.param for entry in self._counted):
            counted = self.is_counted(param)
            support = self.optimizer.state[param]["support"] if counted else self.joining.get(param)
            tensor = param.grad if gradients else param
            if support is not None and tensor is not None:
                restrict([local(tensor)], [local(support)])

    def _note_changes(self, found: list[ConstrainedParameter], ramping: bool) -> None:
        known = {entry.param for entry in self._counted}
        self.arrived = [entry for entry in found if entry.param not in known]
        self._note_frozen(self.budgets, ramping)

    def _note_frozen(self, budgets: Sequence[Budget], ramping: bool) -> None:
        frozen = membership.frozen_tensors(budgets, ramping)
        self._notes += membership.left([name for name in frozen if name not in self._told_frozen])
        self._told_frozen |= frozenset(frozen)

    def _first_supports(self, budget: Budget, new: set[Tensor], start: Start) -> dict[Tensor, Any]:
        if start == "frozen":
            supports, notes = frozen_starts(budget, new)
            self._notes += notes
            return supports
        starts = ramp_starts(budget, new) if start == "ramp" else {}
        self.pruned |= {param: gone for param, (_, gone) in starts.items() if gone}
        return {param: support for param, (support, _) in starts.items()}

    def _require_same_tensors(self) -> None:
        names, groups = self.coverage.names, self.optimizer.param_groups
        if names and not any(param in names for group in groups for param in group["params"]):
            raise RuntimeError(
                "the optimizer's tensors are no longer those of model=, so the budget would cover "
                "nothing: build Constrained after the model has been sharded or converted"
            )


def _same(one: ConstrainedParameter, other: ConstrainedParameter) -> bool:
    return (
        one.param is other.param and one.constraint is other.constraint and one.pool == other.pool
    )
