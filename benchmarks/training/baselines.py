"""Our own implementations of three sparse-training methods, as baselines.

Each takes a `sparsity`, the fraction removed, or "2:4", and is called after every optimizer step.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn.utils import prune


def two_of_four(scores: Tensor) -> Tensor:
    """The best two of every four consecutive input channels."""
    blocks = scores.movedim(1, -1).unflatten(-1, (-1, 4))
    best = torch.zeros_like(blocks, dtype=torch.bool).scatter(-1, blocks.topk(2).indices, True)
    return best.flatten(-2).movedim(-1, 1)


class GradualMagnitude:
    """Zhu and Gupta (2017), by `torch.nn.utils.prune`, with one threshold for all layers.

    The sparsity follows a cubic ramp from 5% to 65% of the steps, and rises every `interval`.
    For 2:4, the two largest weights of each block are exempt.
    """

    def __init__(
        self, layers: list[nn.Module], sparsity: float | str, steps: int, interval: int = 10
    ) -> None:
        self.layers, self.steps, self.blocks = layers, steps, sparsity == "2:4"
        self.interval = interval
        self.sparsity = 0.5 if self.blocks else float(sparsity)

    def __call__(self, step: int) -> None:
        progress = (step - 0.05 * self.steps) / (0.6 * self.steps)
        if step % self.interval or not 0 < progress < 1 + self.interval / (0.6 * self.steps):
            return
        scores = {}
        for layer in self.layers:
            if prune.is_pruned(layer):
                prune.remove(layer, "weight")  # pruned weights are now 0, and so go first again
            size = layer.weight.detach().abs()
            exempt = two_of_four(size) if self.blocks else torch.zeros_like(size, dtype=torch.bool)
            scores[layer, "weight"] = size.masked_fill(exempt, math.inf)
        amount = self.sparsity * (1 - (1 - min(progress, 1)) ** 3)
        count = math.ceil(amount * sum(score.numel() for score in scores.values()))
        prune.global_unstructured(list(scores), prune.L1Unstructured, scores, amount=count)


class LAMP:
    """Gradual pruning by the layer-adaptive magnitude score of Lee et al. (2021).

    The count falls geometrically from 5% to 65% of the `steps`, as under `Constrained`. With no
    steps it falls at once. `by_rows` prunes whole neurons.
    """

    def __init__(
        self, weights: list[Tensor], sparsity: float, steps: int, by_rows: bool, interval: int = 10
    ) -> None:
        self.interval = interval
        self.weights, self.sparsity, self.steps = [w.detach() for w in weights], sparsity, steps
        self.by_rows, self.masks = by_rows, [torch.ones_like(weight) for weight in weights]

    def __call__(self, step: int) -> None:
        self._apply()
        left = min(1, max(0, (0.65 - step / self.steps) / 0.6)) if self.steps else 0
        if step == 1 or (step % self.interval == 0 and step < 0.65 * self.steps + self.interval):
            scores = [self._scores(weight) for weight in self.weights]
            flat = torch.cat(scores)
            count = round(len(flat) * (1 - self.sparsity) ** (1 - left**2))
            kept = _largest(flat, count).split([len(some) for some in scores])
            for mask, some in zip(self.masks, kept, strict=True):
                mask.view(len(some), -1).copy_(some[:, None])
            self._apply()

    def _scores(self, weight: Tensor) -> Tensor:
        squares = weight.square().view(len(weight) if self.by_rows else weight.numel(), -1).sum(1)
        alive = squares.nonzero()[:, 0]
        ranked, order = squares[alive].sort(descending=True)
        return torch.zeros_like(squares).scatter_(0, alive[order], ranked / ranked.cumsum(0))

    def _apply(self) -> None:
        for weight, mask in zip(self.weights, self.masks, strict=True):
            weight.mul_(mask)


class RigL:
    """Evci et al. (2020): sparse from the start; drop by magnitude and grow by gradient.

    Layers get the Erdős–Rényi-kernel densities. The fraction exchanged falls from 0.3 along a
    cosine, until 75% of the steps. The paper's interval of 100 steps is for far longer runs, and
    is scaled down. The first weights are scaled to keep each layer's variance. For 2:4,
    growth refills the blocks that lost a weight.
    """

    def __init__(
        self,
        layers: list[nn.Module],
        sparsity: float | str,
        steps: int,
        optimizer: torch.optim.Optimizer,
        interval: int = 25,
    ) -> None:
        self.weights = [layer.weight for layer in layers]
        self.end, self.optimizer, self.interval = 0.75 * steps, optimizer, interval
        self.blocks = sparsity == "2:4"
        if self.blocks:
            self.counts = [weight.numel() // 2 for weight in self.weights]
        else:
            self.counts = _erdos_renyi(self.weights, 1 - float(sparsity))
        pairs = zip(self.weights, self.counts, strict=True)
        self.masks = [self._choose(torch.rand_like(weight), count) for weight, count in pairs]
        for weight, mask in zip(self.weights, self.masks, strict=True):
            weight.detach().mul_(mask / mask.float().mean().sqrt())

    @torch.no_grad()
    def __call__(self, step: int) -> None:
        for weight, mask, count in zip(self.weights, self.masks, self.counts, strict=True):
            weight.mul_(mask)
            if step % self.interval == 0 and step < self.end:
                fraction = 0.15 * (1 + math.cos(math.pi * step / self.end))
                staying = _largest(weight.abs(), count - int(fraction * count)) & mask
                mask.copy_(self._choose(weight.grad.abs().masked_fill(staying, math.inf), count))
                grown = mask & (weight == 0)
                weight.mul_(mask)
                for moment in ("exp_avg", "exp_avg_sq"):
                    self.optimizer.state[weight][moment].masked_fill_(grown, 0)

    def _choose(self, scores: Tensor, count: int) -> Tensor:
        return two_of_four(scores) if self.blocks else _largest(scores, count)


def _largest(scores: Tensor, count: int) -> Tensor:
    mask = torch.zeros(scores.numel(), dtype=torch.bool, device=scores.device)
    mask[scores.flatten().topk(count, sorted=False).indices] = True
    return mask.view(scores.shape)


def _erdos_renyi(weights: list[Tensor], density: float) -> list[int]:
    """Counts in proportion to the sum of each tensor's dimensions, and at most its size."""
    sizes = torch.tensor([weight.numel() for weight in weights], dtype=torch.float64)
    shares = torch.tensor([sum(weight.shape) for weight in weights], dtype=torch.float64)
    full = torch.zeros_like(sizes, dtype=torch.bool)
    for _ in weights:
        counts = shares * (density * sizes.sum() - sizes[full].sum()) / shares[~full].sum()
        full |= counts > sizes
    return torch.where(full, sizes, counts).long().tolist()
