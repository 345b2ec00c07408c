"""The latency of a 2:4 layer on the GPU's sparse tensor cores."""

from functools import partial

import torch
from torch import nn

import torchsparse_opt as tso
from benchmarks.harness import FAILED, Settings, Table, timed

from .parts import gpu_benchmark


@gpu_benchmark("gpu-layouts")
def layouts(settings: Settings) -> Table:
    """A 2:4 layer after `compact`, beside the same layer with its zeros stored."""
    device, rows = settings.device, []
    shapes = [(32, 32)] if settings.quick else [(768, 3072), (4096, 11_008), (11_008, 4096)]
    heights = (16, 64) if settings.quick else (16, 2048, 32_768)
    time = partial(timed, budget=0.2, device=device)
    for inputs, outputs in shapes:
        dense = nn.Sequential(nn.Linear(inputs, outputs)).to(device, torch.bfloat16)
        dense.requires_grad_(False)[0].weight.copy_(tso.NM(2, 4).project(dense[0].weight))
        small = tso.prune.compact(dense, sparse=True)
        for height in heights:
            x = torch.randn(height, inputs, device=device, dtype=torch.bfloat16)
            plain, ours = (time(partial(model, x)) for model in (dense, small))
            agrees = torch.allclose(ours.value, plain.value, atol=0.05, rtol=0.02)
            ratio = f"{ours.seconds / plain.seconds:.2f}" if agrees else FAILED
            rows.append([f"{inputs} → {outputs}", height, 1e3 * plain.seconds, ratio])
    return Table(
        "A 2:4 layer in bfloat16",
        ["layer", "rows", "dense, ms", "compressed ÷ dense"],
        rows,
        "The layer is compressed by `compact(sparse=True)`. The weights and inputs are random. "
        "Times are medians of up to 5 eager calls.",
    )
