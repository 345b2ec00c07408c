"""The versioned part of an optimizer's `state_dict`.

State that belongs to no single parameter is a record of plain data in the first param group, since
`torch.distributed.checkpoint` drops any other top-level key.
"""

from collections.abc import Mapping
from typing import Any

from torchsparse_opt.constraints import as_constraint

from .coverage import ParamGroups

FORMAT = 1  # a record's format version, unless its optimizer passes a newer one
KEY = "budget"


def add_metadata(state_dict: dict[str, Any], groups: ParamGroups, **record: Any) -> dict[str, Any]:
    """Add `record` and the groups' shapes to a `state_dict`, and make constraints plain data."""
    saved = [dict(group) for group in state_dict["param_groups"]]
    for group in saved:
        if "constraint" in group:
            group["constraint"] = plain_constraint(group["constraint"])
    shapes = [list(param.shape) for group in groups for param in group["params"]]
    first_group(saved)[KEY] = {"format": FORMAT, "shapes": shapes, **record}
    return {**state_dict, "param_groups": saved}


def split_metadata(
    state_dict: Mapping[str, Any], groups: ParamGroups, kind: str, newest: int = FORMAT
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split a checkpoint into torch's `state_dict` and our record. Raises if it does not fit."""
    if "param_groups" not in state_dict:
        raise ValueError(
            f"the checkpoint has the keys {list(state_dict)!r:.80}, and no 'param_groups': pass "
            "what the optimizer's state_dict() returned"
        )
    saved = [dict(group) for group in state_dict["param_groups"]]
    record = first_group(saved).pop(KEY, None)
    _check_format(record, kind, newest)
    _check_shapes(record["shapes"], saved, groups)
    return {**state_dict, "param_groups": saved}, dict(record)


def with_live_budgets(state_dict: Mapping[str, Any], groups: ParamGroups) -> dict[str, Any]:
    """A `state_dict` with its saved constraints and scopes replaced by those of `groups`."""
    own = "constraint", "scope"
    saved = [
        {key: value for key, value in group.items() if key not in own}
        | {key: live[key] for key in own if key in live}
        for group, live in zip(state_dict["param_groups"], groups, strict=True)
    ]
    return {**state_dict, "param_groups": saved}


def has_metadata(state_dict: Mapping[str, Any]) -> bool:
    """Whether one of this package's optimizers saved the `state_dict`."""
    return isinstance(first_group(state_dict["param_groups"]).get(KEY), Mapping)


def plain_constraint(constraint: Any) -> Mapping[str, Any] | None:
    if constraint is None or isinstance(constraint, Mapping):
        return constraint
    return as_constraint(constraint).to_dict()


def budget_settings(groups: ParamGroups, constraint: Any, scope: Any) -> dict[str, Any]:
    """The constraint and the scope in force in each group, live or saved, as plain data."""
    settings: dict[str, Any] = {}
    for index, group in enumerate(groups):
        own = group.get("constraint", constraint)
        settings[f"the constraint of group {index}"] = plain_constraint(own)
        settings[f"the scope of group {index}"] = group.get("scope", scope)
    return settings


def require_same(live: Mapping[str, Any], saved: Mapping[str, Any]) -> None:
    """Refuse a checkpoint whose `budget_settings` are not the live ones."""
    for name, value in live.items():
        if value != saved[name]:
            raise budget_mismatch(
                f"{name} is {_shown(saved[name])} there, and {_shown(value)} here"
            )


def budget_mismatch(difference: str) -> ValueError:
    return ValueError(
        f"the checkpoint is of another budget than this optimizer: {difference}. To resume that "
        "run, give the optimizer its budget; to go on under this one, load only the model's weights"
    )


def _shown(setting: Any) -> str:
    if not isinstance(setting, Mapping):
        return repr(setting)
    arguments = ", ".join(f"{name}={value!r:.60}" for name, value in setting["settings"].items())
    return f"{setting['type']}({arguments})"


def first_group(groups: ParamGroups) -> Any:
    """The group that holds the record. Checkpoints keyed by parameter lose empty groups."""
    return next((group for group in groups if group["params"]), groups[0])


def _check_format(record: Any, kind: str, newest: int) -> None:
    if isinstance(record, int):  # the mark that a wrapper leaves on the live groups
        raise ValueError(
            "the checkpoint is the state_dict() of the optimizer inside Constrained, which lacks "
            "the budget and the schedule: save the wrapper's. To go on from this one, load it "
            "into the torch optimizer, and then wrap that"
        )
    if not isinstance(record, Mapping) or "shapes" not in record:
        raise ValueError(
            "the checkpoint has no record of a budget, so another kind of optimizer saved it. To "
            "go on from a dense run, load it into the torch optimizer, and then wrap that"
        )
    if (theirs := record.get("kind", record.get("optimizer"))) != kind:
        raise ValueError(
            f"the checkpoint is of {theirs}, not of {kind}; to go on from that run, load only the "
            "model's weights"
        )
    if record["format"] > newest:
        raise ValueError(
            f"the checkpoint has format {record['format']}, which is newer than the format "
            f"{newest} that this release reads; upgrade torchsparse_opt"
        )


def _check_shapes(shapes: list[list[int]], saved: ParamGroups, groups: ParamGroups) -> None:
    theirs, ours = ([len(group["params"]) for group in some] for some in (saved, groups))
    if theirs != ours:
        raise ValueError(
            f"the checkpoint's param groups hold {theirs} tensors, but this optimizer's hold "
            f"{ours}; build the optimizer as it was when it was saved"
        )
    places = [(i, j) for i, size in enumerate(ours) for j in range(size)]
    for (i, j), shape in zip(places, shapes, strict=True):
        own = tuple(groups[i]["params"][j].shape)
        if own != tuple(shape):
            raise ValueError(
                f"the checkpoint is of another model: group {i}, tensor {j} has shape "
                f"{tuple(shape)} there, and {own} here"
            )
