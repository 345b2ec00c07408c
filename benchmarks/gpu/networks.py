"""Each front door for networks, on one MLP whose labels come from a random teacher."""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table
from benchmarks.pruning.baselines import METHODS, prune_blocks

from .baselines import gradual_magnitude
from .comparison import Job, compared
from .parts import gpu_benchmark

BATCHES = 16
Method = Callable[[nn.Sequential, Tensor, Tensor], nn.Module]


def _batch_loss(model: nn.Module, X: Tensor, y: Tensor, step: int) -> Tensor:
    return F.cross_entropy(model(X[step % BATCHES :: BATCHES]), y[step % BATCHES :: BATCHES])


def _descend(optimizer: torch.optim.Optimizer, loss: Callable[[int], Tensor], steps: int) -> None:
    for step in range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()


def _trained(rows: int, width: int, classes: int, steps: int) -> tuple[nn.Module, Tensor, Tensor]:
    torch.manual_seed(0)
    X = torch.randn(rows, width // 8) @ torch.randn(width // 8, width) / (width / 8) ** 0.5
    X += 0.3 * torch.randn_like(X)
    logits = (X @ torch.randn(width, 32) / width**0.5).relu() @ torch.randn(32, classes)
    y = torch.multinomial((logits - logits.mean(0)).softmax(1), 1)[:, 0]
    hidden = (part for _ in range(2) for part in (nn.Linear(width, width), nn.ReLU()))
    model = nn.Sequential(*hidden, nn.Linear(width, classes))
    _descend(torch.optim.Adam(model.parameters(), 1e-3), partial(_batch_loss, model, X, y), steps)
    return model, X, y


def _constrained(model: nn.Sequential, X: Tensor, y: Tensor, steps: int) -> nn.Module:
    adam, budget = torch.optim.Adam(model.parameters(), 1e-2), tso.TopK(sparsity=0.99)
    optimizer = tso.optim.Constrained(adam, budget, total_steps=steps, model=model)
    _descend(optimizer, partial(_batch_loss, model, X, y), steps)
    return model


def _gradual(model: nn.Sequential, X: Tensor, y: Tensor, steps: int) -> nn.Module:
    weights, biases = ([getattr(x, name) for x in model[::2]] for name in ("weight", "bias"))
    k = sum(weight.numel() for weight in weights) // 100
    gradual_magnitude(weights, biases, partial(_batch_loss, model, X, y), k, steps)
    return model


def _head(model: nn.Sequential, X: Tensor, y: Tensor, k: int) -> nn.Module:
    tso.prune.head(model, "4", [(X, y)], k, progress=False)
    return model


def _fit(model: nn.Sequential, X: Tensor, y: Tensor, k: int) -> nn.Module:
    """By OMP, which draws nothing: other solvers' losses differ by up to 4% with the seed."""
    features = model[:4](X).detach()
    tso.fit(model[4], lambda head: F.cross_entropy(head(features), y), k, "omp", progress=False)
    return model


def _gradual_head(model: nn.Sequential, X: Tensor, y: Tensor, k: int, steps: int) -> nn.Module:
    head, features = model[4], model[:4](X).detach()
    loss = lambda _: F.cross_entropy(head(features), y)  # noqa: E731
    gradual_magnitude([head.weight], [head.bias], loss, k, steps)
    return model


def _layers(model: nn.Sequential, X: Tensor, y: Tensor) -> nn.Module:
    tso.prune.layers(model, X.chunk(BATCHES), tso.TopK(sparsity=0.9), progress=False)
    return model


def _sparsegpt(model: nn.Sequential, X: Tensor, y: Tensor) -> nn.Module:
    prune_blocks([model[:2], model[2:4], model[4:]], X.chunk(BATCHES), METHODS["SparseGPT"], 0.9)
    return model


def _structured(model: nn.Sequential, X: Tensor, y: Tensor) -> nn.Module:
    return tso.prune.structured(model, X.chunk(BATCHES), 0.75, progress=False)


def _compacted(model: nn.Sequential, X: Tensor, y: Tensor) -> nn.Module:
    return tso.prune.compact(_largest_neurons(model, X, y), X[:64])


@torch.no_grad()
def _largest_neurons(model: nn.Sequential, X: Tensor, y: Tensor) -> nn.Module:
    """Keep the quarter of the neurons that give the next layer most, and refit that layer."""
    for place in 2, 4:
        layer, hidden = model[place], model[:place](X)
        kept = (hidden.std(0) * layer.weight.norm(dim=0)).topk(hidden.shape[1] // 4).indices
        A = F.pad(hidden[:, kept], (0, 1), value=1.0).double()
        gram = A.T @ A + 1e-3 * torch.eye(A.shape[1], device=A.device)
        fitted = torch.linalg.solve(gram, A.T @ layer(hidden).double()).float()
        layer.weight.zero_().index_copy_(1, kept, fitted[:-1].T)
        layer.bias.copy_(fitted[-1])
    return model


def _jobs(settings: Settings) -> Iterator[Job]:
    rows, width, classes, steps = (256, 32, 3, 20) if settings.quick else (32_768, 512, 20, 300)
    dense, *data = _trained(rows, width, classes, min(steps, 100))

    def loss_after(method: Method, X: Tensor, y: Tensor) -> Tensor:
        model = method(copy.deepcopy(dense).to(X.device), X, y)
        return F.cross_entropy(model(X), y).detach()

    k, few, on_head = 5 * classes, classes, partial(_gradual_head, steps=steps)
    for name, *methods in [
        ("`Constrained`, 99% zeros", *(partial(f, steps=steps) for f in (_constrained, _gradual))),
        (f"`prune.head`, {k} weights", *(partial(f, k=k) for f in (_head, on_head))),
        (f"`fit` by OMP, {few} weights", *(partial(f, k=few) for f in (_fit, on_head))),
        ("`prune.layers`, 90% zeros", _layers, _sparsegpt),
        ("`prune.structured`, 75%", _structured, _largest_neurons),
        ("`prune.compact`, after that baseline", _compacted, _largest_neurons),
    ]:
        yield Job(name, tuple(data), *(partial(loss_after, method) for method in methods))


@gpu_benchmark("gpu-networks")
def networks(settings: Settings) -> Table:
    """Training, pruning and compacting an MLP, beside the CPU and plain torch."""
    method = (
        "The loss is the cross-entropy on the 32,768 training rows, whose labels a random network "
        "has drawn. The baselines are 300 steps of Adam with gradual magnitude pruning for the "
        "first three rows, our implementation of SparseGPT for `layers`, and the neurons of "
        "largest output, with a least-squares refit, for `structured`."
    )
    return compared("An MLP 512-512-512-20", _jobs(settings), settings, method)
