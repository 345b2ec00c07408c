"""What is new in release 0.2.0, as that release saved it, still loads and gives the same answers.

`python -m tests.released.test_0_2` wrote 0.2.pt. It refuses to run in any later release.
"""

import pickle
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse_opt as tso
from torchsparse_opt.sklearn import SparseClassifier, SparsePCA, SparseRegressor

FILE = Path(__file__).with_name("0.2.pt")


class Pretrained(nn.Sequential):
    """`compact` gives the layers of a class with this method one more key."""

    from_pretrained = None


def network(kind=nn.Sequential):
    return kind(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 3)).double()


def named(X):
    return pd.DataFrame(X.numpy(), columns=list("abcdefgh"))


def estimates(fit, X):
    extras = {name: getattr(fit, name) for name in ("thresholds", "dispersion", "gap")}
    return fit.predict(named(X)), extras, fit.feature_names, fit.summary().split()[:4]


def trained_on(pair, X):
    model, optimizer = pair
    for _ in range(20):
        optimizer.zero_grad()
        nn.functional.mse_loss(model(X), X[:, :3]).backward()
        optimizer.step()
    return model.state_dict()


#: What each kind of object is asked.
ANSWERS = {
    "results": estimates,
    "survival": lambda fit, X: fit.survival(X, [0.5, 2.0], strata=X[:, 7] > 0),
    "paths": lambda path, X: (path.k, path.l2, path.scores, path.best.predict(X)),
    "components": lambda found, X: (found.transform(named(X)), found.explained_variance),
    "estimators": lambda model, X: torch.tensor(model.predict(named(X))),
    "transformers": lambda model, X: torch.tensor(model.transform(named(X))),
    "constraints": lambda budget, X: budget.aligned(tuple("abcdefgh")).project(X[0]),
    "solvers": lambda solver, X: tso.solve(tso.LeastSquares(X, X[:, 1] - X[:, 4]), 2, solver).coef,
    "reports": lambda report, X: (report.nonzeros, report.model_sparsity, report["0"].damping),
    "models": lambda model, X: model(X).detach(),
    "states": lambda state, X: tso.prune.load_compact(network(Pretrained), state)(X).detach(),
    "training": trained_on,
}


def make(X):
    frame, y = named(X), X[:, :3].sum(1) + 0.3 * torch.randn(len(X), dtype=X.dtype)
    grades, counts = (
        (y > -1).long() + (y > 1),
        torch.poisson(2 * (y / 2).exp() * torch.rand(len(X))),
    )
    squares = tso.LeastSquares(frame, y)
    objectives = [tso.Quantile(frame, y, quantile=0.7), tso.Ordinal(frame, grades, l2=0.01)]
    objectives += [tso.NegativeBinomial(frame, counts), tso.Tweedie(frame, counts)]
    times = (-y).exp()
    cox = tso.Cox(X, times, grades != 1, strata=X[:, 7] > 0, entry=times / 9, ties="efron", l2=0.01)
    pruned, trained = network(Pretrained), network()
    report = tso.prune.layers(pruned, [X], tso.Groups(3, dim=1), layers="0")
    adamw = torch.optim.AdamW(trained.parameters(), 0.01)
    options = {"total_steps": 40, "model": trained, "floor": 0.1}
    optimizer = tso.optim.Constrained(adamw, tso.TopK(sparsity=0.8), **options)
    trained_on((trained, optimizer), X)
    return {
        "results": [*(tso.solve(o, 3) for o in objectives), tso.solve(squares, 3, tso.Exact())],
        "survival": [tso.solve(cox, 3)],
        "paths": [tso.path(squares, range(5), l2=[0.01, 1], cv=3)],
        "components": [tso.sparse_pca(frame, 3, n_components=2)],
        "estimators": [
            SparseRegressor(3, loss="negative_binomial").fit(frame, counts.numpy()),
            SparseClassifier(3, loss="ordinal", keep=["h"]).fit(frame, grades.numpy()),
        ],
        "transformers": [SparsePCA(3, n_components=2).fit(frame)],
        "constraints": [
            tso.TopK(3, lower=0, total=1),
            tso.Groups(1, labels={"first": ["a", "b"]}, keep=["h"], upper={"a": 0.1}),
        ],
        "solvers": [tso.Exact(gap=1e-3), tso.FoBa(nu=0.3)],
        "reports": [report],
        "models": [tso.prune.structured(network(), [X], 0.5)],
        "states": [tso.prune.compact(pruned).state_dict()],
        "training": [(trained, optimizer)],
    }


def answers(kind, pickled, X):
    return [ANSWERS[kind](item, X) for item in pickle.loads(pickled)]


def assert_same(found, expected):
    if isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, str):
        assert found == expected
    else:
        assert_close(found, expected)


@pytest.mark.parametrize("kind", ANSWERS)
def test_saved_objects_answer_as_they_did(kind):
    saved = torch.load(FILE, weights_only=True)
    assert saved["answers"][kind]
    assert_same(answers(kind, saved["objects"][kind], saved["X"]), saved["answers"][kind])


if __name__ == "__main__":
    assert tso.__version__ in ("0.1.0", "0.2.0")
    torch.manual_seed(0)
    X = torch.randn(60, 8, dtype=torch.float64)
    objects = {kind: pickle.dumps(items) for kind, items in make(X).items()}
    expected = {kind: answers(kind, pickled, X) for kind, pickled in objects.items()}
    torch.save({"X": X, "objects": objects, "answers": expected}, FILE)
