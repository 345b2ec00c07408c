"""The budgets in force, as tensors join, are frozen, or are given other constraints."""

from collections.abc import Sequence
from typing import Any, Literal

import torch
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
    nothing_constrained,
    pooled,
)
from torchsparse_opt.optim.choice import Choice
from torchsparse_opt.optim.coverage import Coverage
from torchsparse_opt.optim.normalized import check_weight_norm
from torchsparse_opt.optim.shards import count_nonzero, local
from torchsparse_opt.runtime.torch_internals import never_compiled

from .batch_norm import NormedNeurons
from .loads import were_reloaded
from .masks.blocks import restrict
from .masks.floors import check_floors
from .masks.select import allows, check_sharding
from .masks.state import MaskStates
from .starts import frozen_starts, missing_units, ramp_starts
from .wrapped import weight_copy_keys

#: How to read a tensor's zeros when it joins: ignore them, start the ramp from them, or fix them.
Start = Literal["dense", "ramp", "frozen"]


class ActiveBudgets:
    """The budgets in force at this step, and the tensors that they count.

    A tensor is counted from its first gradient on, even if it is later frozen. So an unused one
    is left unchanged, unless `layers=` has chosen it.

    Attributes:
        budgets: The budgets of the counted tensors.
        changed: Whether the budgets have changed since the last step.
        joining: The tensors that this step is the first to count, each with its first support, or
            None for all of it.
        pruned: For each tensor that began the ramp sparse, how many entries or groups were zero.
        dense: Whether every support is known to be full, as before a ramp's first selection.
        arrived: The tensors that are in `budgets` at this step, and were not at the one before.
        by_magnitude: Whether a selection is a Euclidean projection.
        withheld: Whether `finishing.withhold` has cut the weights for a checkpoint.
    """

    by_magnitude = withheld = False
    coverage: Coverage
    arrived: Sequence[ConstrainedParameter] = ()
    _normed: NormedNeurons | None = None  # None whenever the supports have changed
    _unreached: Sequence[Tensor] = ()

    def __init__(
        self, optimizer: Optimizer, constraint: Any, scope: Scope, choice: Choice, floor: float
    ) -> None:
        self.optimizer, self.scope = optimizer, as_scope(scope)
        self.constraint = None if constraint is None else as_constraint(constraint)
        self.choice, self.floor = choice, floor
        self.find_coverage()
        self.budgets: list[Budget] = []
        self.changed, self.dense = False, True
        self.joining: dict[Tensor, Tensor | None] = {}
        self.pruned: dict[Tensor, int] = {}
        self._notes: list[Warning] = []
        self._counted: list[ConstrainedParameter] = []
        if not self.constrained_parameters():
            raise nothing_constrained()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_normed"}

    def find_coverage(self) -> None:
        groups = self.optimizer.param_groups
        self.coverage = self.choice.coverage(groups, applies=self.constraint is not None)

    def constrained_parameters(self, frozen: bool = False) -> list[ConstrainedParameter]:
        """The constrained parameters that are trainable or counted; with `frozen`, all of them."""
        groups = self.optimizer.param_groups
        self._require_same_tensors()
        self.coverage = self.choice.extended(self.coverage, groups)
        found = constrained_parameters(groups, self.constraint, self.scope, self.coverage, True)
        return [x for x in found if frozen or x.param.requires_grad or self.is_counted(x.param)]

    def planned(self) -> list[Budget]:
        """The validated budgets as they will be once every tensor has had a gradient."""
        budgets = pooled(self.constrained_parameters(), self.floor)
        for budget in budgets:
            check_sharding(budget)
            check_floors(budget)
            check_weight_norm(budget)
        return budgets

    def current(self) -> list[Budget]:
        """The counted tensors' budgets under the present settings; the planned ones before that."""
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
        return MaskStates(params, states, weight_copy_keys(self.optimizer), self.by_magnitude)

    def start_of_ramp(self, budget: Budget) -> int:
        """How many of the budget's entries or groups were in use when its ramp began."""
        return budget.units - sum(self.pruned.get(param, 0) for param in budget.params)

    def restart_ramp(self) -> None:
        """Record the present supports as the ramp's starting point."""
        self.pruned = {}
        for budget in self.budgets:
            self.pruned |= missing_units(budget, self.mask_states([budget]).supports)

    @never_compiled
    def before_update(self, start: Start) -> None:
        """Record which tensors the coming update reaches, and the first supports of new ones."""
        covered = self.constrained_parameters()
        if self.coverage.chosen:
            self._lend_zero_grads([x.param for x in covered if not self.is_counted(x.param)])
        found = [x for x in covered if x.param.grad is not None or self.is_counted(x.param)]
        if len(found) != len(self._counted) or not all(map(_same, found, self._counted)):
            check_numbering(self.planned(), found)
            known = {entry.param for entry in self._counted}
            self.arrived = [entry for entry in found if entry.param not in known]
            self.budgets, self._counted, self.changed = pooled(found, self.floor), found, True
        for budget in self.budgets:
            new = {p for p in budget.params if not self.is_counted(p) and p not in self.joining}
            for param in new:
                self.coverage.weight(param).apply_mask(param)
            if new:
                self.joining |= dict.fromkeys(new) | self._first_supports(budget, new, start)

    def normed_neurons(self) -> NormedNeurons:
        """The `NormedNeurons` of the present supports. Their gradient hooks are installed here."""
        if self._normed is None:
            budgets = [] if self.dense else self.budgets
            self._normed = NormedNeurons(budgets, self.mask_states(budgets))
        return self._normed

    def supports_changed(self) -> None:
        self.dense, self._normed = False, None

    def after_update(self) -> list[Warning]:
        """Mark the joining tensors, which now have state, as counted. Returns any warnings."""
        self.normed_neurons().after_update()
        for param in self._unreached:
            param.grad = None
        self._unreached, self._normed = (), None if self.joining else self._normed
        for param, support in self.joining.items():
            state = self.optimizer.state[param]
            if support is not None:
                local(state["support"]).copy_(support)
                self.dense = self.dense and count_nonzero([support], [param]) == [param.numel()]
            state["counted"] = True
        notes, self._notes, self.joining = self._notes, [], {}
        return notes

    def resume(self, ramping: bool) -> None:
        """Rebuild the budgets from the optimizer state after a checkpoint has been loaded."""
        self._counted = [x for x in self.constrained_parameters() if self.is_counted(x.param)]
        self.budgets, self.joining, self._normed = pooled(self._counted, self.floor), {}, None
        # A constraint may have been tightened between the last step and the checkpoint.
        self.changed = not ramping and not all(
            allows(budget, self.mask_states([budget]).supports) for budget in self.budgets
        )
        states = self.mask_states(self.budgets)
        sizes = [param.numel() for param in states.params]
        self.dense = count_nonzero(states.supports, states.params) == sizes
        self.normed_neurons()

    def set_supports_to_nonzeros(self, spare_zero_tensors: bool) -> None:
        """Make each counted tensor's support its present non-zeros."""
        states = self.mask_states(self.budgets)
        self.supports_changed()
        masks = [self.coverage.weight(param).nonzero(param) for param in states.params]
        counts = count_nonzero(masks, states.params)
        for support, mask, count in zip(states.supports, masks, counts, strict=True):
            if count or not spare_zero_tensors:
                support.copy_(mask)
        states.restrict_copies()

    def adopt_weights(self, written: Sequence[Tensor], frozen: bool, by_user: bool) -> bool:
        """Reset the supports of `written` tensors that hold other weights. Returns whether so."""
        states = self.mask_states(self.budgets).of([p for p in written if self.is_counted(p)])
        masks = [self.coverage.weight(param).nonzero(param) for param in states.params]
        if not masks or not were_reloaded(states, masks, frozen, by_user):
            return False
        states.start_from(masks)
        self.supports_changed()
        return True

    def restrict(self, gradients: bool = False) -> None:
        """Zero the tensors, or their gradients, off the supports that they have so far."""
        for param in (entry.param for entry in self._counted):
            counted = self.is_counted(param)
            support = self.optimizer.state[param]["support"] if counted else self.joining.get(param)
            tensor = param.grad if gradients else param
            if support is not None and tensor is not None:
                restrict([local(tensor)], [local(support)])

    def _lend_zero_grads(self, params: Sequence[Tensor]) -> None:
        """Give a temporary zero gradient to tensors with none, so the optimizer creates state."""
        unreached = [param for param in params if param.grad is None]
        for param in unreached:
            param.grad = torch.zeros_like(param)
        self._unreached = [*self._unreached, *unreached]

    def _first_supports(self, budget: Budget, new: set[Tensor], start: Start) -> dict[Tensor, Any]:
        if start == "frozen":
            supports, notes = frozen_starts(budget, new)
            self._notes += notes
            return supports
        starts = ramp_starts(budget, new) if start == "ramp" else {}
        self.pruned |= {param: gone for param, (_, gone) in starts.items() if gone}
        return {param: support for param, (support, _) in starts.items()}

    def _require_same_tensors(self) -> None:
        known, groups = self.coverage.weights, self.optimizer.param_groups
        if any(param in known for group in groups for param in group["params"]):
            return
        if self.coverage.explicit:
            raise RuntimeError(
                "the optimizer's tensors are no longer those of model=, so the budget would cover "
                "nothing: build Constrained after the model has been sharded or converted"
            )
        self.find_coverage()


def _same(one: ConstrainedParameter, other: ConstrainedParameter) -> bool:
    return (
        one.param is other.param and one.constraint is other.constraint and one.pool == other.pool
    )
