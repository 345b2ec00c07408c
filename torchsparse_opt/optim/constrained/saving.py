"""What format 2 adds to the record of a checkpoint: the model's layers, floors and sparse starts.

A key is written only where it is needed, and nothing that a run learns gets a key of its own:
`torch.distributed.checkpoint` loads into a fresh optimizer's `state_dict`, and wants the same keys.
"""

import warnings
from dataclasses import astuple, replace
from typing import Any

from torch import Tensor

from torchsparse_opt.optim import checkpoint
from torchsparse_opt.optim.coverage import listed

from .active import ActiveBudgets
from .schedule import Ramp

FORMAT = 2


def recorded(active: ActiveBudgets, schedule: Ramp | None) -> dict[str, Any]:
    """The part of the record that says what is constrained, and how."""
    params = _params(active)
    record: dict[str, Any] = {
        "constraint": checkpoint.plain_constraint(active.constraint),
        "scope": active.scope,
        "schedule": None if schedule is None else list(astuple(schedule)),
    }
    if active.coverage.weights is not None:
        record |= {"format": FORMAT, "layers": active.coverage.to_list(params)}
    if active.floor:
        record |= {"format": FORMAT, "floor": active.floor}
    if active.pruned and schedule is not None:
        record["schedule"].append([active.pruned.get(param, 0) for param in params])
        record["format"] = FORMAT
    return record


def restore(active: ActiveBudgets, record: dict[str, Any], constraint: Any) -> Ramp | None:
    """The inverse of `recorded`, once the wrapped optimizer has been loaded. Returns the ramp."""
    params, schedule, live = _params(active), record["schedule"], active.coverage
    active.constraint, active.scope = constraint, record["scope"]
    active.floor = record.get("floor", 0.0)
    pruned = schedule[4] if schedule and len(schedule) > 4 else ()
    active.pruned = {param: gone for param, gone in zip(params, pruned, strict=False) if gone}
    if "layers" in record:
        active.coverage = live.restored(record["layers"], params)
    elif live.weights is not None:
        wanted, active.coverage = _covered(active), replace(live, weights=None)
        if wanted != _covered(active):
            message = (
                "the checkpoint was saved without model=, so this run goes on as it began: the "
                "budget covers every tensor with two or more dimensions, as it is stored"
            )
            warnings.warn(message, stacklevel=4)
    return None if schedule is None else Ramp(*schedule[:4])


def budget_settings(active: ActiveBudgets) -> dict[str, Any]:
    """What decides the final budget, by the names that the user knows."""
    settings = checkpoint.budget_settings(
        active.optimizer.param_groups, active.constraint, active.scope
    )
    if active.coverage.weights is not None and active.coverage.names:
        names = [entry.name for entry in active.constrained_parameters()]
        settings["the set of layers"] = f"{len(names)} tensors ({listed(names, len(names))})"
    return settings | {"floor": active.floor}


def _params(active: ActiveBudgets) -> list[Tensor]:
    return [param for group in active.optimizer.param_groups for param in group["params"]]


def _covered(active: ActiveBudgets) -> list[tuple[int, Any]]:
    return [(id(entry.param), entry.weight.layout) for entry in active.constrained_parameters()]
