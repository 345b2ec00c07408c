"""The part of a checkpoint's record that says what is constrained, and how.

A key is written only where it is needed, and none is added as a run progresses:
`torch.distributed.checkpoint` loads into a fresh optimizer's `state_dict`, and wants the same keys.
"""

from collections.abc import Mapping
from dataclasses import astuple
from typing import Any

from torchsparse_opt._saved.optimizers import coverage_of_record
from torchsparse_opt.optim import checkpoint
from torchsparse_opt.optim.coverage import listed, tensors_of

from .active import ActiveBudgets
from .schedule import Ramp

FORMAT = 3  # a run that began under format 1 or 2 is not `fair`, and goes on saving format 2


def recorded(active: ActiveBudgets, schedule: Ramp | None) -> dict[str, Any]:
    params, coverage = tensors_of(active.optimizer.param_groups), active.coverage
    record: dict[str, Any] = {
        "format": FORMAT if coverage.fair else 2,
        "constraint": checkpoint.plain_constraint(active.constraint),
        "scope": active.scope,
        "schedule": None if schedule is None else list(astuple(schedule)),
    }
    if coverage.explicit:
        record["layers"] = coverage.to_list(params)
    if active.floor:
        record["floor"] = active.floor
    if schedule is not None and (active.pruned or active.withheld):
        record["schedule"].append([active.pruned.get(param, 0) for param in params])
        record["schedule"] += [True] * active.withheld
    return record


def check_same_budget(
    active: ActiveBudgets, state_dict: Mapping[str, Any], record: Mapping[str, Any]
) -> None:
    """Refuse a checkpoint whose run would end under another budget than this optimizer's."""
    groups, live = active.optimizer.param_groups, active.coverage
    ours = checkpoint.budget_settings(groups, active.constraint, active.scope)
    theirs = checkpoint.budget_settings(
        state_dict["param_groups"], record["constraint"], record["scope"]
    )
    checkpoint.require_same(
        ours | {"floor": active.floor}, theirs | {"floor": record.get("floor", 0.0)}
    )
    params, old = tensors_of(groups), record["format"] < FORMAT
    if old and not (live.explicit and "layers" in record):
        return  # without `model=` those releases covered by shape, and the run continues so
    if "layers" in record:
        saved = [covered for covered, *_ in record["layers"]]
        pairs = zip(params, map(live.weight, params), saved, strict=True)
        others = [p for p, own, was in pairs if own.covered != was and (own.is_layer or not old)]
    else:
        covered = {entry.param for entry in active.constrained_parameters(frozen=True)}
        states = (state_dict["state"].get(key) for key in tensors_of(state_dict["param_groups"]))
        used = ((param, state) for param, state in zip(params, states, strict=True) if state)
        others = [param for param, state in used if ("counted" in state) != (param in covered)]
    if others:
        names = listed([live.names.get(param, f"{tuple(param.shape)}") for param in others])
        raise checkpoint.budget_mismatch(f"only one of the two covers {names}")


def restore(active: ActiveBudgets, record: Mapping[str, Any]) -> Ramp | None:
    """Restore what `recorded` saved, once the wrapped optimizer is loaded. Returns the ramp."""
    params, schedule = tensors_of(active.optimizer.param_groups), record["schedule"] or []
    pruned = schedule[4] if len(schedule) > 4 else ()
    active.pruned = {param: gone for param, gone in zip(params, pruned, strict=False) if gone}
    active.withheld = len(schedule) > 5
    if record["format"] < FORMAT:
        active.coverage = coverage_of_record(record, active.coverage, params)
    elif not active.coverage.fair:
        active.find_coverage()
    return Ramp(*schedule[:4]) if schedule else None
