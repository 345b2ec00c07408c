"""Train a hidden layer to the 2:4 pattern of sparse tensor cores, and leave the head dense."""

import torch
from torch import nn

import torchsparse_opt as tso

torch.manual_seed(0)
X = torch.randn(3000, 32)
y = (X @ torch.randn(32, 4)).argmax(1)

hidden, head = nn.Linear(32, 64), nn.Linear(64, 4)
model = nn.Sequential(hidden, nn.ReLU(), head)
steps = 300
adamw = torch.optim.AdamW(model.parameters(), lr=0.01)

with tso.optim.Constrained(adamw, tso.NM(2, 4), total_steps=steps, layers=hidden) as optimizer:
    for _ in range(steps):
        rows = torch.randint(2000, (64,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X[rows]), y[rows]).backward()
        optimizer.step()

print(optimizer.report())
print("the first row, in runs of four:", (hidden.weight[0] != 0).int().view(-1, 4).tolist())
print(f"held-out accuracy: {(model(X[2000:]).argmax(1) == y[2000:]).float().mean():.1%}")
