"""Train a network to 95% zeros. Only the optimizer differs from an ordinary loop."""

import torch
from torch import nn

import torchsparse_opt as tso

torch.manual_seed(0)
X = torch.randn(3000, 20)
y = (X[:, 0] * X[:, 1] + X[:, 2] > 0).long()  # 3 of the 20 inputs matter

model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 32), nn.ReLU(), nn.Linear(32, 2))
steps = 400
adamw = torch.optim.AdamW(model.parameters(), lr=0.01)

with tso.optim.Constrained(adamw, tso.TopK(sparsity=0.95), total_steps=steps) as optimizer:
    for _ in range(steps):
        rows = torch.randint(2000, (64,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X[rows]), y[rows]).backward()
        optimizer.step()

print(optimizer.report())
print(f"held-out accuracy: {(model(X[2000:]).argmax(1) == y[2000:]).float().mean():.1%}")
