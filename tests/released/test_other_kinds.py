"""The kinds of saved object that test_0_1.py and test_0_2.py leave out, from both releases.

Run as a script with release X.Y first on the path, this file wrote other_kinds_X.Y.pt.
"""

import io
import pickle
import warnings
from pathlib import Path

import pytest
import scipy.sparse as sp
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse_opt as tso

FIRST = tso.__version__ == "0.1.0"
SEARCHES = ["Auto", "GraSP", "NHTP", "SDAR", "HTP", "OMP", "OMPR", "LocalSearch", "ARHT", "FoBa"]
CASES = {
    "iht": lambda m: tso.optim.IHT(m.parameters(), 30, lr=0.1, momentum=0.5),
    "sgd": lambda m: wrapped(torch.optim.SGD(m.parameters(), 0.1), tso.TopK(sparsity=0.8)),
    "2:4": lambda m: wrapped(torch.optim.Adam(m.parameters(), 0.01), tso.NM(2, 4)),
    "neurons": lambda m: wrapped(torch.optim.Adam(m.parameters(), 0.01), tso.Groups(12, dim=0)),
    "neurons of a model": lambda m: wrapped(
        torch.optim.Adam(m.parameters(), 0.01), tso.Groups(sparsity=0.5, dim=0), model=m
    ),
}


class Probit(tso.Family):
    def loss(self, eta, y):
        return -torch.special.log_ndtr((2 * y - 1) * eta)


class Unpickler(pickle.Unpickler):
    """The user's own class was pickled as that of a script."""

    def find_class(self, module, name):
        return Probit if name == "Probit" else super().find_class(module, name)


def wrapped(optimizer, constraint, **options):
    return tso.optim.Constrained(optimizer, constraint, total_steps=20, **options)


def network():
    """It has an embedding and an output layer, which those releases' budgets could cover."""
    layers = nn.Embedding(5, 4), nn.Flatten(), nn.Linear(32, 8), nn.Tanh(), nn.Linear(8, 3)
    return nn.Sequential(*layers).double()


def trained(model, optimizer, X, steps=12):
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.mse_loss(model((X.abs() * 2).long() % 5), X[:, :3]).backward()
        optimizer.step()
    return {name: value.clone() for name, value in model.state_dict().items()}


def searched(model, optimizer, X, steps=6):
    """Each search has its last weights after two steps. Only ARHT then goes on trying."""
    for _ in range(steps):
        if not optimizer.converged:
            optimizer.step(lambda: (model(X)[:, 0] - X[:, :3].sum(1)).square().mean())
    return model.weight.detach().clone()


def resumed(case, states, X):
    optimizer = CASES[case](model := network())
    model.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    return trained(model, optimizer, X)


def search_resumed(name, states, X):
    model = nn.Linear(8, 1).double()
    optimizer = getattr(tso.optim, name)(model.parameters(), 3)
    model.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    return searched(model, optimizer, X)


#: What each kind of object is asked.
ANSWERS = {
    "optimizers": lambda pair, X: trained(*pair, X),
    "checkpoints": lambda saved, X: resumed(*saved, X),
    "closure optimizers": lambda pair, X: searched(*pair, X),
    "closure checkpoints": lambda saved, X: search_resumed(*saved, X),
    "objectives": lambda objective, X: tso.solve(objective, 3, "omp").coef,
    "results": lambda fit, X: (fit.coef, fit.loss, fit.n_iter, fit.converged),
    "reports": lambda report, X: (report.nonzeros, report.size, report.sparsity),
    "curves": lambda curve, X: (curve.sizes, curve[4]),
    "ramps": lambda ramp, X: (ramp.start, ramp.end, ramp.freeze, ramp.allowance(5, 100, 10)),
    "data sets": lambda data, X: (data.X, data.y, data.support),
    "diagnostics": lambda found, X: tuple(found),
}


def make(X):
    y, training, searches = X[:, :3].sum(1) + 0.3 * torch.randn(len(X)), {}, {}
    for case, build in CASES.items():
        if not (FIRST and "model" in case):
            training[case] = (model := network()), build(model)
            trained(*training[case], X, 8)
    for name in SEARCHES[: -1 if FIRST else None]:
        model = nn.Linear(8, 1).double()
        searches[name] = model, getattr(tso.optim, name)(model.parameters(), 3)
        searched(*searches[name], X, 1)
    thin = X * (X.abs() > 0.7)
    objectives = [
        tso.GLM(X, y > 0, family=Probit(), l2=0.01),
        tso.LeastSquares(sp.csr_array(thin.numpy()), y),
        tso.Logistic(thin.to_sparse(), y > 0, l2=0.01, weights=y.abs()),
        tso.Poisson(sp.csc_array(thin.numpy()), y.abs().round()),
        tso.LeastSquares(tso.Streamed(X.numpy()), y),
        tso.Quadratic(X.T @ X, y @ X),
    ]
    fresh = pickle.loads(pickle.dumps(objectives))  # a solve leaves caches in the others
    head, batches = nn.Sequential(nn.Linear(8, 2)).double(), [(X, (y > 0).long())]
    fitted = tso.fit(nn.Linear(8, 1).double(), lambda m: (m(X)[:, 0] - y).square().mean(), 3)
    return {
        "optimizers": list(training.values()),
        "checkpoints": [(k, (m.state_dict(), o.state_dict())) for k, (m, o) in training.items()],
        "closure optimizers": list(searches.values()),
        "closure checkpoints": [
            (k, (m.state_dict(), o.state_dict())) for k, (m, o) in searches.items()
        ],
        "results": [fitted, *(tso.solve(objective, 3) for objective in objectives)],
        "objectives": fresh + objectives,
        "curves": [tso.prune.head_curve(head, "0", batches, [2, 4])],
        "reports": [
            *(optimizer.report() for _, optimizer in (*training.values(), searches["NHTP"])),
            tso.prune.head(head, "0", batches, 6),
        ],
        "ramps": [tso.optim.Ramp(2, 9, 12, "cubic")],
        "data sets": [tso.datasets.regression(10, 6, 2)],
        "diagnostics": [tso.diagnostics.restricted_condition(tso.LeastSquares(X, y), 2)],
    }


def answers(kind, pickled, X):
    return [ANSWERS[kind](item, X) for item in Unpickler(io.BytesIO(pickled)).load()]


@pytest.mark.filterwarnings("ignore:the budget's pattern cannot thin")  # 12 of 8 hidden neurons
@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.parametrize("release", ["0.1", "0.2"])
def test_saved_objects_answer_as_they_did(release, kind):
    saved = torch.load(Path(__file__).with_name(f"other_kinds_{release}.pt"), weights_only=True)
    assert saved["answers"][kind]
    found = answers(kind, saved["objects"][kind], saved["X"])
    assert_close(found, saved["answers"][kind], rtol=1e-5, atol=1e-5)


if __name__ == "__main__":
    assert tso.__version__ in ("0.1.0", "0.2.0")
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    X = torch.randn(40, 8, dtype=torch.float64)
    objects = {kind: pickle.dumps(items) for kind, items in make(X).items()}
    expected = {kind: answers(kind, pickled, X) for kind, pickled in objects.items()}
    file = Path(__file__).with_name(f"other_kinds_{tso.__version__[:3]}.pt")
    torch.save({"X": X, "objects": objects, "answers": expected}, file)
