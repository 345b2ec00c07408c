"""How a model uses its layers: the rows in each call, and the attributes that its code reads."""

from collections import defaultdict
from collections.abc import Iterable
from functools import partial
from typing import Any

from torch import Tensor, nn

from torchsparse_opt.models import is_transposed
from torchsparse_opt.prune.calibration.batches import CalibrationBatch
from torchsparse_opt.prune.units.resizing import error_summary
from torchsparse_opt.prune.units.runs import Run, outputs_of
from torchsparse_opt.prune.units.surgery import replace, shallow_copy
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY

# attributes that every layout has at no cost
_FREE_ATTRIBUTES = ("bias", "in_features", "out_features")


def rows_of_calls(
    model: nn.Module, names: Iterable[str], batch: CalibrationBatch
) -> dict[str, list[int]]:
    """For each of these layers that runs, the rows or positions of its output in each call."""
    rows = defaultdict(list)

    def call(name: str, forward: Any, /, *args: Any, **kwargs: Any) -> Tensor:
        output, layer = forward(*args, **kwargs), model.get_submodule(name)
        width = layer.get_parameter("weight").shape[is_transposed(layer)]
        rows[name].append(output.numel() // width)
        return output

    outputs_of(model, [Run(batch)], {name: partial(call, name) for name in names})
    return dict(rows)


def irreplaceable(model: nn.Module, names: list[str], batch: CalibrationBatch) -> dict[str, str]:
    """The named layers that the model's code prevents from being replaced, with each one's reason.

    Another layout has to rebuild a `weight` whenever it is read, if only for its dtype.
    """
    trial, reads = shallow_copy(model), {name: set[str]() for name in names}
    for name in names:
        trial = replace(trial, name, _RecordingProxy(trial.get_submodule(name), reads[name]))
    try:
        Run(batch).outputs(trial)
    except OUT_OF_MEMORY:
        raise
    except Exception as error:  # such as from a test of the layer's class
        if len(names) == 1:
            reason = f"the model's code fails on another kind of layer ({error_summary(error)})"
            return {names[0]: reason}
        half = len(names) // 2
        return irreplaceable(model, names[:half], batch) | irreplaceable(model, names[half:], batch)
    return {name: f"the model's code reads its {min(read)}" for name, read in reads.items() if read}


class _RecordingProxy(nn.Module):
    """A proxy that calls a layer, and records in `reads` which of its attributes are accessed."""

    def __init__(self, layer: nn.Module, reads: set[str]) -> None:
        super().__init__()
        self.layer, self.reads = layer, reads

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.layer(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        layer = super().__getattr__("layer")
        if name == "layer":
            return layer
        value = getattr(layer, name)
        if name not in _FREE_ATTRIBUTES:
            self.reads.add(name)
        return value
