"""The pickle format keeps what pickle, copy and torch promise, also for users' subclasses."""

import copy
import io
import pickle
import subprocess
import sys
import threading
from dataclasses import dataclass
from multiprocessing.reduction import ForkingPickler

import pytest
import torch
from sklearn.base import clone
from torch.testing import assert_close

import torchsparse_opt as tso
from torchsparse_opt._saved import pickles
from torchsparse_opt.sklearn import SparseRegressor

X = torch.randn(30, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
y = X[:, 0] - 2 * X[:, 2] + 0.1 * X[:, 1] ** 2


class Tagged(tso.TopK):
    def __init__(self, k, **options):
        super().__init__(k, **options)
        self.by_name, self._secret, self.pick = "mine", 7, self.select


class Slotted(tso.HTP):
    __slots__ = ("tag",)


class Locked(tso.TopK):
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


class Reduced(tso.TopK):
    def __reduce__(self):
        return Reduced, (self.k,)


class Scaled(tso.Family):
    def __init__(self, scale):
        self._scale = scale

    def loss(self, eta, y):
        return self._scale * (eta - y).square()


@dataclass(frozen=True)
class Patient(tso.HTP):
    _extra: int = 0


class Regressor(SparseRegressor):
    """Its parameters have the names that the format gives to private attributes."""

    def __init__(self, k=2, family="mine", encoding="utf-8"):
        super().__init__(k)
        self.family, self.encoding = family, encoding


def through_torch(value, **options):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), **{"weights_only": False} | options)


def through_joblib(value):
    import joblib

    joblib.dump(value, file := io.BytesIO())
    return joblib.load(io.BytesIO(file.getvalue()))


@pytest.fixture(params=["deepcopy", "protocol 0", "protocol 5", "processes", "torch", "joblib"])
def reopen(request):
    return {
        "deepcopy": copy.deepcopy,
        "protocol 0": lambda value: pickle.loads(pickle.dumps(value, 0)),
        "protocol 5": lambda value: pickle.loads(pickle.dumps(value, 5)),
        "processes": lambda value: pickle.loads(ForkingPickler.dumps(value)),
        "torch": through_torch,
        "joblib": through_joblib,
    }[request.param]


def test_subclasses_of_a_constraint_keep_their_attributes(reopen):
    made = Tagged(1, upper={"a": 0.5}), Locked(2, upper={"a": 0.5}), Reduced(3)
    tagged, locked, reduced = opened = reopen(made)
    assert [(type(x), x.k) for x in opened] == [(type(x), x.k) for x in made]
    assert (tagged.by_name, tagged._secret) == ("mine", 7)
    assert tagged.pick.__self__ is tagged and locked.lock.acquire() and reduced == Reduced(3)
    for budget in tagged, locked:
        assert budget.aligned("ab").project(torch.tensor([3.0, 0.0])).tolist() == [0.5, 0.0]


def test_subclasses_of_a_family_a_solver_and_an_estimator_keep_theirs(reopen):
    fit = tso.solve(tso.GLM(X, y, family=Scaled(3.0)), 2, "omp")
    model = Regressor(family="other").fit(X.numpy(), y.numpy())
    slotted = Slotted(patience=3)
    slotted.tag = "kept"
    same_fit, solver, slotted, same_model = reopen((fit, Patient(_extra=4), slotted, model))
    assert (slotted.patience, slotted.tag) == (3, "kept")
    assert same_fit._link.family._scale == 3.0 and solver == Patient(_extra=4)
    assert_close(same_fit.predict(X), fit.predict(X))
    assert clone(same_model).get_params() == {"k": 2, "family": "other", "encoding": "utf-8"}
    assert_close(same_model.predict(X.numpy()), model.predict(X.numpy()))


def test_shared_and_cyclic_references_stay_so(reopen):
    fit, budget = tso.solve(tso.LeastSquares(X, y), 2, "omp"), tso.TopK(2)
    model = SparseRegressor(constraint=budget)
    model.itself = model
    fit, coef, budget, model = reopen((fit, fit.coef, budget, model))
    assert fit.coef is coef and model.constraint is budget and model.itself is model
    assert fit.status is tso.Status.CONVERGED


def test_a_shallow_copy_shares_values_but_not_attributes():
    model = SparseRegressor(2).fit(X.numpy(), y.numpy())
    other = copy.copy(model).set_params(k=1)
    assert other.coef_ is model.coef_ and other._result is model._result and model.k == 2


def test_a_setting_at_an_earlier_default_is_kept(reopen):
    assert reopen(SparseRegressor(delta=1.0)).delta == 1.0


def test_map_location_reaches_the_tensors_inside():
    path = through_torch(tso.path(tso.LeastSquares(X, y), [1, 2]), map_location="meta")
    assert path.scores.is_meta and path._models[2].values.is_meta


def test_a_path_is_saved_without_the_results_that_were_read_from_it():
    path = tso.path(tso.LeastSquares(X, y), [1, 2])
    size, coef = len(pickled := pickle.dumps(path)), path[2].coef
    assert len(pickle.dumps(path)) == size
    assert_close(pickle.loads(pickled)[2].coef, coef)


def test_weights_only_needs_the_function_and_the_classes():
    settings = tso.TopK(2, keep=[0]), tso.HTP(patience=5), tso.optim.Ramp(2, 9)
    with torch.serialization.safe_globals([tso.unpickle, *map(type, settings)]):
        assert through_torch(settings, weights_only=True) == settings


@pytest.mark.parametrize("value", [tso.TopK(2), tso.Status.CONVERGED, Tagged(2)])
def test_a_later_format_is_refused(value):
    now = pickle.BININT1 + bytes([pickles.FORMAT])  # no value here holds that number
    pickled = pickle.dumps(value).replace(now, pickle.BININT1 + bytes([99]))
    with pytest.raises(ValueError, match=r"format 99, which is newer .* upgrade torchsparse_opt"):
        pickle.loads(pickled)


def test_a_later_kind_is_refused():
    with pytest.raises(ValueError, match="'TopZ', which this release does not have"):
        pickle.loads(pickle.dumps(tso.TopK(2)).replace(b"TopK", b"TopZ"))


def test_an_estimator_opens_in_a_process_that_has_imported_nothing():
    model = SparseRegressor(2).fit(X.numpy(), y.numpy())
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).to_frame().column.tolist())"
    run = subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(model), capture_output=True, check=True
    )
    assert run.stdout.strip() == b"[0, 2]"
