"""Small models of two real data sets, each beside its dense one. scikit-learn ships the data."""

import copy

import torch
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.model_selection import train_test_split
from torch import Tensor, nn

import torchsparse_opt as tso

STEPS = 300
torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None] / 16
X, X_test, y, y_test = train_test_split(images, torch.tensor(digits.target), random_state=0)


def network() -> nn.Sequential:
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 3, padding=1), nn.BatchNorm2d(16), nn.ReLU()),
        *(nn.Conv2d(16, 32, 3, stride=2), nn.BatchNorm2d(32), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(288, 128), nn.ReLU(), nn.Linear(128, 10)),
    )


def train(model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, STEPS)
    for rows in torch.randint(len(X), (STEPS, 64)):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()
    model.eval()


def show(title: str, model: nn.Module, state: dict[str, Tensor]) -> None:
    correct = (model(X_test).argmax(1) == y_test).float().mean()
    size = sum(tensor.nbytes for tensor in state.values())
    print(f"  {title:<44}{correct:>7.1%} correct{size / 1000:>6.0f} kB")


print("Handwritten digits, by a convolutional network")
dense = network()
train(dense, torch.optim.AdamW(dense.parameters(), 0.01))
show("dense", dense, dense.state_dict())

sparse = network()
adamw = torch.optim.AdamW(sparse.parameters(), 0.01)
with tso.optim.Constrained(adamw, tso.TopK(sparsity=0.95), total_steps=STEPS) as optimizer:
    train(sparse, optimizer)
show("trained to 95% zeros, and packed", sparse, tso.pack(sparse.state_dict()))

narrow = tso.prune.structured(dense, X.split(256), 0.5)
show("without half of its channels and neurons", narrow, narrow.state_dict())

readable = copy.deepcopy(dense)
tso.prune.head(readable, "9", [(X, y)], tso.PerGroup(3, dim=0))
readable = tso.prune.compact(readable, sparse=False)
show("with each digit read from three neurons", readable, readable.state_dict())

print("\nBreast cancer diagnosis, by logistic regression")
cancer = load_breast_cancer(as_frame=True)
X, X_test, y, y_test = train_test_split(cancer.data, cancer.target, random_state=0)
objective = tso.Logistic(X, y)
for fit in tso.solve(objective, 30), tso.path(objective).best:
    correct = ((fit.predict(X_test).numpy() > 0.5) == y_test).mean()
    print(f"  {f'from {len(fit.support)} measurements':<44}{correct:>7.1%} correct")
print("  the data chose:", ", ".join(X.columns[fit.support.tolist()]))
