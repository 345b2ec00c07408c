"""A copy of a pruned model that is really smaller."""

import logging
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import CONVOLUTIONS, Layer, find_layers, require_module
from torchsparse_opt.prune.calibration.batches import CalibrationBatch, Caller
from torchsparse_opt.prune.calibration.calls import Call, LayerCallMode, evaluating
from torchsparse_opt.prune.report import label
from torchsparse_opt.prune.units.checks import same_outputs
from torchsparse_opt.prune.units.resizing import brief, reloading_notes, workable
from torchsparse_opt.prune.units.surgery import (
    cut,
    frozen_modules,
    is_plain,
    is_transposed,
    replace,
    shallow_copy,
    unshare,
)
from torchsparse_opt.prune.units.tracing import Dataflow, outputs_of
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.tables import table

from . import dataflow
from .dead_units import live_units
from .layouts import best_layout, size_in_bytes
from .modules import SelectedInputs, SparseLinear, refuse_dense_loading

ROWS = 64  # in the input on which layouts are timed, if there is no example
_FUSED = (nn.MultiheadAttention, nn.TransformerEncoderLayer)  # these read their layers' weights
_MIXED = "they reach the output, or an operation that mixes units"
_UNFOLDED = "they cannot be folded into the next layer"
_log = logging.getLogger(__name__)


def compact(model: nn.Module, example: Any = None, *, sparse: bool | None = None) -> nn.Module:
    """A smaller copy of a pruned model, with the same inputs and, in eval mode, the same outputs.

    Neurons, channels and attention heads that nothing reads are removed wherever a trace of the
    model shows where they go, and so are neurons and channels whose value is constant. A layer
    with unused inputs gathers the others. A very sparse Linear stores only its non-zeros, if that
    is faster here. The copy's `compaction` attribute is a table of what was done, and of what was
    left and why; the latter is also logged.

    Args:
        model: Not changed.
        example: One batch, in any form that `layers` takes. It is needed for attention heads, and
            for models that `torch.fx` cannot trace. It also sets the input size on which layouts
            are timed, and is used to check the outputs.
        sparse: True takes the sparse layout wherever it is smaller, and False never, so that the
            result does not depend on timing.
    """
    require_module(model)
    if sparse is not None and not isinstance(sparse, bool):
        raise TypeError(f"sparse must be True, False or None; got {sparse!r}")
    if not find_layers(model):
        raise ValueError("model has no Linear or Conv layer, so there is nothing to compact")
    with torch.inference_mode(False), torch.no_grad():
        reference, small = shallow_copy(model), shallow_copy(model)
        batch = None if example is None else next(Caller(small).read([example], "example"))
        rows, frozen = _rows(reference, batch), frozen_modules(small)
        proved, unsafe, failure = _remove_by_graph(small, frozen)
        reasons, refused = dict.fromkeys(proved, _UNFOLDED), list[str]()
        if batch is not None:
            _require_equal(reference, small, batch)
            try:
                flow, failure = Dataflow(small, batch), None
            except OUT_OF_MEMORY:
                raise
            except Exception as error:  # such as on a kind of tensor that has no plain shape
                failure = f"the forward pass cannot be followed ({brief(error)})"
            else:
                small, reasons, refused = _remove_by_example(small, batch, flow, unsafe)
        left = refused + _left(small, frozen, reasons, failure)
        small = _lay_out(small, frozen, rows, sparse)
        refuse_dense_loading(small)
        if batch is not None:
            _require_equal(reference, small, batch)
    unshare(small, model)
    notes = left + reloading_notes(reference, small)
    vars(small)["compaction"] = "\n".join([_summary(reference, small), *notes])
    if notes:
        _log.warning("compact:\n%s", "\n".join(notes))
    return small


def _remove_by_graph(
    model: nn.Module, frozen: dict[str, str]
) -> tuple[set[str], set[str], str | None]:
    """Remove, in place, the dead units that a `torch.fx` graph proves.

    Returns the writers of all proved units, those of the units that are safe only in some modes,
    and why there is no graph, if so.
    """
    subgraphs, failure = list(dataflow.encoder_subgraphs(model)), None
    unsafe: set[str] = set()
    try:
        traced, unsafe = dataflow.traced_subgraphs(model)
        subgraphs += traced
    except Exception as error:  # a model's code may raise anything when it meets a proxy
        failure = f"torch.fx cannot trace the model ({brief(error)}); pass example="
    subgraphs = [each for each in subgraphs if frozen.keys().isdisjoint(chain(*each.modules))]
    layers = {layer.name: layer for layer in find_layers(model)}
    constants = {x.group(model, layers): partial(x.constants, model, layers) for x in subgraphs}
    with evaluating(model):
        cut(model, live_units(constants))
    return {name for each in subgraphs for name in each.writers}, unsafe, failure


def _remove_by_example(
    model: nn.Module, batch: CalibrationBatch, flow: Dataflow, unsafe: set[str]
) -> tuple[nn.Module, dict[str, str], list[str]]:
    """A copy without the dead units that a forward pass shows.

    Also returns why each layer would keep its constant outputs, and a line for each failed cut.
    """
    groups = [g for g in flow.groups if unsafe.isdisjoint(writer.name for writer in g.writers)]
    reasons = {layer.name: flow.obstacle(layer) for layer in flow.called if _zero_rows(layer)}
    reasons |= dict.fromkeys(unsafe, "training mode or an optional input uses them otherwise")
    reasons |= {writer.name: _UNFOLDED for group in groups for writer in group.writers}
    selection = live_units({group: partial(flow.constants, group) for group in groups})
    resizing, faults = workable(model, batch, selection)
    reasons |= {writer.name: fault for group, fault in faults.items() for writer in group.writers}
    lines = [f"left the dead {group.kind} of {group.name}: {why}" for group, why in faults.items()]
    return resizing.applied_to(model), reasons, lines


def _rows(model: nn.Module, batch: CalibrationBatch | None) -> dict[str, int]:
    """How many rows each layer gets from the example."""
    if batch is None:
        return {}
    names = {id(getattr(module, "weight", None)): name for name, module in model.named_modules()}
    rows = {}

    def listen(call: Call) -> None:
        rows[names.get(id(call.weight), "")] = call.input.shape[:-1].numel()

    with evaluating(model), LayerCallMode(listen):
        Caller(model)(batch)
    return rows


def _zero_rows(layer: Layer) -> int:
    return int((~layer.oriented(layer.weight).flatten(1).any(1)).sum())


def _left(
    model: nn.Module, frozen: dict[str, str], reasons: dict[str, str], failure: str | None
) -> list[str]:
    """A line for each layer that keeps whole rows or columns of zeros, or many zeros."""
    lines = []
    for layer in find_layers(model):
        if not isinstance(weight := getattr(layer.module, layer.weight_name, None), Tensor):
            continue
        used, dead = layer.oriented(weight) != 0, _zero_rows(layer)
        if layer.name in frozen:
            if dead or not used.any(0).all() or 2 * used.sum() < used.numel():
                lines.append(f"left {label(layer.name)} as it was: {frozen[layer.name]}")
        elif dead:
            reason = reasons.get(layer.name, failure or _MIXED)
            lines.append(f"left {dead} constant outputs of {label(layer.name)}: {reason}")
    if failure and not lines:
        lines.append(f"left any units that no later layer reads: {failure}")
    return lines


def _lay_out(
    model: nn.Module, frozen: dict[str, str], rows: dict[str, int], sparse: bool | None
) -> nn.Module:
    fused = {child for m in model.modules() if isinstance(m, _FUSED) for child in m.children()}
    for name, module in list(model.named_modules()):
        replaceable = type(module) in (nn.Linear, *CONVOLUTIONS) or is_transposed(module)
        if replaceable and name not in frozen and module not in fused:
            model = replace(model, name, best_layout(module, rows.get(name, ROWS), sparse))
    return model


def _require_equal(reference: nn.Module, small: nn.Module, batch: CalibrationBatch) -> None:
    if not same_outputs(reference, batch, outputs_of(small, batch)):
        raise RuntimeError(
            "the compacted model's output differs on example: the model is random in "
            "eval mode, or its code computes with the widths of its layers"
        )


def _form(module: Any) -> str:
    if isinstance(module, SelectedInputs):
        return f"{_form(module.layer)} gathered"
    if isinstance(module, SparseLinear):
        return f"{module.out_features}×{module.in_features} sparse"
    return "×".join(map(str, module.weight.shape))


def _summary(model: nn.Module, small: nn.Module) -> str:
    rows = [["layer", "before", "after", "bytes before", "bytes after"]]
    for name, module in model.named_modules():
        if is_plain(module):
            both = module, small.get_submodule(name)
            rows.append([label(name), *map(_form, both), *(f"{size_in_bytes(x):,}" for x in both)])
    return table([*rows, ["total", "", "", *(f"{size_in_bytes(x):,}" for x in (model, small))]])
