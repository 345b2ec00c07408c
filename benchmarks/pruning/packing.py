"""The size of a pruned model's file."""

import copy
import io
import zlib
from typing import Any

import torch
from torch import nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, verdict
from benchmarks.pruning.transformer import load_minilm

BUDGETS = {"2:4": tso.NM(2, 4), "90%": tso.TopK(sparsity=0.9), "99%": tso.TopK(sparsity=0.99)}
TARGETS = {"90%": (7, 18), "99%": (60, 0)}  # the least ratios, without loss and in int8


def saved(state: Any) -> bytes:
    torch.save(state, file := io.BytesIO())
    return file.getvalue()


@benchmark("packed")
def packed(settings: Settings) -> Table:
    """MiniLM's pruned weights in a file, beside `compact` and general compression."""
    encoder = load_minilm(settings)[0].encoder
    linears = [module for module in encoder.modules() if isinstance(module, nn.Linear)]
    rows = []
    for name, budget in BUDGETS.items():
        layers = nn.ModuleList(copy.deepcopy(linears[: 2 if settings.quick else None]))
        for layer in layers:
            layer.weight, layer.bias = nn.Parameter(budget.project(layer.weight.detach())), None
        dense = saved(state := layers.state_dict())
        compacted = nn.ModuleList(tso.prune.compact(layer, sparse=True) for layer in layers)
        packs = (saved(tso.pack(state, dtype)) for dtype in (None, torch.int8))
        files = zlib.compress(dense), saved(compacted.state_dict()), *packs
        ratios = [len(dense) / len(file) for file in files]
        least = TARGETS.get(name)
        met = least and verdict(ratios[2] >= least[0] and ratios[3] >= least[1])
        rows.append([name, len(dense) / 1e6, *ratios, met])
    return Table(
        "MiniLM's encoder weights: how many times smaller than the dense file",
        ["zeros", "dense, MB", "zlib", "compact", "pack", "pack, int8", "target"],
        rows,
        "The float32 weights of the encoder's Linear layers, each pruned by magnitude, in files "
        "from `torch.save`. zlib compresses the dense file at its default level, and `compact` "
        "has `sparse=True`.",
    )
