"""Which of an optimizer's tensors its constraint covers, and how each is laid out."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any

from torch import Tensor

from .weights import UNKNOWN, Weight

ParamGroups = Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Coverage:
    """Names for a model's tensors, and what is known of each tensor."""

    names: dict[Tensor, str] = field(default_factory=dict)
    weights: dict[Tensor, Weight] = field(default_factory=dict)
    aliases: tuple[tuple[Tensor, str], ...] = ()  #: the other names of tied tensors
    explicit: bool = True  #: whether `model=` or `layers=` was passed
    chosen: bool = False  #: whether `layers=` was passed
    #: False for a run that release 0.1 or 0.2 began, which goes on splitting its budget as it did.
    fair: bool = False
    has_norms: bool = True  #: False if the model is known to keep no running statistics

    def weight(self, param: Tensor) -> Weight:
        return self.weights.get(param, UNKNOWN)

    def gains(self) -> set[Tensor | None]:
        norms = (weight.normalization for weight in self.weights.values())
        return {norm.gain for norm in norms if norm is not None}

    def to_list(self, params: Sequence[Tensor]) -> list[list[Any]]:
        """Plain data for a checkpoint: an entry for each of `params`."""
        places = {param: place for place, param in enumerate(params)}
        entries = []
        for weight in map(self.weight, params):
            norm = weight.normalization
            plain = norm and [norm.dim, None if norm.gain is None else places.get(norm.gain)]
            entries.append([weight.covered, list(astuple(weight.layout)), plain])
        return entries


def tensors_of(groups: ParamGroups) -> list[Tensor]:
    return [param for group in groups for param in group["params"]]


def listed(names: Sequence[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(name or "the model itself" for name in names[:most]) + rest
