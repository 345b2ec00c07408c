"""Let a network choose 4 of its 50 inputs: each column of the first weight is one group."""

import torch
from torch import nn

import torchsparse_opt as tso

torch.manual_seed(0)
X = torch.randn(2000, 50)
y = X[:, 3] * X[:, 17] + X[:, 29].abs() + X[:, 41].sin()  # a linear model would see only 41

model = nn.Sequential(nn.Linear(50, 32), nn.ReLU(), nn.Linear(32, 1), nn.Flatten(0))
steps = 400
adam = torch.optim.Adam(model.parameters(), lr=0.01)

with tso.optim.Constrained(adam, tso.Groups(4, dim=1), total_steps=steps, layers="0") as optimizer:
    for _ in range(steps):
        rows = torch.randint(len(X), (128,))
        optimizer.zero_grad()
        nn.functional.mse_loss(model(X[rows]), y[rows]).backward()
        optimizer.step()

print("inputs in use:", model[0].weight.any(0).nonzero().flatten().tolist())
print(f"variance explained: {1 - (model(X) - y).var() / y.var():.1%}")
