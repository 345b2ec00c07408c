"""Cut a classifier's head from 320 weights to 12, after seeing what each budget costs."""

import torch
import torch.nn.functional as F
from torch import nn

import torchsparse_opt as tso

torch.manual_seed(0)
y = torch.randint(5, (1500,))
X = torch.randn(5, 20)[y] + torch.randn(1500, 20)
train, validation = [(X[:1000], y[:1000])], [(X[1000:], y[1000:])]  # or DataLoaders

model = nn.Sequential(nn.Linear(20, 64), nn.ReLU(), nn.Linear(64, 5))
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
for _ in range(60):
    optimizer.zero_grad()
    F.cross_entropy(model(X[:1000]), y[:1000]).backward()
    optimizer.step()

curve = tso.prune.head_curve(model, "2", train, [3, 6], validation=validation)
print(curve, end="\n\n")  # curve.plot() draws it

print(tso.prune.head(model, "2", train, 12, validation=validation), end="\n\n")

# The hidden neurons that the head no longer reads can go too.
small = tso.prune.compact(model)
print(small.compaction)
torch.testing.assert_close(small(X), model(X))
