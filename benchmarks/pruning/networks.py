"""Pruning heads and layers, and what `compact` makes of the result."""

import copy
import io
from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, peak_memory, timed, verdict
from benchmarks.pruning.baselines import METHODS, constraint_of, name_of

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


def default_ridge(X: Tensor) -> float:
    """What `prune.head` takes, so that the baseline can have the same."""
    variances = X.var(0, correction=0)
    return 4 * float(variances[variances > 0].median()) / len(X)


def refit(head: nn.Linear, data: Data, mask: Tensor, steps: int) -> nn.Linear:
    """A copy of the head, trained inside the mask by torch's L-BFGS on standardized features."""
    (X, y), l2 = data, default_ridge(data[0])
    mean, spread = X.mean(0), X.std(0).clamp(min=1e-3)
    Z = (X - mean) / spread
    values = (head.weight * spread)[mask].detach().requires_grad_()
    bias = (head.bias + head.weight @ mean).detach().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [values, bias], max_iter=steps, history_size=10, line_search_fn="strong_wolfe"
    )

    def weight() -> Tensor:
        return torch.zeros_like(head.weight).masked_scatter(mask, values)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(F.linear(Z, W := weight(), bias), y)
        loss = loss + l2 / 2 * (W / spread).square().sum()
        loss.backward()
        return loss.detach()

    optimizer.step(closure)
    fitted, W = copy.deepcopy(head), weight().detach() / spread
    fitted.load_state_dict({"weight": W, "bias": bias - W @ mean})
    return fitted


def head_accuracies(net: Trained, k: int) -> list[float]:
    """With magnitude pruning, with that and a refit, and with `prune.head`."""
    backbone, dense = net.model[:4], net.model[4]
    train, test = ((backbone(X), y) for X, y in (net.train, net.test))
    largest, ours = copy.deepcopy(dense), copy.deepcopy(net.model)
    largest.weight.copy_(tso.TopK(k).project(dense.weight))
    refitted = refit(dense, train, largest.weight != 0, 300)
    tso.prune.head(ours, "4", [net.train], k, progress=False)
    return [accuracy(head, test) for head in (largest, refitted, ours[4])]


@benchmark("prune-head")
def small_head(settings: Settings) -> Table:
    """A 10×100 head cut to a few weights, against magnitude pruning with and without a refit."""
    nets = [trained_mlp(settings, seed) for seed in seeds(settings)]
    dense = float(np.mean([accuracy(net.model, net.test) for net in nets]))
    rows = []
    for k in (20,) if settings.quick else (50, 20, 10):
        largest, refitted, ours = np.mean([head_accuracies(net, k) for net in nets], 0).tolist()
        near = verdict(ours >= dense - 2) if k == 20 else None
        rows.append([k, dense, largest, refitted, ours, verdict(ours > refitted), near])
    if settings.record:
        sizes, (model, train, test) = [5, 7, 10, 15, 20, 30, 50, 100], nets[0]
        curve = tso.prune.head_curve(model, "4", [train], sizes, validation=[test])
        settings.save_figure(curve.plot().figure, "head_curve")
    methods = ["dense", "magnitude", "magnitude and refit", "prune.head"]
    return Table(
        "A head of 1000 weights: test accuracy, %",
        ["weights", *methods, "target: above the refit", "target: within 2 points of dense"],
        rows,
        f"{NET}; mean of {len(nets)} seeds. The refit has the same ridge as `prune.head`.",
    )


def layer_errors(net: Trained, index: int) -> Iterator[list[float]]:
    """For each pattern, the held-out error of each baseline and then of `prune.layers`."""
    dense = net.model[index]
    train, test = (net.model[:index](X) for X, _ in (net.train, net.test))
    for pattern in LAYER_TARGETS:
        layers = [copy.deepcopy(dense) for _ in range(len(METHODS) + 1)]
        for layer, method in zip(layers, METHODS.values(), strict=False):
            layer.weight.copy_(method.on(dense.weight, train, pattern))
        tso.prune.layers(layers[-1], [train], constraint_of(pattern), progress=False)
        total = dense(test).square().sum()
        yield [float((layer(test) - dense(test)).square().sum() / total) for layer in layers]


LAYER_TARGETS = {0.7: 4, 0.9: 4, (2, 4): 2}


@benchmark("prune-layer")
def hidden_layers(settings: Settings) -> Table:
    """The output error of single layers, against magnitude, Wanda and SparseGPT."""
    nets = [trained_mlp(settings, seed) for seed in seeds(settings)]
    rows = []
    for index in (2,) if settings.quick else (0, 2):
        shape = "×".join(map(str, nets[0].model[index].weight.shape))
        means = np.mean([list(layer_errors(net, index)) for net in nets], 0).tolist()
        for (pattern, target), errors in zip(LAYER_TARGETS.items(), means, strict=True):
            ratio = errors[-2] / errors[-1]
            outcome = f"≥ {target}: {verdict(ratio >= target)}"
            rows.append([shape, name_of(pattern), *errors, ratio, outcome])
    return Table(
        "Hidden layers: held-out squared error, as a share of the dense output's",
        ["layer", "zeros", *METHODS, "prune.layers", "SparseGPT / ours", "target"],
        rows,
        f"{NET}; mean of {len(nets)} seeds. Each layer is pruned alone. The baselines are our own "
        "implementations; as published they keep the bias, which `prune.layers` refits.",
    )


def class_features(settings: Settings, classes: int, width: int, *sizes: int) -> Iterator[Data]:
    """Like a backbone's: non-negative, correlated, in unequal units, of classes in families."""
    torch.manual_seed(1)
    latent = 128
    families = torch.randn(classes // 10, latent).repeat_interleave(10, 0)
    centers = (families + torch.randn(classes, latent)) / 2**0.5
    mixing, units = torch.randn(latent, width) / latent**0.5, (0.3 * torch.randn(width)).exp()
    for size in sizes:
        y = torch.arange(size) % classes
        X = (centers[y] + 1.5 * torch.randn(size, latent)) @ mixing + 0.3 * torch.randn(size, width)
        yield ((X - 0.5).relu() * units).to(settings.device), y.to(settings.device)


def trained_head(data: Data, classes: int) -> nn.Linear:
    X, y = data
    head = nn.Linear(X.shape[1], classes, device=X.device)
    optimizer = torch.optim.Adam(head.parameters(), 3e-3, fused=True)
    for _ in range(6):
        for rows in torch.randperm(len(X)).split(250):
            optimizer.zero_grad()
            F.cross_entropy(head(X[rows]), y[rows]).backward()
            optimizer.step()
    return head.requires_grad_(False)


@benchmark("prune-big-head")
def big_head(settings: Settings) -> Table:
    """A 1000×2048 head at 95% zeros: loss, time and memory, against magnitude and a refit."""
    classes, width, size = (20, 128, 400) if settings.quick else (1000, 2048, 20000)
    train, test = class_features(settings, classes, width, size, size // 4)
    dense, budget, steps = trained_head(train, classes), tso.TopK(sparsity=0.95), 25
    once = partial(timed, repeats=1, warmup=0, device=settings.device)
    ours = copy.deepcopy(dense)
    call = partial(tso.prune.head, ours, "", [train], budget, progress=False)
    memory, timing = peak_memory(partial(once, call), settings.device)
    baseline = once(partial(refit, dense, train, budget.mask(dense.weight), steps))

    def scores(head: nn.Linear) -> list[float]:
        losses = [float(F.cross_entropy(head(X), y)) for X, y in (train, test)]
        ridge = default_ridge(train[0]) / 2 * float(head.weight.square().sum())
        return [losses[0] + ridge, losses[1], accuracy(head, test)]

    theirs, found = scores(baseline.value), scores(ours)
    met = verdict(found[0] < theirs[0] and memory <= 3e9 and timing.seconds < 600)
    return Table(
        f"A {classes}×{width} head on {size} rows, at 95% zeros",
        ["method", "training loss", "test loss", "test accuracy, %", "seconds", "GB", "target"],
        [
            ["dense", *scores(dense), None, None, None],
            ["magnitude and refit", *theirs, baseline.seconds, None, None],
            ["prune.head", *found, timing.seconds, memory / 1e9, met],
        ],
        "Synthetic features; the dense head is trained with Adam. The training loss includes the "
        f"ridge, which both methods share; the refit is {steps} steps of L-BFGS. Target: the lower "
        "training loss, within ten minutes and 3 GB.",
    )


def file_size(model: nn.Module) -> int:
    torch.save(model.state_dict(), file := io.BytesIO())
    return file.tell()


def compact_row(name: str, pruned: nn.Module, x: Tensor) -> list[object]:
    small = tso.prune.compact(pruned, x)
    with torch.no_grad():
        gap = float((small(x) - pruned(x)).abs().max() / pruned(x).abs().max())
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
    return Table(
        "Before and after `compact`",
        ["model", "batch", "kB before", "kB after", "ms before", "ms after", "speed-up", "gap"],
        rows,
        f"{NET} ({accuracy(net.model, net.test):.1f}% correct), with its hidden layers pruned; and "
        "one random layer. Sizes are of the saved `state_dict`. The batch is passed as `example`, "
        "so the layout may differ with it. The gap is the largest change of an output, relative "
        "to the largest output.",
    )
