"""Parsing and validation of the arguments of `Constrained`."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import LBFGS, Optimizer

from torchsparse_opt.models import owning_models
from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.coverage import listed
from torchsparse_opt.optim.shards import all_sharded_modules, is_sharded, reshard, sharded_modules
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.runtime.warn import warn

from .masks.select import allows
from .schedule import Ramp

_DEFAULT_INTERVAL = 10
_MIN_RAMP_UPDATES = 20  # mask updates in a ramp; a short one gets a shorter interval


def as_floor(floor: Any) -> float:
    share = as_number(floor, "floor")
    if share > 1:
        raise ValueError(
            f"floor is a share of each layer, between 0 and 1 (0.01 is 1%); got {floor}"
        )
    return share


def as_schedule(total_steps: int | None, schedule: Any) -> Ramp | None:
    if total_steps is not None and schedule is not None:
        raise TypeError("pass total_steps or schedule, not both")
    if schedule is not None and not isinstance(schedule, Ramp):
        raise TypeError(f"schedule must be a Ramp(start, end, freeze), got {schedule!r:.80}")
    return schedule if total_steps is None else Ramp.spanning(total_steps)


def as_interval(interval: int | None, ramp: Ramp | None) -> int:
    if interval is not None:
        return as_count(interval, "interval", least=1)
    if ramp is None or ramp.start == ramp.end:
        return _DEFAULT_INTERVAL
    return min(max((ramp.end - ramp.start) // _MIN_RAMP_UPDATES, 1), _DEFAULT_INTERVAL)


def sharded_parts(model: nn.Module | None, params: list[Tensor]) -> tuple[Any, ...]:
    """The `sharded_modules` of the model, resharded: only then do they hold these tensors."""
    if model is None and any(map(is_sharded, params)):
        reshard(all_sharded_modules())
        model = owning_models(params)[-1]
    reshard(parts := sharded_modules(model))
    return parts


def check_prunable(budgets: Sequence[Budget]) -> None:
    """Warn or raise if a pattern cannot prune a layer, as with 2:4 on a depthwise convolution."""
    dense = [b for b in budgets if b.leaves_dense and any(w.is_layer for w in b.weights)]
    if not dense:
        return
    names = listed([name for budget in dense for name in budget.names])
    if any(weight.is_named for budget in dense for weight in budget.weights):
        raise ValueError(
            f"layers= names a layer that the budget's pattern cannot thin ({names}): leave it out, "
            'or give its param group another "constraint"'
        )
    warn(f"the budget's pattern cannot thin {names}: left dense")


def check_curvature(optimizer: Optimizer, budgets: Sequence[Budget]) -> None:
    if isinstance(optimizer, LBFGS):
        raise ValueError(
            "curvature=True learns from the gradients of mini-batches, and LBFGS has its own "
            "curvature: leave it out, or use optim.NHTP or tso.fit on a fixed batch"
        )
    if not any(weight.groups for budget in budgets for weight in budget.weights):
        raise ValueError(
            "curvature=True serves linear layers and convolutions whose weights are plain "
            "parameters, but the budget covers none: leave it out"
        )


def require_pruned(budget: Budget) -> None:
    if not allows(budget, budget.nonzero()):
        raise ValueError(
            f"freeze() keeps the present support, but that of {', '.join(budget.names):.200} "
            f"exceeds {budget.constraint!r}. Prune the model or take a step first; to leave a "
            'tensor dense, leave it out of layers= or put it in a group with "constraint": None'
        )
