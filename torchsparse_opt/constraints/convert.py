"""Constraints from what users pass and from what checkpoints hold."""

from collections.abc import Iterator, Mapping
from numbers import Number
from typing import Any

from .base import Constraint
from .topk import TopK, total_of


def as_constraint(constraint: Any, *, meets_total: bool = False) -> Constraint:
    """A constraint as it is, or an integer k as `TopK(k)`. A `total` needs `meets_total`."""
    if total_of(constraint) is not None and not meets_total:
        raise ValueError(
            "only solve, path and the estimators take a constraint with total=: pass the loss to "
            "solve as a Function, or call the constraint's project after each step"
        )
    if isinstance(constraint, Constraint):
        return constraint
    if isinstance(constraint, Number) or getattr(constraint, "ndim", None) == 0:
        return TopK(constraint)
    raise TypeError(
        "constraint must be an integer k or a Constraint, such as TopK(10) or "
        f"TopK(sparsity=0.9); got {constraint!r:.80}"
    )


def from_dict(data: Mapping[str, Any]) -> Constraint:
    """The inverse of `Constraint.to_dict`. A user's own class must have been imported."""
    if data.get("format") != 1:
        raise ValueError(
            f"cannot read a saved constraint of format {data.get('format')!r}; this release "
            "reads format 1"
        )
    named = [kind for kind in _descendants(Constraint) if kind.__name__ == data["type"]]
    if not named:
        raise ValueError(f"the saved constraint is a {data['type']}; import that class first")
    ours = [kind for kind in named if kind.__module__.startswith(f"{__package__}.")]
    return (ours or named)[-1](**data["settings"])


def _descendants(kind: type[Any]) -> Iterator[type[Constraint]]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)
