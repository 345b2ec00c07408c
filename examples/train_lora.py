"""Adapt a 2:4 model to a new task with LoRA, and merge the adapter without losing the zeros."""

import copy

import torch
from torch import nn
from torch.nn.utils import parametrize

import torchsparse_opt as tso


class LoRA(nn.Module):
    """W + BA. With `masked`, the adapter changes only the weights that are not zero."""

    def __init__(self, weight: torch.Tensor, rank: int, masked: bool) -> None:
        super().__init__()
        outputs, inputs = weight.shape
        self.A = nn.Parameter(torch.randn(rank, inputs) / inputs**0.5)
        self.B = nn.Parameter(torch.zeros(outputs, rank))
        self.masked = masked

    def forward(self, weight: torch.Tensor) -> torch.Tensor:
        change = self.B @ self.A
        return weight + (change * (weight != 0) if self.masked else change)


def report(name: str, model: nn.Sequential) -> None:
    loss = nn.functional.mse_loss(model(X[1000:]), y[1000:]).item()
    zeros = (model[0].weight == 0).float().mean()
    print(f"{name:<28} held-out loss {loss:.4f}, {zeros:.0%} zeros")


torch.manual_seed(0)
X = torch.randn(1500, 32)
base = nn.Sequential(nn.Linear(32, 64), nn.ReLU(), nn.Linear(64, 4)).requires_grad_(False)
y = base(X) + 0.3 * X[:, :4].tanh()  # the new task
tso.prune.layers(base, [X[:1000]], tso.NM(2, 4))
report("pruned base", base)

for masked in (False, True):
    model = copy.deepcopy(base)
    for layer in model[::2]:
        parametrize.register_parametrization(layer, "weight", LoRA(layer.weight, 4, masked))
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], lr=0.01)
    for _ in range(200):
        rows = torch.randint(1000, (64,))
        optimizer.zero_grad()
        nn.functional.mse_loss(model(X[rows]), y[rows]).backward()
        optimizer.step()
    for layer in model[::2]:
        parametrize.remove_parametrizations(layer, "weight")  # the merge
    report("masked LoRA, merged" if masked else "plain LoRA, merged", model)
    if not masked:
        for layer, old in zip(model[::2], base[::2], strict=True):
            layer.weight.data *= old.weight != 0
        report("plain LoRA, merged and cut", model)
