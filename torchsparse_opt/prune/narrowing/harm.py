"""Sensitivity, or *harm*: how far removing some of a group's units moves the model's output.

As in ZipLM (Kurtic, Frantar and Alistarh 2023), elimination gives the error of the layers that read
a group at each of its sizes. Where ZipLM searches for the weight of each group's error, it is
measured here: the model is run with that group alone cut, to a few sizes.
"""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.calibration.capture import Capture
from torchsparse_opt.prune.layerwise.allocation import Probe
from torchsparse_opt.prune.units.groups import HOST, Size, UnitGroup

from .elimination import rises
from .planning import size_at
from .readers import Errors, Readers, Values, errors_by_group

TRIAL_SPARSITIES = (0.5, 0.9)  # the shares of a group's units that are removed in the trial runs
ERROR_FLOOR = 1e-12  # a squared relative error that rounding explains
MAX_EXPONENT = 4.0  # cap on the exponent, which two trials of nearly equal errors would make huge


class Harm(NamedTuple):
    """The model's output error as a function of one group's size.

    It is linear in the readers' error up to that of a reference trial, and a power law beyond.
    """

    errors: Tensor  #: (parents, children): the readers' error if so many stay, from 1 on
    error: float  #: the readers' error in the reference trial
    harm: float  #: the model's output error in that trial
    power: float

    def at(self, size: Size) -> float:
        ratio = _at(self.errors, size) / self.error
        return self.harm * (ratio**self.power if ratio > 1 else ratio)


def measure(
    capture: Capture,
    probe: Probe,
    groups: Collection[UnitGroup],
    evaluated: Collection[Layer],
    values: Values,
    damping: float,
) -> Iterator[tuple[UnitGroup, Harm]]:
    """The sensitivity of each group that is read in eval mode, in the model under `values`."""
    readers = {g: each for g in groups if (each := [x for x in g.readers if x in evaluated])}
    base = probe.harm(values) if values else 0.0
    for group, errors in errors_by_group(capture, readers, values, probe.held_out):
        every = Readers({}, damping).regressions(group, errors)
        scores = torch.stack([rises(group.size.units, each) for each in every])
        table = _errors(group, scores, errors)
        trials = []
        for size in dict.fromkeys(size_at(group, share) for share in TRIAL_SPARSITIES):
            kept, cut = torch.stack([group.best(each, size) for each in scores]), dict(values)
            for reader, own in errors.items():
                Readers({group: kept}, damping).fit(reader, own, cut)
            trials.append((_at(table, size), abs(probe.harm(cut) - base)))
        yield group, _fit_convex_curve(table, trials)


def _errors(group: UnitGroup, scores: Tensor, errors: Mapping[Layer, Errors]) -> Tensor:
    """The sum of the scores (experts, units) of the units that go, for each size."""
    children = group.parent.argsort(stable=True).view(group.size.parents, -1)
    kept = scores[:, children].sort(2, descending=True).values.cumsum(2)
    kept = kept.sort(1, descending=True).values.cumsum(1)
    rows = [max(1, error.moments.count) for error in next(iter(errors.values()))]
    weights = torch.tensor(rows, dtype=kept.dtype, device=HOST) / sum(rows)
    return torch.tensordot(weights, kept[:, -1:, -1:] - kept, 1)


def _fit_convex_curve(table: Tensor, trials: Sequence[tuple[float, float]]) -> Harm:
    """A convex curve through or above the trials (error, harm), since measured harm saturates."""
    if not (telling := sorted(trial for trial in trials if min(trial) > ERROR_FLOOR)):
        return Harm(table, 1.0, ERROR_FLOOR, 1.0)
    (error, harm), (more_error, more_harm) = telling[0], telling[-1]
    power = math.log(more_harm / harm, more_error / error) if more_error > error else 1.0
    return Harm(table, error, harm, min(max(1.0, power), MAX_EXPONENT))


def _at(table: Tensor, size: Size) -> float:
    return float(table[size.parents - 1, size.units // size.parents - 1])
