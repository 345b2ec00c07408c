"""Choosing how a layer with zeros is stored."""

import time
from typing import Any

import torch
from torch import Tensor, nn

from .modules import SelectedInputs, SparseLinear
from .surgery import keep_inputs

DENSEST = 0.3  # share of non-zeros above which a sparse layout is not worth a trial
MARGIN = 1.15  # by which it must win, so that noise does not decide
TRIALS = 7


def best_layout(layer: Any, rows: int, sparse: bool | None) -> nn.Module:
    """The layer without its dead inputs, or in compressed rows. It may be changed."""
    weight = layer.weight
    eligible = type(layer) is nn.Linear and weight.count_nonzero() <= DENSEST * weight.numel()
    rival = SparseLinear.from_dense(layer) if eligible and sparse is not False else None
    dense = _without_dead_inputs(layer)
    if rival is None or size_in_bytes(rival) >= size_in_bytes(dense):
        return dense
    if sparse:
        return rival
    seconds = _seconds([dense, rival], weight.new_ones(rows, weight.shape[1]))
    return rival if MARGIN * seconds[1] < seconds[0] else dense


def size_in_bytes(module: nn.Module) -> int:
    return sum(tensor.nbytes for tensor in (*module.parameters(), *module.buffers()))


def _without_dead_inputs(layer: Any) -> nn.Module:
    used = layer.weight.transpose(0, 1).flatten(1).any(1)
    used[0] |= ~used.any()  # layers of no width do not run
    if used.all() or getattr(layer, "groups", 1) > 1:
        return layer
    index = used.nonzero()[:, 0]
    keep_inputs(layer, index, len(used))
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
