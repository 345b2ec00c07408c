"""The small network that several benchmarks prune, and what `compact` makes of it."""

import copy
import io
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed
from benchmarks.pruning.transformer import PACKAGES, load_minilm

Data = tuple[Tensor, Tensor]
NET = "An MLP 784-300-100-10, trained with AdamW on 4000 rows of mnist_5k and tested on 1000"


class Trained(NamedTuple):
    model: nn.Sequential
    train: Data
    test: Data


@cache
def trained_mlp(settings: Settings, seed: int) -> Trained:
    """The dense network of the training benchmark."""
    data = np.load(settings.file("mnist_5k.npz"))
    torch.manual_seed(seed)
    order = torch.randperm(5000)
    X = (torch.tensor(data["X"]).float() / 255)[order].to(settings.device)
    y = torch.tensor(data["y"].astype(np.int64))[order].to(settings.device)
    model = nn.Sequential(
        nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)
    ).to(settings.device)
    steps = 40 if settings.quick else 1200
    optimizer = torch.optim.AdamW(model.parameters(), 3e-3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps // 40):
        for rows in torch.randperm(4000).split(100):
            optimizer.zero_grad()
            F.cross_entropy(model(X[rows]), y[rows]).backward()
            optimizer.step()
            schedule.step()
    return Trained(model.requires_grad_(False), (X[:4000], y[:4000]), (X[4000:], y[4000:]))


def seeds(settings: Settings) -> range:
    return range(1 if settings.quick else 3)


def accuracy(model: nn.Module, data: Data) -> float:
    return 100 * float((model(data[0]).argmax(1) == data[1]).float().mean())


def file_size(model: nn.Module) -> int:
    torch.save(model.state_dict(), file := io.BytesIO())
    return file.tell()


def compact_row(name: str, pruned: nn.Module, x: Tensor) -> list[object]:
    small = tso.prune.compact(pruned, x)
    with torch.no_grad():
        outputs = (model(x) for model in (small, pruned))
        found, expected = (getattr(y, "last_hidden_state", y) for y in outputs)
        gap = float((found - expected).abs().max() / expected.abs().max())
        dense, ours = (
            timed(partial(model, x), repeats=200, warmup=3, budget=0.3, device=x.device).seconds
            for model in (pruned, small)
        )
    sizes = file_size(pruned) / 1e3, file_size(small) / 1e3
    return [name, len(x), *sizes, 1e3 * dense, 1e3 * ours, dense / ours, f"{gap:.0e}"]


@benchmark("prune-compact")
def compaction(settings: Settings) -> Table:
    """The size and latency of compacted models, beside the same models with their zeros stored."""
    net, rows = trained_mlp(settings, 0), []
    for name, budget in [
        ("MLP, 70% of each layer's inputs removed", tso.Groups(sparsity=0.7, dim=1)),
        ("MLP, 90% zeros", tso.TopK(sparsity=0.9)),
        ("MLP, 98% zeros", tso.TopK(sparsity=0.98)),
    ]:
        model = copy.deepcopy(net.model)
        tso.prune.layers(model, [net.train], budget, ["0", "2"], progress=False)
        name += f" ({accuracy(model, net.test):.1f}% correct)"
        rows += [compact_row(name, model, net.test[0][:size]) for size in (1, 256)]
    for sparsity in () if settings.quick else (0.9, 0.99):
        wide = nn.Linear(2048, 2048, device=settings.device).requires_grad_(False)
        wide.weight.copy_(tso.TopK(sparsity=sparsity).project(wide.weight))
        for size in (1, 256):
            x = torch.randn(size, 2048, device=settings.device)
            rows.append(compact_row(f"2048×2048, {sparsity:.0%} zeros", wide, x))
    encoder = load_minilm(settings)[0]
    for sparsity in (0.8,) if settings.quick else (0.8, 0.9, 0.97):
        for layer in encoder.encoder.modules():
            if isinstance(layer, nn.Linear):
                layer.weight.data = tso.TopK(sparsity=sparsity).project(layer.weight.data)
        for size in (1,) if settings.quick else (1, 32):
            ids = torch.randint(1000, 2000, (size, 16), device=settings.device)
            rows.append(compact_row(f"MiniLM on 16 tokens, {sparsity:.0%} zeros", encoder, ids))
    return Table(
        "Before and after `compact`",
        ["model", "batch", "kB before", "kB after", "ms before", "ms after", "speed-up", "gap"],
        rows,
        f"{NET} ({accuracy(net.model, net.test):.1f}% correct), with its hidden layers pruned; "
        "one random layer; and MiniLM, with its encoder pruned by magnitude. "
        "Sizes are of the saved `state_dict`. The batch is passed as `example`, "
        "so the layout may differ with it. The gap is the largest change of an output, relative "
        "to the largest output.",
        PACKAGES,
    )
