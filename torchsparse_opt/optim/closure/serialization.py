"""A solver's run as plain data, which outlives the closure that it was made with."""

import io
from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt._saved.names import current_name
from torchsparse_opt.objectives import Objective, Point
from torchsparse_opt.solvers import Problem, Solver, State, Status
from torchsparse_opt.solvers.loop import Run

_CONTAINERS = {kind.__name__: kind for kind in (tuple, list, frozenset)}
_MEMBERS = ("state", "status", "best", "point", "history")


class OutdatedStateError(Exception):
    """The run was saved by a release whose solver kept another state."""


def suspend(run: Run) -> dict[str, Any]:
    """A run as plain data for `resume`. Of each point only x and the loss are kept."""
    members = {name: _plain(getattr(run, name)) for name in _MEMBERS}
    return {"init": run.problem.init, "start": _plain(run.problem.start), "members": members}


def resume(saved: dict[str, Any], problem: Problem, solver: Solver[Any]) -> Run:
    """Rebuild a suspended run on a new problem with the same loss."""
    revive = _Deserializer(problem.objective)
    problem.init, problem.start = revive(saved["init"]), revive(saved["start"])
    run = Run(problem, solver)
    for name, value in saved["members"].items():
        setattr(run, name, revive(value))
    return run


def packed(data: Any) -> bytes:
    """Serialise to bytes: `load_state_dict` casts tensors, and sharded checkpoints fix shapes."""
    buffer = io.BytesIO()
    torch.save(data, buffer)
    return buffer.getvalue()


def unpacked(blob: bytes) -> Any:
    return torch.load(io.BytesIO(blob), map_location="cpu", weights_only=True)


def _plain(value: Any) -> Any:
    if isinstance(value, Point):
        return "point", (value.x, value.value)
    if isinstance(value, Status):
        return "status", value.name
    if isinstance(value, State):
        members = {name: _plain(getattr(value, name)) for name in _saved(type(value))}
        return "state", (_name(type(value)), members)
    if type(value) in _CONTAINERS.values():
        return type(value).__name__, [_plain(item) for item in value]
    if value is None or isinstance(value, Tensor | int | float | str | bytes):
        return value
    raise TypeError(f"a solver's state cannot be saved while it holds a {type(value).__name__}")


class _Deserializer:
    """Rebuilds objects from `_plain` data. A shared point stays shared, and is evaluated once."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.points: dict[int, Point] = {}

    def __call__(self, saved: Any) -> Any:
        if not isinstance(saved, tuple):
            return saved.to(self.objective.device) if isinstance(saved, Tensor) else saved
        tag, content = saved
        if tag == "point":
            return self._point(*content)
        if tag == "status":
            return Status[content]
        if tag == "state":
            name, members = content
            return _state_class(name, set(members))(**{k: self(v) for k, v in members.items()})
        return _CONTAINERS[tag](map(self, content))

    def _point(self, x: Tensor, value: float) -> Point:
        point = self.points.setdefault(id(x), self.objective.at(self(x)))
        point.value = value
        return point


def _saved(kind: type[State]) -> list[str]:
    return [field.name for field in fields(kind) if field.metadata.get("saved", True)]


def _name(kind: type) -> str:
    return f"{kind.__module__}.{kind.__qualname__}"


def _descendants(kind: type[State]) -> Iterator[type[State]]:
    yield kind
    for child in kind.__subclasses__():
        yield from _descendants(child)


def _state_class(name: str, members: set[str]) -> type[State]:
    for kind in _descendants(State):
        if _name(kind) == current_name(name) and set(_saved(kind)) == members:
            return kind
    raise OutdatedStateError(name)
