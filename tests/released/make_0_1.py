"""Wrote 0.1.pt, run against release 0.1.0. It is kept to show what the file holds."""

import pickle
import sys
from importlib import import_module

import torch
from torch import nn

import torchsparse_opt as tso
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

assert tso.__version__ == "0.1.0"
torch.manual_seed(0)
X = torch.randn(60, 8, dtype=torch.float64)
y = X[:, :3].sum(1) + 0.3 * torch.randn(60, dtype=torch.float64)
labels = (y + torch.randn(60) > 0).long() + (X[:, 4] > 0.5)
objectives = {
    "squares": tso.LeastSquares(X, y),
    "logistic": tso.Logistic(X, labels > 0, l2=0.01),
    "multinomial": tso.Multinomial(X, labels, l2=0.01),
    "poisson": tso.Poisson(X, y.abs().round()),
    "gamma": tso.Gamma(X, y.abs()),
    "huber": tso.Huber(X, y, delta=2.0),
    "cox": tso.Cox(X, (-y).exp(), labels != 1),
}
results = {name: tso.solve(objective, 3) for name, objective in objectives.items()}
paths = {
    "ebic": tso.path(objectives["squares"], range(6)),
    "cv": tso.path(objectives["logistic"], range(4), cv=3),
    "asdar": tso.asdar(objectives["squares"], step=2),
}
estimators = {
    "regressor": SparseRegressor().fit(X.numpy(), y.numpy()),
    "classifier": SparseClassifier(3, solver=tso.NHTP()).fit(X.numpy(), labels.numpy()),
}
constraints = [
    tso.TopK(3, keep=[0], lower=-1, upper=2, radius=3),
    tso.Groups(2, labels=list("aabbccdd"), within=1),
    tso.PerGroup(1, labels=list("aabbccdd")),
    tso.NM(2, 4),
    tso.Tree(3, [-1, 0, 0, 1, 1, 2, 2, 3]),
    tso.Supports([[0, 1], [5, 6, 7]]),
]
solvers = [tso.Auto(0.5), tso.IHT(), tso.PGD(), tso.HTP(patience=5), tso.GraSP(), tso.NHTP()]
solvers += [tso.SDAR(), tso.OMP(), tso.OMPR(), tso.LocalSearch(3), tso.ARHT()]


def network():
    return nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 3)).double()


def train(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X), labels).backward()
        optimizer.step()


pruned = network()
reports = {
    "curve": tso.prune.head_curve(pruned, "2", [(X, labels)], [4, 8]),
    "head": tso.prune.head(pruned, "2", [(X, labels)], 6),
    "layers": tso.prune.layers(pruned, [X], tso.Groups(3, dim=1), layers="0"),
}
selected = tso.prune.compact(pruned)
modules = import_module("torchsparse_opt.prune.modules")
compacted = [selected, modules.SparseLinear.from_dense(pruned[0])]

trained = network()
adamw = torch.optim.AdamW(trained.parameters(), 0.01)
optimizer = tso.optim.Constrained(adamw, tso.TopK(sparsity=0.8), total_steps=40)
train(trained, optimizer, 20)
reports["training"] = optimizer.report(trained)
training = pickle.dumps((trained, optimizer))
train(trained, optimizer, 20)

linear = nn.Linear(8, 1).double()
search = tso.optim.OMP(linear.parameters(), 3)
search.step(lambda: (linear(X)[:, 0] - y).square().mean())

objects = {
    "results": results,
    "paths": paths,
    "estimators": estimators,
    "constraints": constraints,
    "solvers": solvers,
    "reports": reports,
    "compacted": compacted,
    "objectives": objectives,
}
packages = ["", ".constraints", ".linalg", ".objectives", ".optim", ".prune", ".selection"]
packages += [".sklearn", ".solvers", ".datasets", ".diagnostics"]
expected = {
    "results": {name: fit.predict(X) for name, fit in results.items()},
    "losses": {name: fit.loss for name, fit in results.items()},
    "paths": {name: (path.k, path.best.predict(X)) for name, path in paths.items()},
    "estimators": {name: torch.tensor(e.predict(X.numpy())) for name, e in estimators.items()},
    "constraints": [constraint.project(X[0]) for constraint in constraints],
    "solvers": [repr(solver) for solver in solvers],
    "reports": {name: repr(report) for name, report in reports.items()},
    "compacted": [model(X).detach() for model in compacted],
    "training": trained.state_dict(),
}
saved = {
    "data": (X, y, labels),
    "objects": {name: pickle.dumps(value) for name, value in objects.items()},
    "training": training,
    "search": (linear.state_dict(), search.state_dict()),
    "names": {p: getattr(import_module(f"torchsparse_opt{p}"), "__all__", []) for p in packages},
    "expected": expected,
}
torch.save(saved, sys.argv[1])
