"""`compact`: a copy of a pruned model with smaller tensors and the same outputs."""

import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import nn

from torchsparse_opt.models import (
    TRANSFORMER_LAYERS,
    find_layers,
    require_module,
)
from torchsparse_opt.models.stale import refuse_stale_norms
from torchsparse_opt.prune.calibration.batches import CalibrationBatch, Caller
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.lookup import refuse_adapters
from torchsparse_opt.prune.report import label
from torchsparse_opt.prune.units.checks import same_outputs
from torchsparse_opt.prune.units.references import forget_checkpoint
from torchsparse_opt.prune.units.resizing import error_summary, feasible_cut, reloading_notes
from torchsparse_opt.prune.units.runs import Run, outputs_of
from torchsparse_opt.prune.units.surgery import (
    frozen_modules,
    is_plain,
    replace,
    shallow_copy,
    unshare,
)
from torchsparse_opt.prune.units.tracing import Dataflow
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.tables import table

from .branches import all_runs, branches_on_data
from .causes import causes
from .constants import empty_rows, merge_constants
from .dead_units import live_units
from .layouts import lay_out, two_of_four_bytes
from .made_up import synthetic_batch
from .modules import SelectedInputs, SemiStructuredLinear, SparseLinear, refuse_dense_loading

_log = logging.getLogger(__name__)


class Removal(NamedTuple):
    """A model without the dead units that could be removed."""

    model: nn.Module
    reasons: dict[str, str]  #: why each layer keeps its constant outputs
    refused: list[str]  #: a report line for each cut that breaks the model's code
    batch: CalibrationBatch | None  #: an input on which the model runs
    failure: str | None = None  #: why the model as a whole could not be traced


def compact(model: nn.Module, example: Any = None, *, sparse: bool | None = None) -> nn.Module:
    """A smaller copy of a pruned model, with the same inputs and, in eval mode, the same outputs.

    Neurons, channels and attention heads that nothing reads are removed wherever a trace of the
    model shows where they go, and so are neurons and channels whose value is constant. Before a
    convolution that pads with zeros, one constant channel stays, and does the work of all.

    A layer gathers the inputs that it uses, or stores only its non-zeros, if that makes the model
    faster. This is estimated and not timed, so the same call gives the same result. Compressing a
    2:4 weight on a GPU saves only memory, and needs `sparse=True`. The copy's `compaction` is a
    table of what was done, and of what was left and why; the latter is also logged.

    Args:
        model: Not changed.
        example: One batch, in any form that `layers` takes. The model is traced and its
            outputs are checked on it, and layouts are chosen for its size. Without one, an input is
            made up, and a layout must be faster both on one row and on many.
        sparse: True gives each layer its smallest width and layout, whatever its speed. False
            takes the smallest dense layout, at widths that have fast kernels.
    """
    require_module(model)
    if sparse is not None and not isinstance(sparse, bool):
        raise TypeError(f"sparse must be True, False or None; got {sparse!r}")
    if not (every := find_layers(model)):
        raise ValueError("model has no Linear or Conv layer, so there is nothing to compact")
    refuse_adapters(model, every)
    refuse_stale_norms(model)
    with torch.inference_mode(False), torch.no_grad():
        reference = shallow_copy(model)
        batch = None if example is None else next(Caller(reference).read([example], "example"))
        if batch is not None:
            outputs_of(reference, [Run(batch)])  # so that a wrong example raises before any work
        frozen = frozen_modules(reference)
        removal = _without_dead_units(reference, batch, frozen, aligned=not sparse)
        with evaluating(removal.model):
            left = removal.refused + _notes_on_kept_zeros(removal, frozen)
        small, dense = lay_out(removal.model, frozen, removal.batch, batch is not None, sparse)
        refuse_dense_loading(small)
        if batch is not None:
            _require_equal(reference, small, batch)
    unshare(small, model)
    forget_checkpoint(small, reference)
    notes = left + dense + reloading_notes(reference, small)
    vars(small)["compaction"] = "\n".join([_summary(reference, small), *notes])
    if notes:
        _log.warning("compact:\n%s", "\n".join(notes))
    return small


def _without_dead_units(
    model: nn.Module, example: CalibrationBatch | None, frozen: dict[str, str], aligned: bool
) -> Removal:
    """Remove the dead units that a trace shows, on the first input that can be traced.

    If none can, only torch's own transformer layers are traced, each by itself.
    """
    failure = "no input could be made up on which the model runs; pass example="
    first = None
    for batch in _inputs(model, example):
        first = first or batch
        try:
            branches = branches_on_data(model, batch)
            if branches and batch is not example:
                failure = "the model's code branches on the values of its input; pass example="
                continue
            runs, complete = all_runs(model, batch)
            flow = Dataflow(small := shallow_copy(model), runs, complete and not branches)
        except OUT_OF_MEMORY:
            raise
        except Exception as error:  # such as on a kind of tensor that has no plain shape
            failure = f"the forward pass cannot be followed ({error_summary(error)})"
        else:
            return _removal(small, flow, first, aligned)
    small = shallow_copy(model)
    for name, module in model.named_modules():
        free = frozen.keys().isdisjoint([name, f"{name}.linear1", f"{name}.linear2"])
        if name and type(module) in TRANSFORMER_LAYERS and free:
            replace(small, name, _without_dead_units(module, None, {}, aligned).model)
    return Removal(small, {}, [], first, failure)


def _inputs(model: nn.Module, example: CalibrationBatch | None) -> Iterator[CalibrationBatch]:
    if example is not None:
        yield example
    lazy = any(map(nn.parameter.is_lazy, model.parameters()))  # a trial would set its shape
    if not lazy and (batch := synthetic_batch(model)):
        yield batch


def _removal(model: nn.Module, flow: Dataflow, batch: CalibrationBatch, aligned: bool) -> Removal:
    merge_constants(flow)
    selection = live_units(model, flow, aligned)
    with evaluating(model):  # in training mode, reading a weight may change it
        reasons = causes(flow, selection)
    resizing, faults = feasible_cut(model, flow, selection)
    reasons |= {writer.name: fault for group, fault in faults.items() for writer in group.writers}
    lines = [f"left the dead {group.kind} of {group.name}: {why}" for group, why in faults.items()]
    return Removal(resizing.applied_to(model), reasons, lines, batch)


def _notes_on_kept_zeros(removal: Removal, frozen: dict[str, str]) -> list[str]:
    """A report line for each layer that keeps whole rows or columns of zeros, or many zeros."""
    (model, reasons, _, _, failure), lines = removal, []
    for layer in find_layers(model):
        if (weight := layer.tensor) is None:
            continue
        used, dead = layer.oriented(weight) != 0, int(empty_rows(layer).sum())
        if layer.name in frozen:
            if dead or not used.any(0).all() or 2 * used.sum() < used.numel():
                lines.append(f"left {label(layer.name)} as it was: {frozen[layer.name]}")
        elif dead:
            reason = reasons.get(layer.name, failure)
            lines.append(f"left {dead} constant outputs of {label(layer.name)}: {reason}")
    if failure and not lines:
        lines.append(f"left any units that no later layer reads: {failure}")
    return lines


def _require_equal(reference: nn.Module, small: nn.Module, batch: CalibrationBatch) -> None:
    if not same_outputs(reference, [Run(batch)], outputs_of(small, [Run(batch)])):
        raise RuntimeError(
            "the compacted model's output differs on example: the model is random in "
            "eval mode, or its code computes with the widths of its layers"
        )


def _layout_text(module: Any) -> str:
    if isinstance(module, SelectedInputs):
        return f"{_layout_text(module.layer)} gathered"
    if isinstance(module, SparseLinear):
        return f"{module.out_features}×{module.in_features} sparse"
    if isinstance(module, SemiStructuredLinear):
        return f"{module.out_features}×{module.in_features} 2:4"
    return "×".join(map(str, module.weight.shape))


def _bytes(module: nn.Module) -> int:
    plain = sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))
    compressed = (m.matrix for m in module.modules() if isinstance(m, SemiStructuredLinear))
    return plain + sum(map(two_of_four_bytes, compressed))


def _summary(model: nn.Module, small: nn.Module) -> str:
    rows = [["layer", "before", "after", "bytes before", "bytes after"]]
    for name, module in model.named_modules():
        if is_plain(module):
            both = module, small.get_submodule(name)
            rows.append([label(name), *map(_layout_text, both), *(f"{_bytes(x):,}" for x in both)])
    return table([*rows, ["total", "", "", *(f"{_bytes(x):,}" for x in (model, small))]])
