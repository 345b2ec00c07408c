"""Iterative hard thresholding as a drop-in for SGD."""

import warnings
from typing import Any

import torch
from torch.optim import SGD
from torch.optim.optimizer import ParamsT

from torchsparse_opt.constraints import Constraint, as_constraint
from torchsparse_opt.optim.budget import Budget, Scope
from torchsparse_opt.optim.shards import is_sharded, local, summed
from torchsparse_opt.optim.wrapper import check_params

from .mask_state import MaskState
from .masks import Allowance
from .optimizer import Constrained


class IHT(Constrained):
    """A step of SGD, then the Euclidean projection on the constraint (Blumensath and Davies, 2009).

    Choose it for linear and other well-conditioned models. In a deep network one step never lifts
    a dropped weight over a kept one, so the first support stays: use `Constrained` there.
    A step whose gradient is not finite is skipped, with a warning.

    Args:
        params, lr, momentum, dampening, weight_decay, nesterov, maximize: As for `torch.optim.SGD`.
        constraint, scope: As for `Constrained`.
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
    ) -> None:
        check_params(params)
        constraint = None if constraint is None else as_constraint(constraint)
        descent = SGD(params, lr, momentum, dampening, weight_decay, nesterov, maximize=maximize)
        super().__init__(descent, constraint, scope=scope, interval=1, dense_copy=False)
        self._extrapolates = False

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
            warnings.warn(message, RuntimeWarning, stacklevel=4)
        return loss

    def _update_masks(
        self,
        budget: Budget,
        mask_states: list[MaskState],
        allowance: Allowance | None,
        returns: bool,
    ) -> bool:
        if not returns or any(map(is_sharded, budget.params)):
            return super()._update_masks(budget, mask_states, allowance, returns)
        nearest = budget.constraint.project(
            budget.join([mask_state.value for mask_state in mask_states])
        )
        for mask_state, value in zip(mask_states, budget.split(nearest), strict=True):
            torch.ne(mask_state.value.copy_(value), 0, out=mask_state.support)
        return bool(nearest.isfinite().all())

    def _gradients_are_finite(self) -> bool:
        params = [param for group in self.param_groups for param in group["params"]]
        grads = [param.grad for param in params if param.grad is not None]
        values = (grad.coalesce().values() if grad.is_sparse else local(grad) for grad in grads)
        broken = [(~value.isfinite().all()).long() for value in values]
        return not broken or not summed(broken, grads).any()

    def _kind(self) -> str:
        return "IHT"
