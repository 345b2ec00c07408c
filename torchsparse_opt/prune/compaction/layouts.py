"""Choosing how a layer with zeros is stored."""

import time
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.prune.units.semistructured import run_length
from torchsparse_opt.prune.units.surgery import is_transposed, put

from .modules import SelectedInputs, SparseLinear

DENSEST = 0.3  # share of non-zeros above which a sparse layout is not worth a trial
MARGIN = 1.15  # by which it must win, so that noise does not decide
TRIALS = 7


def best_layout(layer: Any, rows: int, sparse: bool | None) -> nn.Module:
    """The layer without its dead inputs, or in compressed rows. It may be changed."""
    weight = layer.weight
    eligible = weight.ndim == 2 and weight.count_nonzero() <= DENSEST * weight.numel()
    candidate = SparseLinear.from_dense(layer) if eligible and sparse is not False else None
    dense = _without_dead_inputs(layer)
    if candidate is None or size_in_bytes(candidate) >= size_in_bytes(dense):
        return dense
    if sparse:
        return candidate
    seconds = _seconds([dense, candidate], weight.new_ones(rows, candidate.in_features))
    return candidate if MARGIN * seconds[1] < seconds[0] else dense


def size_in_bytes(module: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))


def _without_dead_inputs(layer: Any) -> nn.Module:
    dim = 1 - is_transposed(layer)
    used = layer.weight.transpose(0, dim).flatten(1).any(1)
    used[0] |= ~used.any()  # layers of no width do not run
    if used.all() or getattr(layer, "groups", 1) > 1:
        return layer
    if run_length(layer.weight.transpose(0, 1 - dim)):  # gathering would shift its runs
        return layer
    index = used.nonzero()[:, 0]
    put(layer, "weight", layer.weight.index_select(dim, index))
    return SelectedInputs(layer, index, len(used))


def _seconds(modules: list[nn.Module], x: Tensor) -> list[float]:
    """The best time of each, taking turns."""
    best = [float("inf")] * len(modules)
    for _ in range(TRIALS):
        for position, module in enumerate(modules):
            start = time.perf_counter()
            module(x)
            if x.device.type != "cpu":
                torch.accelerator.synchronize(x.device)
            best[position] = min(best[position], time.perf_counter() - start)
    return best
