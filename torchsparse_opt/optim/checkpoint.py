"""The versioned part of an optimizer's `state_dict`.

What belongs to no one parameter is a record of plain data in the first param group, since
`torch.distributed.checkpoint` drops any other top-level key.
"""

import warnings
from collections.abc import Mapping
from typing import Any

from torchsparse_opt.constraints import Constraint, as_constraint, from_dict

from .budget import ParamGroups

FORMAT = 1  # of a record, unless its optimizer says that it holds something newer
KEY = "budget"


def stamped(state_dict: dict[str, Any], groups: ParamGroups, **record: Any) -> dict[str, Any]:
    """torch's `state_dict` of the live `groups`, with `record` added and constraints made plain."""
    saved = [dict(group) for group in state_dict["param_groups"]]
    for group in saved:
        if "constraint" in group:
            group["constraint"] = plain_constraint(group["constraint"])
    shapes = [list(param.shape) for group in groups for param in group["params"]]
    first_group(saved)[KEY] = {"format": FORMAT, "shapes": shapes, **record}
    return {**state_dict, "param_groups": saved}


def unstamped(
    state_dict: Mapping[str, Any], groups: ParamGroups, newest: int = FORMAT
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The inverse of `stamped`: torch's part and the record. Refuses what does not fit `groups`."""
    if "param_groups" not in state_dict:
        raise ValueError(
            f"the checkpoint has the keys {list(state_dict)!r:.80}, and no 'param_groups': pass "
            "what the optimizer's state_dict() returned"
        )
    saved = [dict(group) for group in state_dict["param_groups"]]
    record = first_group(saved).pop(KEY, None)
    _check_format(record, newest)
    _check_shapes(record["shapes"], saved, groups)
    for group, live in zip(saved, groups, strict=True):
        if "constraint" in group:
            group["constraint"] = restored_constraint(group["constraint"], live.get("constraint"))
    return {**state_dict, "param_groups": saved}, dict(record)


def is_stamped(state_dict: Mapping[str, Any]) -> bool:
    """Whether one of this package's optimizers saved it."""
    return isinstance(first_group(state_dict["param_groups"]).get(KEY), Mapping)


def plain_constraint(constraint: Any) -> dict[str, Any] | None:
    return None if constraint is None else as_constraint(constraint).to_dict()


def restored_constraint(saved: Mapping[str, Any] | None, live: Any) -> Constraint | None:
    """The saved constraint. The live one serves if it is equal: a user's may not be rebuildable."""
    if saved is None:
        return None
    return as_constraint(live) if plain_constraint(live) == saved else from_dict(saved)


def budget_settings(groups: ParamGroups, constraint: Any, scope: Any) -> dict[str, Any]:
    """The constraint and the scope in force, for `warn_if_replaced`."""
    settings = {}
    for index, group in enumerate(groups):
        own = group.get("constraint", constraint)
        settings[f"the constraint of group {index}"] = None if own is None else as_constraint(own)
        settings[f"the scope of group {index}"] = group.get("scope", scope)
    return settings


def warn_if_replaced(live: Mapping[str, Any], loaded: Mapping[str, Any]) -> None:
    """Say so if loading a checkpoint has changed a setting that both have."""

    def plain(value: Any) -> Any:
        return value.to_dict() if isinstance(value, Constraint) else value

    changes = [
        f"{name} is now {loaded[name]!s:.200}, not {value!s:.200}"
        for name, value in live.items()
        if name in loaded and plain(value) != plain(loaded[name])
    ]
    if changes:
        warnings.warn(
            f"the checkpoint's budget has replaced this optimizer's: {'; '.join(changes[:4])}. "
            "To go on under another budget, load only the model's weights",
            stacklevel=4,
        )


def first_group(groups: ParamGroups) -> Any:
    """The group that holds the record. Checkpoints keyed by parameter lose empty groups."""
    return next((group for group in groups if group["params"]), groups[0])


def _check_format(record: Any, newest: int) -> None:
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
