"""A copy of a pruned model that is really smaller."""

import logging
from collections import Counter
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchsparse_opt.models import find_layers, require_module
from torchsparse_opt.prune.calibration.batches import Batch, Caller
from torchsparse_opt.prune.calibration.calls import Call, LayerCallMode, evaluating
from torchsparse_opt.prune.lookup import obstacle
from torchsparse_opt.prune.report import label
from torchsparse_opt.runtime.tables import table

from . import dataflow
from .dataflow import Units
from .layouts import best_layout, size_in_bytes
from .modules import SelectedInputs, SparseLinear
from .operations import LAYERS, is_hooked
from .surgery import remove_dead, replace, unmasked_copy

ROWS = 64  # in the input on which layouts are timed, if there is no example
_FUSED = (nn.MultiheadAttention, nn.TransformerEncoderLayer)  # these read their layers' weights
_log = logging.getLogger(__name__)


def compact(model: nn.Module, example: Any = None, *, sparse: bool | None = None) -> nn.Module:
    """A smaller copy of a pruned model, with the same inputs and, in eval mode, the same outputs.

    Neurons and channels that nothing reads, or whose value is constant, are removed wherever a
    trace of the model proves where they go. A layer with unused inputs gathers the others. A very
    sparse Linear stores only its non-zeros, if that is faster here. The copy's `compaction`
    attribute is a table of what was done, and of what was left and why; the latter is also logged.

    Args:
        model: Not changed.
        example: One batch, in any form that `layers` takes. It lets `torch.export` trace models
            that `torch.fx` cannot, sets the input size on which layouts are timed, and is used
            to check the outputs.
        sparse: True takes the sparse layout wherever it is smaller, and False never, so that the
            result does not depend on timing.
    """
    require_module(model)
    if sparse is not None and not isinstance(sparse, bool):
        raise TypeError(f"sparse must be True, False or None; got {sparse!r}")
    if not find_layers(model):
        raise ValueError("model has no Linear or Conv layer, so there is nothing to compact")
    with torch.inference_mode(False):
        small = unmasked_copy(model)
    batch = None if example is None else next(Caller(small).read([example], "example"))
    with evaluating(small):
        expected, rows = _probe(small, batch)
        frozen, before = _frozen(small), _describe(small)
        proved, doubt = _prove(small, batch)
        proved = [units for units in proved if frozen.keys().isdisjoint(chain(*units.modules))]
        while sum(remove_dead(small, units) for units in proved):
            pass  # removing a unit can leave others dead
        left = _left(small, frozen, proved, doubt)
    small = _lay_out(small, frozen, rows, sparse)
    if batch is not None:
        _require_equal(expected, small, batch)
    vars(small)["compaction"] = "\n".join([_summary(before, small), *left])
    if left:
        _log.warning("compact could not remove everything:\n%s", "\n".join(left))
    return small


def _frozen(model: nn.Module) -> dict[str, str]:
    """The layers and norms that must keep their form, with the reason for each."""
    holders = Counter(id(p) for _, p in model.named_parameters(remove_duplicate=False))
    reasons = {}
    for name, module in model.named_modules(remove_duplicate=False):
        if any(holders[id(p)] > 1 for p in module.parameters(recurse=False)):
            reasons[name] = "its parameters are shared"
        elif is_hooked(module):
            reasons[name] = "it has hooks"
    for layer in find_layers(model):
        if reason := obstacle(layer):
            reasons[layer.name] = reason
        elif type(layer.module) not in LAYERS:
            reasons[layer.name] = f"it is a {type(layer.module).__name__}, not a plain layer"
    return reasons


def _probe(model: nn.Module, batch: Batch | None) -> tuple[Any, dict[str, int]]:
    """The output for the example, and the rows that each layer gets."""
    if batch is None:
        return None, {}
    names = {id(getattr(module, "weight", None)): name for name, module in model.named_modules()}
    rows = {}

    def listen(call: Call) -> None:
        rows[names.get(id(call.weight), "")] = call.input.shape[:-1].numel()

    with LayerCallMode(listen):
        return Caller(model)(batch), rows


def _prove(model: nn.Module, batch: Batch | None) -> tuple[list[Units], str]:
    """The units whose dataflow is known, and why that of the others is not."""
    known = list(dataflow.encoder_units(model))
    doubt = "they reach the output, or an operation that mixes units"
    try:
        return known + dataflow.traced_units(model), doubt
    except Exception as error:  # a model's code may raise anything when it meets a proxy
        failure = f"torch.fx cannot trace the model ({_brief(error)}); pass example="
    if batch is not None:
        try:
            return dataflow.exported_units(model, *Caller(model).arguments(batch)), doubt
        except Exception as error:
            failure = f"torch.export cannot trace the model ({_brief(error)})"
    return known, failure


def _left(model: nn.Module, frozen: dict[str, str], proved: list[Units], doubt: str) -> list[str]:
    """A line for each layer that keeps whole rows or columns of zeros, or many zeros."""
    lines = []
    writers = {name for units in proved for name in units.writers}
    for layer in find_layers(model):
        if not isinstance(weight := getattr(layer.module, layer.weight_name, None), Tensor):
            continue
        used = layer.oriented(weight) != 0
        dead = int((~used.flatten(1).any(1)).sum())
        if layer.name in frozen:
            if dead or not used.any(0).all() or 2 * used.sum() < used.numel():
                lines.append(f"left {label(layer.name)} as it was: {frozen[layer.name]}")
        elif dead:
            needed = "they cannot be folded into the next layer" if layer.name in writers else doubt
            lines.append(f"left {dead} constant outputs of {label(layer.name)}: {needed}")
    if "cannot trace" in doubt and not lines:
        lines.append(f"left any neurons that no later layer reads: {doubt}")
    return lines


def _lay_out(
    model: nn.Module, frozen: dict[str, str], rows: dict[str, int], sparse: bool | None
) -> nn.Module:
    fused = {child for m in model.modules() if isinstance(m, _FUSED) for child in m.children()}
    with torch.inference_mode(False), torch.no_grad():
        for name, module in list(model.named_modules()):
            if type(module) in LAYERS and name not in frozen and module not in fused:
                model = replace(model, name, best_layout(module, rows.get(name, ROWS), sparse))
    return model


def _require_equal(expected: Any, small: nn.Module, batch: Batch) -> None:
    with evaluating(small):
        found = Caller(small)(batch)
    for a, b in zip(tree_leaves(expected), tree_leaves(found), strict=True):
        if isinstance(a, Tensor) and a.is_floating_point():
            a, b = a.nan_to_num(0, 0, 0), b.nan_to_num(0, 0, 0)
            room = torch.finfo(a.dtype).eps ** 0.5 * a.float().norm()
            if a.shape != b.shape or (a - b).float().norm() > room:
                raise RuntimeError(
                    "the compacted model's output differs on example: the model is random in "
                    "eval mode, or its code computes with the widths of its layers"
                )


def _describe(model: nn.Module) -> dict[str, tuple[str, int]]:
    """The shape and the bytes of each plain layer, and under "total" those of the model."""
    layers = {name: m for name, m in model.named_modules() if type(m) in LAYERS}
    described = {name: (_form(module), size_in_bytes(module)) for name, module in layers.items()}
    return described | {" total": ("", size_in_bytes(model))}


def _form(module: Any) -> str:
    if isinstance(module, SelectedInputs):
        return f"{_form(module.layer)} gathered"
    if isinstance(module, SparseLinear):
        return f"{module.out_features}×{module.in_features} sparse"
    return "×".join(map(str, module.weight.shape))


def _summary(before: dict[str, tuple[str, int]], small: nn.Module) -> str:
    rows = [["layer", "before", "after", "bytes before", "bytes after"]]
    for name, (form, size) in before.items():
        module = small.get_submodule(name) if form else small
        after = _form(module) if form else ""
        rows.append([label(name.strip()), form, after, f"{size:,}", f"{size_in_bytes(module):,}"])
    return table(rows)


def _brief(error: Exception) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:100]
