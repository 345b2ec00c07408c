"""What release 0.1.0 saved, by make_0_1.py, still loads and gives the same answers."""

import pickle
from importlib import import_module
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchsparse_opt as tso
from torchsparse_opt._saved import names

SAVED = torch.load(Path(__file__).with_name("0.1.pt"), weights_only=True)
X, y, labels = SAVED["data"]
EXPECTED = SAVED["expected"]


def load(kind):
    return pickle.loads(SAVED["objects"][kind])


@pytest.mark.parametrize("package", [x for x in SAVED["names"] if x != ".linalg"])  # never shown
def test_exported_names_import_from_their_old_packages(package):
    module = import_module(f"torchsparse_opt{package}")
    assert [name for name in SAVED["names"][package] if not hasattr(module, name)] == []


def test_every_forward_leads_somewhere():
    for old, new in names.MODULES.items():
        assert import_module(f"torchsparse_opt.{old}") and import_module(f"torchsparse_opt.{new}")
    for old in names.NAMES:
        module, _, name = f"torchsparse_opt.{old}".rpartition(".")
        assert isinstance(getattr(import_module(module), name), type)
    assert not hasattr(import_module("torchsparse_opt.solvers.grasp"), "Nothing")


def test_results():
    results = load("results")
    assert_close({name: fit.predict(X) for name, fit in results.items()}, EXPECTED["results"])
    assert all(fit.converged and "Result(" in repr(fit) for fit in results.values())


def test_objectives():
    for name, objective in load("objectives").items():
        assert tso.solve(objective, 3).loss == pytest.approx(EXPECTED["losses"][name])


def test_objectives_take_what_later_releases_added():
    ridge = tso.StandardizedRidge(0.1)
    fresh = {"squares": tso.LeastSquares(X, y), "multinomial": tso.Multinomial(X, labels)}
    for name, objective in fresh.items():
        found, expected = (
            tso.solve(x.ridged(ridge), 3) for x in (load("objectives")[name], objective)
        )
        assert_close(found.coef, expected.coef)


def test_a_status_opens_by_its_released_message():
    call = b"ctorchsparse_opt.solvers.status\nStatus\n(V%b\ntR."
    assert pickle.loads(call % b"the time limit was reached, in other words") is tso.Status.MAX_TIME
    with pytest.raises(ValueError, match="not a valid Status"):
        pickle.loads(call % b"no such message")


def test_estimators_have_todays_parameters():
    for estimator in load("estimators").values():
        added = {"n", "loss", "classes", "quantile", "power", "ties", "dispersion"}
        found, defaults = estimator.get_params(), type(estimator)().get_params()
        assert found.keys() == defaults.keys()
        assert all(found[name] == defaults[name] for name in added & found.keys())
        assert estimator.coef_names_ is None


def test_a_regressor_is_fitted_again():
    refitted = load("estimators")["regressor"].fit(X.numpy(), y.numpy())
    assert refitted.get_support(indices=True).tolist() == [0, 1, 2]


def test_paths():
    paths = load("paths")
    assert_close({name: (p.k, p.best.predict(X)) for name, p in paths.items()}, EXPECTED["paths"])
    assert all(repr(path) for path in paths.values())


def test_estimators():
    for name, estimator in load("estimators").items():
        assert_close(torch.tensor(estimator.predict(X.numpy())), EXPECTED["estimators"][name])
        assert repr(estimator) and estimator.transform(X.numpy()).shape[1] == estimator.k_


def test_constraints():
    assert_close([c.project(X[0]) for c in load("constraints")], EXPECTED["constraints"])


def test_solvers():
    solvers = load("solvers")
    assert [repr(solver) for solver in solvers] == EXPECTED["solvers"]
    for solver in solvers:
        assert tso.solve(tso.LeastSquares(X, y), 3, solver).support.tolist() == [0, 1, 2]


def test_reports():
    for name, report in load("reports").items():
        assert set(EXPECTED["reports"][name].split()) <= set(repr(report).split())


def test_compacted_models():
    assert_close([model(X) for model in load("compacted")], EXPECTED["compacted"])


def test_a_pickled_optimizer_trains_on():
    model, optimizer = pickle.loads(SAVED["training"])
    for _ in range(20):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(X), labels).backward()
        optimizer.step()
    assert_close(model.state_dict(), EXPECTED["training"])


def test_a_closure_optimizer_resumes_its_search():
    model = nn.Linear(8, 1).double()
    optimizer = tso.optim.OMP(model.parameters(), 3)
    model.load_state_dict(SAVED["search"][0])
    optimizer.load_state_dict(SAVED["search"][1])
    for _ in range(2):
        optimizer.step(lambda: (model(X)[:, 0] - y).square().mean())
    assert optimizer.converged and model.weight.nonzero()[:, 1].tolist() == [0, 1, 2]
