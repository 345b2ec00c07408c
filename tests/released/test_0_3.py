"""Pickle format 1, as release 0.3 saves it, opens whole and gives the same answers.

`python -m tests.released.test_0_3` wrote 0.3.pt. It refuses to write over that file.
"""

import pickle
import pickletools
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
import torch
from torch import nn

import torchsparse_opt as tso
from tests.released.test_0_2 import assert_same
from torchsparse_opt._saved import pickles
from torchsparse_opt.sklearn import SparseClassifier, SparsePCA, SparseRegressor

FILE = Path(__file__).with_name("0.3.pt")
NAMES = list("abcd")
SOLVERS = ["Auto", "Exact", "ARHT", "FoBa", "GraSP", "HTP", "IHT", "LocalSearch", "NHTP"]
SOLVERS += ["OMP", "OMPR", "PGD", "SDAR"]


def named(X):
    return pd.DataFrame(X.numpy(), columns=NAMES)


def with_text(X):
    return named(X).assign(d=["up" if x > 0 else "down" for x in X[:, 3]])


def estimates(fit, X):
    effects = torch.tensor(fit.to_frame()["effect"].to_numpy())
    extras = fit.thresholds, fit.dispersion, fit.classes, fit.status.name, repr(fit.l2)
    return fit.predict(named(X[:3]), offset=0), effects, fit.feature_names, extras


def predictions(model, X):
    found = torch.tensor(model.predict(with_text(X), offset=0))
    return found, model.coef_names_, model.to_frame()["column"].tolist(), model.k_


#: What each kind of object is asked.
ANSWERS = {
    "results": estimates,
    "survival": lambda fit, X: fit.survival(X[:3], [0.5, 2.0], strata="late"),
    "paths": lambda path, X: (path.k, path.sizes, path.scores, path.best.predict(X[:3])),
    "components": lambda found, X: found.transform(named(X[:3])),
    "estimators": predictions,
    "transformers": lambda model, X: (
        torch.tensor(model.transform(named(X[:3]))),
        model.get_feature_names_out().tolist(),
    ),
    "constraints": lambda budget, X: budget.aligned(NAMES).project(X[0]),
    "solvers": lambda solver, X: tso.solve(tso.LeastSquares(X, X[:, 1] - X[:, 3]), 2, solver).coef,
    "ramps": lambda ramp, X: (ramp.start, ramp.end, ramp.freeze, ramp.curve),
    "reports": lambda report, X: (report.nonzeros, report.size),
    "training reports": lambda report, X: (list(report.rows[0]), list(report.targets[0])),
    "curves": lambda curve, X: (curve.sizes, curve[2]),
}


@cache
def make():
    """The data, and by their kind an object of each class that the format has."""
    generator = torch.Generator().manual_seed(0)
    X, noise = torch.randn(40, 5, dtype=torch.float64, generator=generator).split(4, dim=1)
    frame, y = named(X), X[:, 0] - X[:, 1] + noise[:, 0]
    grades, counts = (y > -1).long() + (y > 1), (y / 2).exp().round()
    ridge = {"l2": tso.StandardizedRidge(0.1)}
    objectives = [
        tso.LeastSquares(frame, y, offset=X[:, 2]),
        tso.Huber(frame, y, delta=0.7),
        tso.Quantile(frame, y, quantile=0.7),
        tso.Logistic(frame, ["yes" if x > 0 else "no" for x in y], **ridge),
        tso.Multinomial(frame, grades, **ridge),
        tso.Ordinal(frame, grades, **ridge),
        tso.Poisson(frame, counts),
        tso.Gamma(frame, counts + 1),
        tso.Tweedie(frame, counts, power=1.3),
        tso.NegativeBinomial(frame, counts),
    ]
    strata = ["late" if x > 0 else "early" for x in X[:, 3]]
    cox = tso.Cox(X, (-y).exp(), grades != 1, strata=strata, l2=0.1)
    head, batches = nn.Sequential(nn.Linear(4, 3)).double(), [(X, grades)]
    optimizer = tso.optim.IHT(head.parameters(), 5)
    return X, {
        "results": [tso.solve(objective, 2, "omp") for objective in objectives],
        "survival": [tso.solve(cox, 2, "omp")],
        "paths": [tso.path(tso.LeastSquares(X, y), range(4), cv=2)],
        "components": [tso.sparse_pca(frame, 2)],
        "estimators": [
            SparseRegressor(3, loss="negative_binomial", keep=["d"]).fit(with_text(X), counts),
            SparseClassifier(2, loss="ordinal", l2=0.1).fit(with_text(X), grades),
        ],
        "transformers": [SparsePCA(2).fit(frame)],
        "constraints": [
            tso.TopK(2, lower=0, total=1),
            tso.Groups(1, labels={"first": ["a", "b"]}, keep=["d"], upper={"a": 0.1}),
            tso.PerGroup(1, labels=list("aabb")),
            tso.NM(1, 2),
            tso.Tree(2, [-1, 0, 0, 1]),
            tso.Supports([[0, 1], [2, 3]]),
        ],
        "solvers": [getattr(tso, name)() for name in SOLVERS],
        "ramps": [tso.optim.Ramp(2, 9, 12, "cubic")],
        "training reports": [optimizer.report()],
        "curves": [tso.prune.head_curve(head, "0", batches, [2], l2=0.1)],
        "reports": [tso.prune.layers(head, [X], 6, layers="0")],
    }


def answers(kind, pickled, X):
    return [ANSWERS[kind](item, X) for item in pickle.loads(pickled)]


def attributes(value):
    """The class and the name of each attribute of this package's objects, in or below `value`."""
    if isinstance(value, dict | list | tuple):
        return set().union(*map(attributes, value.values() if isinstance(value, dict) else value))
    if not type(value).__module__.startswith("torchsparse_opt") or isinstance(value, tso.Status):
        return set()
    return {(type(value), name) for name in vars(value)} | attributes(vars(value))


def words(pickled):
    """Each string in a pickle, among them the modules and names of its classes and functions."""
    found = set()
    for opcode, argument, _ in pickletools.genops(pickled):
        if isinstance(argument, str):
            found.update(argument.split() if opcode.name == "GLOBAL" else [argument])
    return found


@pytest.mark.parametrize("kind", ANSWERS)
def test_saved_objects_answer_as_they_did(kind):
    saved = torch.load(FILE, weights_only=True)
    assert saved["answers"][kind]
    assert_same(answers(kind, saved["objects"][kind], saved["X"]), saved["answers"][kind])


@pytest.mark.parametrize("kind", ANSWERS)
def test_saved_objects_have_every_attribute_of_todays(kind):
    """If this fails, an attribute is new or renamed, and needs its line in `_saved`."""
    opened = pickle.loads(torch.load(FILE, weights_only=True)["objects"][kind])
    assert attributes(make()[1][kind]) - attributes(opened) == set()


@pytest.mark.parametrize("protocol", [2, pickle.HIGHEST_PROTOCOL])
def test_new_pickles_name_nothing_private(protocol):
    found = words(pickle.dumps(make()[1], protocol))
    assert found >= pickles.KINDS.keys()
    assert {word for word in found if "torchsparse_opt" in word} == {"torchsparse_opt"}
    of_torch_numpy_and_python = "_rebuild_", "_load_from_bytes", "_get_layout", "_reconstruct"
    of_torch_numpy_and_python += "_frombuffer", "_codecs", "__builtin__"
    assert [x for x in found if x[:1] == "_" and not x.startswith(of_torch_numpy_and_python)] == []


def test_each_public_solver_and_constraint_is_in_the_format():
    classes = {name: x for name in tso.__all__ if isinstance(x := getattr(tso, name), type)}
    ours = {name for name, x in classes.items() if issubclass(x, tso.Solver | tso.Constraint)}
    assert ours - pickles.KINDS.keys() == {"Solver", "Constraint"}


if __name__ == "__main__":
    assert not FILE.exists()
    X, made = make()
    objects = {kind: pickle.dumps(items) for kind, items in made.items()}
    expected = {kind: [ANSWERS[kind](x, X) for x in items] for kind, items in made.items()}
    torch.save({"X": X, "objects": objects, "answers": expected}, FILE)
