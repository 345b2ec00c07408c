"""Whether a model that has been cut computes what it should."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .groups import Axis, Selection, kept_positions
from .runs import Run, outputs_of
from .surgery import is_plain

ROUNDING_FACTOR = 4.0  # the factor by which a difference may exceed the model's own rounding error
# the largest relative error put down to rounding; a random model varies by more
MAX_RELATIVE_ERROR = 0.1


def same_outputs(reference: nn.Module, runs: Sequence[Run], found: Sequence[Tensor]) -> bool:
    """Whether `found` equals the reference's output up to rounding error.

    A dtype does not tell the precision: a GPU may round the operands of float32 products to TF32.
    So where the difference is more than the dtype explains, the rounding error is measured.
    """
    expected = outputs_of(reference, runs)
    if [x.shape for x in expected] != [x.shape for x in found]:
        return False
    floats = [x for x in expected if x.is_floating_point()]
    floors = [torch.finfo(x.dtype).eps ** 0.5 for x in floats]
    gaps = _relative_errors(expected, found)
    if all(gap <= floor for gap, floor in zip(gaps, floors, strict=True)):
        return True
    if not all(gap <= MAX_RELATIVE_ERROR for gap in gaps):
        return False
    plain = {name: _rescaled for name, module in reference.named_modules() if is_plain(module)}
    errors = _relative_errors(expected, outputs_of(reference, runs, plain))
    repeatable = all(
        map(float.__le__, _relative_errors(expected, outputs_of(reference, runs)), floors)
    )
    triples = zip(gaps, floors, errors, strict=True)
    return repeatable and all(
        gap <= floor + ROUNDING_FACTOR * error for gap, floor, error in triples
    )


def same_units(parents: Mapping[Axis, Tensor | None], selection: Selection) -> bool:
    """Whether the positions of a cut model still go together as they did before the cut.

    This catches rows that are split into other heads than before, which the outputs of a model
    in half precision, or with small weights, may hardly show.
    """
    masks = kept_positions(selection)
    for group, keep in selection.items():
        parent = torch.cat([group.parent, group.parent.unique()])
        pairs = []
        for axis, owner in group.axes.items():
            owner = owner[masks[axis]] if axis in masks else owner
            if (found := parents[axis]) is None:
                return False
            pairs.append(torch.stack([parent[owner], found], 1)[owner >= 0])
        distinct = torch.cat(pairs).unique(dim=0)
        if not len(distinct) == len(distinct[:, 1].unique()) == group.size_of(keep).parents:
            return False
    return True


def _relative_errors(expected: Sequence[Tensor], found: Sequence[Tensor]) -> list[float]:
    """The relative difference of each floating-point output, over its finite entries."""
    gaps = []
    for a, b in zip(expected, found, strict=True):
        if a.is_floating_point():
            a, b = a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
            gap = (a - b).float().norm()
            gaps.append(float(gap / a.float().norm()) if gap else 0.0)
    return gaps


def _rescaled(forward: Callable[..., Tensor], /, *args: Any, **kwargs: Any) -> Tensor:
    """An affine layer's output, computed from a scaled input so that it is rounded differently."""
    x, *rest = *args, *kwargs.values()
    bias = forward(torch.zeros_like(x), *rest)
    return (forward(0.7 * x, *rest) - bias) / 0.7 + bias
