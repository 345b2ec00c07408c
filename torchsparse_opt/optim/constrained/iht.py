"""Iterative hard thresholding as a drop-in for SGD."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn
from torch.optim import SGD
from torch.optim.optimizer import ParamsT

from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.optim.budget import Budget, Scope, emptied
from torchsparse_opt.optim.shards import count_nonzero, is_sharded, local, summed
from torchsparse_opt.optim.wrapper import check_params
from torchsparse_opt.runtime.torch_internals import foreach_norm
from torchsparse_opt.runtime.warn import warn

from .masks.floors import floors
from .optimizer import Constrained


class IHT(Constrained):
    """A step of SGD, then the Euclidean projection on the constraint (Blumensath and Davies, 2009).

    Choose it for linear and other well-conditioned models. In a deep network one step never lifts
    a dropped weight over a kept one, so the first support stays: use `Constrained` there.
    Each layer keeps its largest weight or group, if the budget has room.
    A step whose gradient is not finite is skipped, with a warning.

    Args:
        params, lr, momentum, dampening, weight_decay, nesterov, maximize: As for `torch.optim.SGD`.
        constraint, scope, model, layers, floor: As for `Constrained`.
    """

    def __init__(
        self,
        params: ParamsT,
        constraint: Constraint | int | None,
        lr: float = 1e-3,
        *,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        maximize: bool = False,
        scope: Scope = "global",
        model: nn.Module | None = None,
        layers: Any = None,
        floor: float = 0.0,
    ) -> None:
        check_params(params)
        constraint = None if constraint is None else as_constraint(constraint)
        descent = SGD(params, lr, momentum, dampening, weight_decay, nesterov, maximize=maximize)
        covered: dict[str, Any] = {"scope": scope, "model": model, "layers": layers, "floor": floor}
        super().__init__(descent, constraint, interval=1, dense_copy=False, **covered)
        self._extrapolates, self._active.by_magnitude = False, True

    def __repr__(self) -> str:
        return f"IHT({self.constraint!r}, lr={self.defaults['lr']}, scope={self._active.scope!r})"

    def _descend(self, closure: Any) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        if self._gradients_are_finite():
            # Not `step` itself, which would fire the global step hooks a second time.
            SGD.step.__wrapped__(self.optimizer)  # type: ignore[attr-defined]
        else:
            message = "IHT skipped an update whose gradient is NaN or infinite; lower lr"
            warn(message, RuntimeWarning)
        return loss

    def _update_masks(
        self, budgets: Sequence[Budget], step: int, returns: bool
    ) -> tuple[bool, list[Warning]]:
        said = {x: self._project(x) if returns and _projects(x) else None for x in budgets}
        rest = [budget for budget in budgets if said[budget] is None]
        finite, notes = super()._update_masks(rest, step, returns) if rest else (True, [])
        notes += [note for some in said.values() for note in some or ()]
        states = self._active.mask_states([budget for budget in budgets if budget not in rest])
        return finite and _all_finite(states.values, states.params), notes

    def _project(self, budget: Budget) -> list[Warning] | None:
        """Apply the constraint's projection and return any warnings; None if it breaks a floor."""
        states = self._active.mask_states([budget])
        nearest = budget.split(budget.constraint.project(budget.join(states.values)))
        counts = count_nonzero([*states.supports, *nearest])
        before, after = counts[: len(nearest)], counts[len(nearest) :]
        if any(map(int.__lt__, after, floors(budget))):
            return None
        for value, support, new in zip(states.values, states.supports, nearest, strict=True):
            torch.ne(value.copy_(new), 0, out=support)
        return emptied(budget, before, after)

    def _gradients_are_finite(self) -> bool:
        params = [param for group in self.param_groups for param in group["params"]]
        grads = [param.grad for param in params if param.grad is not None]
        values = [grad.coalesce().values() if grad.is_sparse else local(grad) for grad in grads]
        return _all_finite(values, grads)

    def _kind(self) -> str:
        return "IHT"


def _projects(budget: Budget) -> bool:
    """Whether the constraint's own projection is all that the budget asks for."""
    plain = not budget.floor and all(weight.normalization is None for weight in budget.weights)
    return plain and not any(map(is_sharded, budget.params))


def _all_finite(parts: Sequence[torch.Tensor], likes: Sequence[torch.Tensor]) -> bool:
    """Whether all the tensors are finite, in one sync and with the same answer on every rank."""
    if not parts:
        return True
    largest = foreach_norm([x if x.numel() else x.new_zeros(1) for x in parts], torch.inf)
    return bool(summed(largest, likes).isfinite().all())
