"""Checking whether one batch covers all the branches of a model's code."""

from typing import Any

import torch
from torch import nn
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.prune.calibration.batches import CalibrationBatch
from torchsparse_opt.prune.calibration.calls import intercepted
from torchsparse_opt.prune.calibration.forms import forward_parameters
from torchsparse_opt.prune.calibration.nested import tensors_in
from torchsparse_opt.prune.units.groups import HOST
from torchsparse_opt.prune.units.operators import name_of
from torchsparse_opt.prune.units.runs import Run, runs_on
from torchsparse_opt.prune.units.surgery import shallow_copy
from torchsparse_opt.runtime.torch_internals import TorchDispatchMode


def all_runs(model: nn.Module, batch: CalibrationBatch) -> tuple[list[Run], bool]:
    """Runs of the batch in eval and training mode, and with the optional inputs that it lacks.

    Also returns whether the model can run in all these ways, and has no other argument.
    """
    every = forward_parameters(model)
    absent = [p for p in every[len(batch.args) :] if p.name not in batch.kwargs]
    optional = tuple(p.name for p in absent if p.default is None)
    runs = runs_on(model, [batch])
    complete = len(runs) == 2 and all(p.default is None or p.default is p.empty for p in absent)
    if optional:
        given = {name: torch.ones((), device=HOST) for name in optional}
        fuller = Run(batch._replace(kwargs=batch.kwargs | given), training=False, unknown=optional)
        if not fuller.completes(model):
            return runs, False
        runs.append(fuller)
    return runs, complete


def branches_on_data(model: nn.Module, batch: CalibrationBatch) -> bool:
    """Whether the model's code reads a value that it has computed from the batch's."""
    model, reads = shallow_copy(model), _ValueReadDetector()
    with intercepted({model: reads.begin}), reads:
        Run(batch).outputs(model)
    return reads.found


class _ValueReadDetector(TorchDispatchMode):
    """Detects reads of input-derived tensors as Python values, on which code may branch.

    Integer inputs count only once they have become floats, since models often check their range.
    """

    def __init__(self) -> None:
        super().__init__()
        self.found = False
        self._counts = WeakIdKeyDictionary()  # for each tensor that is derived from the inputs

    def begin(self, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._derive((args, kwargs), False)
        return forward(*args, **kwargs)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if sources := [self._counts[x] for x in tensors_in((args, kwargs)) if x in self._counts]:
            reads = name_of(func) in ("_local_scalar_dense", "equal", "is_nonzero")
            self.found |= reads and any(sources)
            self._derive(result, any(sources))
        return result

    def _derive(self, values: Any, counts: bool) -> None:
        for x in tensors_in(values):
            self._counts[x] = counts or x.is_floating_point()
