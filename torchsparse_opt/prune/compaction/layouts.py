"""Choosing how each layer with zeros is stored."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsparse_opt.models import CONVOLUTIONS, is_transposed
from torchsparse_opt.prune.calibration.batches import CalibrationBatch
from torchsparse_opt.prune.report import label
from torchsparse_opt.prune.units.semistructured import nm_block_size
from torchsparse_opt.prune.units.surgery import put, replace

from . import latency
from .modules import SelectedInputs, SemiStructuredLinear, SparseLinear, fits_two_of_four_kernels
from .usage import irreplaceable, rows_of_calls

MAX_CSR_DENSITY = 0.3  # share of non-zeros above which compressed rows save too little memory
MIN_TIME_SAVED = 0.05  # share of all the layers' time that must be saved for any layout to change
ASSUMED_ROWS = 64  # input rows assumed for a layer, if no example shows their number
# these read their layers' weights
_FUSED_MODULES = (nn.MultiheadAttention, nn.TransformerEncoderLayer)

Calls = list[int]
"""The rows in each call of a layer, during one call of the model."""


class Layout(NamedTuple):
    """A way to store one layer."""

    size: int  #: in bytes, without the bias
    time: Callable[[int], float]  #: estimated, for this many rows
    build: Callable[[], nn.Module]  #: may change the layer

    def time_of(self, calls: Calls) -> float:
        return sum(map(self.time, calls))


def lay_out(
    model: nn.Module,
    frozen: Mapping[str, str],
    batch: CalibrationBatch | None,
    is_example: bool,
    sparse: bool | None,
) -> tuple[nn.Module, list[str]]:
    """Give each layer its best layout, in place. Returns the model, and notes on skipped layers.

    Args:
        batch: Any input on which the model runs.
        is_example: Whether `batch` also has the size of the model's real inputs.
    """
    layers = _replaceable(model, frozen)
    smaller = {name: _smaller_layouts(layer, sparse) for name, layer in layers.items()}
    smaller = {name: layouts for name, layouts in smaller.items() if layouts}
    reasons = irreplaceable(model, list(smaller), batch) if batch and smaller else {}
    smaller = {name: layouts for name, layouts in smaller.items() if name not in reasons}
    if sparse is None and smaller:
        rows = rows_of_calls(model, layers, batch) if batch and is_example else {}
        chosen = _fastest(layers, smaller, rows, _generates(model))
        slow = "no smaller layout is faster here" if is_example else "pass example= to judge speed"
        reasons |= dict.fromkeys(
            (name for name in smaller if name not in chosen),
            f"{slow}; sparse=True takes the smallest layout",
        )
    else:
        chosen = {name: min(layouts, key=lambda x: x.size) for name, layouts in smaller.items()}
    for name, layout in chosen.items():
        model = replace(model, name, layout.build())
    return model, list(_lines(reasons))


def _replaceable(model: nn.Module, frozen: Mapping[str, str]) -> dict[str, nn.Module]:
    fused = {
        child for m in model.modules() if isinstance(m, _FUSED_MODULES) for child in m.children()
    }
    return {
        name: module
        for name, module in model.named_modules()
        if type(module) in (nn.Linear, *CONVOLUTIONS) or is_transposed(module)
        if name not in frozen and module not in fused
    }


def _generates(model: nn.Module) -> bool:
    return any(hasattr(type(module), "generate") for module in model.modules())


def _fastest(
    layers: Mapping[str, Any],
    smaller: Mapping[str, list[Layout]],
    rows: Mapping[str, Calls],
    generates: bool,
) -> dict[str, Layout]:
    """The layouts that are faster than dense ones, if together they make the model faster.

    A Linear must also win on a single row if the model generates, or if its rows are not known.
    """
    chosen, before, saved = {}, 0.0, 0.0
    for name, layer in layers.items():
        calls, dense = rows.get(name, [ASSUMED_ROWS]), _dense(layer)
        single = layer.weight.ndim == 2 and (generates or name not in rows)
        faster = [
            layout
            for layout in smaller.get(name, ())
            if latency.MIN_SPEEDUP * layout.time_of(calls) < dense.time_of(calls)
            if not single or layout.time(1) < dense.time(1)
        ]
        before += dense.time_of(calls)
        if faster:
            chosen[name] = min(faster, key=partial(Layout.time_of, calls=calls))
            saved += dense.time_of(calls) - chosen[name].time_of(calls)
    return chosen if saved >= MIN_TIME_SAVED * before else {}


def _smaller_layouts(layer: Any, sparse: bool | None) -> list[Layout]:
    found = [_gathered(layer, aligned=not sparse)]
    found += [] if sparse is False else [_compressed_rows(layer), _two_of_four(layer)]
    return [x for x in found if x and x.size < layer.weight.nbytes]


def _dense(layer: Any) -> Layout:
    return Layout(layer.weight.nbytes, partial(latency.dense, layer.weight), lambda: layer)


def _gathered(layer: Any, aligned: bool) -> Layout | None:
    weight, dim = layer.weight, 1 - is_transposed(layer)
    used = weight.transpose(0, dim).flatten(1).any(1)
    used[0] |= ~used.any()  # layers of no width do not run
    if aligned:
        count = int(used.sum())
        spare = -count % latency.alignment(weight, len(used), count / max(1, len(used)))
        used |= (~used).cumsum(0) <= spare
    if used.all() or getattr(layer, "groups", 1) > 1:
        return None
    if nm_block_size(weight.transpose(0, 1 - dim)):  # gathering would break its N:M pattern
        return None
    index = used.nonzero()[:, 0]

    def build() -> nn.Module:
        put(layer, "weight", weight.index_select(dim, index))
        return SelectedInputs(layer, index, len(used))

    narrow = weight.narrow(dim, 0, len(index))
    inputs = len(index) * math.prod(getattr(layer, "stride", ()))
    return Layout(narrow.nbytes + index.nbytes, partial(latency.gathered, narrow, inputs), build)


def _compressed_rows(layer: Any) -> Layout | None:
    weight = layer.weight
    if (
        weight.ndim > 2
        or (nonzeros := int(weight.count_nonzero())) > MAX_CSR_DENSITY * weight.numel()
    ):
        return None
    size = nonzeros * weight.itemsize + (nonzeros + len(_matrix(layer)) + 1) * torch.int32.itemsize
    # Elsewhere `embedding_bag` has no vectorised kernel, or the dense one is many times faster.
    is_x86 = torch.backends.cpu.get_cpu_capability().startswith("AVX")
    competes = is_x86 and weight.is_cpu and weight.dtype == torch.float32
    time = partial(latency.compressed_rows, weight, nonzeros) if competes else lambda _: math.inf
    return Layout(size, time, partial(SparseLinear.from_dense, layer))


def _two_of_four(layer: Any) -> Layout | None:
    if layer.weight.ndim > 2 or not fits_two_of_four_kernels(matrix := _matrix(layer)):
        return None
    # It only saves memory: on an H100 torch's 2:4 product is slower than the dense one at any size.
    return Layout(
        two_of_four_bytes(matrix), lambda _: math.inf, partial(SemiStructuredLinear, layer)
    )


def two_of_four_bytes(matrix: Tensor) -> int:
    """The bytes of a compressed 2:4 matrix: half of the entries, with a 2-bit index for each."""
    return matrix.numel() * matrix.itemsize // 2 + matrix.numel() // 8


def _matrix(layer: Any) -> Tensor:
    return layer.weight.T if is_transposed(layer) else layer.weight


def _lines(reasons: Mapping[str, str]) -> Iterator[str]:
    alike = defaultdict(list)
    for name, reason in reasons.items():
        alike[reason].append(name)
    for reason, (first, *others) in alike.items():
        more = f" and {len(others)} more" if others else ""
        yield f"left the zeros of {label(first)}{more}: {reason}"
