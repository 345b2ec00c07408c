"""The networks, data and training loop of the training benchmarks."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.harness import Settings

Batch = tuple[Tensor, Tensor]


@dataclass(frozen=True)
class Task:
    """A fresh network and its data. `layers` are the modules whose weights the budget covers."""

    model: nn.Module
    layers: list[nn.Module]
    batch: Callable[[], Batch]
    held_out: Batch
    steps: int
    lr: float = 3e-3

    def optimizer(self) -> torch.optim.Optimizer:
        """AdamW, with a group of its own for what the budget does not cover."""
        weights = [layer.weight for layer in self.layers]
        rest = [p for p in self.model.parameters() if not any(p is w for w in weights)]
        return torch.optim.AdamW(
            [{"params": weights}, {"params": rest, "constraint": None}], self.lr, fused=True
        )

    def train(
        self,
        optimizer: torch.optim.Optimizer,
        rate: str,
        after_step: Callable[[int], None] | None = None,
    ) -> None:
        """`rate` is "constant" or "cosine"."""
        least = {"constant": self.lr, "cosine": 0.0}[rate]
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.steps, least)
        for step in range(1, self.steps + 1):
            x, y = self.batch()
            optimizer.zero_grad()
            F.cross_entropy(self.model(x), y).backward()
            optimizer.step()
            schedule.step()
            if after_step is not None:
                after_step(step)

    @torch.no_grad()
    def evaluate(self) -> tuple[float, float]:
        """Held-out accuracy in percent, and held-out loss."""
        x, y = self.held_out
        logits = self.model(x)
        return 100 * float((logits.argmax(1) == y).float().mean()), float(
            F.cross_entropy(logits, y)
        )


def mlp(settings: Settings, seed: int) -> Task:
    """784-300-100-10, for 1200 steps of 100 digits."""
    torch.manual_seed(seed)
    layers = [nn.Linear(784, 300), nn.Linear(300, 100), nn.Linear(100, 10)]
    model = nn.Sequential(nn.Flatten(), layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])
    return _digits(settings, seed, model, layers, steps=1200, size=100)


def convnet(settings: Settings, seed: int) -> Task:
    """Two convolutions and two linear layers. The first has one input channel, and stays dense."""
    torch.manual_seed(seed)
    layers = [nn.Conv2d(8, 16, 3, stride=2), nn.Linear(400, 32), nn.Linear(32, 10)]
    model = nn.Sequential(
        *(nn.Conv2d(1, 8, 5, stride=2), nn.ReLU(), layers[0], nn.ReLU(), nn.Flatten()),
        *(layers[1], nn.ReLU(), layers[2]),
    )
    return _digits(settings, seed, model, layers, steps=500, size=50)


def _digits(
    settings: Settings, seed: int, model: nn.Module, layers: list[nn.Module], steps: int, size: int
) -> Task:
    generator = torch.Generator().manual_seed(seed)
    with np.load(settings.file("mnist_5k.npz")) as file:
        order = torch.randperm(5000, generator=generator)
        X = (torch.tensor(file["X"])[order].view(-1, 1, 28, 28) / 255).float().to(settings.device)
        y = torch.tensor(file["y"])[order].long().to(settings.device)

    def batch() -> Batch:
        rows = torch.randint(4000, (size,), generator=generator)
        return X[rows], y[rows]

    steps = 40 if settings.quick else steps
    return Task(model.to(settings.device), layers, batch, (X[4000:], y[4000:]), steps)


class Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.attend = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 3 * width))
        self.mix = nn.Linear(width, width)
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.ReLU(), nn.Linear(4 * width, width)
        )

    def forward(self, x: Tensor) -> Tensor:
        q, k, v = self.attend(x).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = F.scaled_dot_product_attention(q, k, v, is_causal=True)
        x = x + self.mix(attended.transpose(1, 2).flatten(2))
        return x + self.feed(x)


class Transformer(nn.Module):
    def __init__(self, symbols: int, context: int, width: int) -> None:
        super().__init__()
        self.embed = nn.Embedding(symbols, width)
        self.position = nn.Parameter(torch.randn(context, width))
        self.blocks = nn.Sequential(Block(width, 2), Block(width, 2))
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, symbols))

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.blocks(0.1 * (self.embed(x) + self.position))).flatten(0, 1)


def transformer(settings: Settings, seed: int) -> Task:
    """Two blocks of width 32 that predict the next character. Embeddings stay dense."""
    torch.manual_seed(seed)
    generator = torch.Generator().manual_seed(seed)
    raw = np.frombuffer(settings.file("tinyshakespeare.txt").read_bytes(), dtype=np.uint8)
    symbols, codes = np.unique(raw, return_inverse=True)
    windows = torch.tensor(codes, device=settings.device).unfold(0, 17, 1)
    split = len(windows) * 9 // 10

    def pairs(rows: Tensor) -> Batch:
        return rows[:, :-1], rows[:, 1:].flatten()

    def batch() -> Batch:
        return pairs(windows[torch.randint(split - 17, (20,), generator=generator)])

    model = Transformer(len(symbols), context=16, width=32).to(settings.device)
    layers = [module for module in model.modules() if isinstance(module, nn.Linear)]
    for layer in layers:
        nn.init.kaiming_normal_(layer.weight, nonlinearity="linear")
    steps = 40 if settings.quick else 600
    return Task(model, layers, batch, pairs(windows[split::64]), steps, lr=1e-2)
