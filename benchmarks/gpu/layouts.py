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
        for height in heights:
            x = torch.randn(height, inputs, device=device, dtype=torch.bfloat16)
            models = [dense, *(tso.prune.compact(dense, x, sparse=s) for s in (None, True))]
            plain, *others = (time(partial(model, x)) for model in models)
            ratios = [
                f"{other.seconds / plain.seconds:.2f}"
                if torch.allclose(other.value, plain.value, atol=0.05, rtol=0.02)
                else FAILED
                for other in others
            ]
            rows.append([f"{inputs} → {outputs}", height, 1e3 * plain.seconds, *ratios])
    return Table(
        "A 2:4 layer in bfloat16",
        ["layer", "rows", "dense, ms", "`compact` ÷ dense", "`sparse=True` ÷ dense"],
        rows,
        "The weights and inputs are random. Times are medians of up to 5 eager calls.",
    )
