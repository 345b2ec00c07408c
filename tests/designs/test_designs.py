"""Every form of X against the same matrix, dense."""

import copy
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch.testing import assert_close

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.designs import operator, sparse, standardized, streamed
from torchsparse_opt.designs.convert import as_design

N, P = 120, 60
QUICK = tso.Auto(effort=0)


def matrix(seed=0):
    """Columns from full to empty, among them a constant and one with a large mean."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, P)) * (rng.random((N, P)) < 1 / np.arange(1, P + 1))
    X[:, 7], X[:, 11], X[:, 13] = 0, 7, 1e4 + rng.normal(size=N)
    return torch.from_numpy(X)


def as_operator(X, **options):
    return tso.Operator(X.shape, lambda v: v @ X.T, lambda r: r @ X, device=X.device, **options)


FORMS = {
    "sparse": lambda X: X.to_sparse(),
    "operator": as_operator,
    "batched operator": lambda X: as_operator(X, batched=True),
    "streamed": lambda X: tso.Streamed(X.cpu(), X.device),
    "streamed by columns": lambda X: tso.Streamed(X.cpu().T.contiguous().T, X.device),
    "streamed, nothing resident": lambda X: tso.Streamed(X.cpu(), X.device, resident=0),
}


@pytest.fixture(params=FORMS)
def form(request, monkeypatch):
    """Thresholds are lowered, so that a small matrix takes the routes of a large one."""
    monkeypatch.setattr(sparse, "MAX_TINY_ENTRIES", 0)
    monkeypatch.setattr("torchsparse_opt.designs.base.MIN_PANEL_COLUMNS", 8)
    monkeypatch.setattr(streamed, "BLOCK_ENTRIES", 50 * P)
    monkeypatch.setattr(standardized, "CHUNK_ENTRIES", 2000)
    if request.param == "batched operator":
        monkeypatch.setattr(operator.Operator, "holds", lambda self, count: count <= 3)
    return FORMS[request.param]


def random(*shape, device):
    return torch.rand(shape, generator=torch.Generator().manual_seed(1)).double().to(device)


def check_design(design, X):
    (n, p), device = X.shape, X.device
    v, r = random(3, p, device=device), random(3, n, device=device)
    few = v * (torch.arange(p, device=device) % 9 == 0)
    rows, cols = torch.tensor([[p - 1, 0, 5, 3], [2, p - 1, 2, 4]], device=device)
    assert design.shape == X.shape
    for batch in (0, 1, 3):
        for vectors in (v[:batch], few[:batch], 0 * v[:batch]):
            assert_close(design.matvec(vectors), vectors @ X.T)
        assert_close(design.rmatvec(r[:batch]), r[:batch] @ X)
    for indices in (rows, cols, rows[:0]):
        assert_close(design.columns(indices), X[:, indices].T)
    for w in (r[0], r[0, 0]):
        assert_close(design.sums(w), (w.expand(n) @ X, w.expand(n) @ X**2))
        H = X.T * w @ X
        assert_close(design.gram(w, None, None), H)
        assert_close(design.gram(w, rows, rows), H[rows][:, rows])
        assert_close(design.gram(w, rows, cols), H[rows][:, cols])
        assert_close(design.gram(w, None, cols), H[:, cols])
        assert_close(design.gram(w, rows[:0], cols), H[:0, cols])


def test_products_and_blocks(form, device):
    X = matrix().to(device)
    check_design(as_design(form(X)), X)


@pytest.mark.parametrize("ones", [False, True])
def test_standardized_and_its_subsets(form, device, ones):
    X = matrix().to(device)
    center, factor = X.mean(0), random(P, device=device)
    design = standardized.standardized(as_design(form(X)), center, factor, ones)
    Z = torch.cat([(X - center) * factor, X.new_ones(N, int(ones))], 1)
    check_design(design, Z)
    for indices in ([*range(20, P + ones), 1], [0, 1, 2, 13, 11, 3, P + ones - 1]):
        indices = torch.tensor(indices, device=device)
        check_design(design.subset(indices), Z[:, indices])
    nothing = design.subset(indices[:0])
    assert_close(nothing.matvec(X.new_zeros(2, 0)), X.new_zeros(2, N))


def test_moments(form, device):
    X = matrix().to(device)
    X[:, 13] += 1.7e9
    w = random(N, device=device) * (X[:, 40] == 0)
    w /= w.sum()
    mean, deviation = as_design(form(X)).moments(w)
    assert_close(mean, w @ X)
    assert_close(deviation, (w @ (X - w @ X) ** 2).sqrt(), rtol=1e-6, atol=1e-12)
    assert not deviation[[7, 11, 40]].any()


def problem(name, X):
    rng = np.random.default_rng(2)
    eta = (X[:, :3].sum(1) + X[:, 13] - X[:, 13].mean()).cpu().numpy()
    noisy = eta + 0.3 * rng.normal(size=N)
    return {
        "squares": lambda X: tso.LeastSquares(X, noisy),
        "weighted": lambda X: tso.LeastSquares(X, noisy, weights=np.arange(N) % 3, l2=0.01),
        "two outputs": lambda X: tso.LeastSquares(X, np.c_[noisy, eta], standardize=False),
        "logistic": lambda X: tso.Logistic(X, noisy > 0, l2=0.01),
        "multinomial": lambda X: tso.Multinomial(X, np.digitize(noisy, [-1, 1]), l2=0.01),
    }[name]


@pytest.mark.parametrize("name", ["squares", "weighted", "two outputs", "logistic", "multinomial"])
def test_fit_is_that_of_the_dense_matrix(form, device, name):
    X = matrix().to(device)
    build, given = problem(name, X), form(X)
    expected = tso.solve(build(X), 4, "htp")
    with device_guard() if name in ("weighted", "logistic") else nullcontext():
        fit = tso.solve(build(given), 4, "htp")
        predicted = fit.predict(given)
    assert_close(fit.coef, expected.coef, rtol=1e-5, atol=1e-7)
    assert_close(predicted, expected.predict(X), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("name", ["squares", "logistic"])
def test_default_solver(form, device, name):
    X = matrix().to(device)
    build = problem(name, X)
    assert_close(tso.solve(build(form(X)), 4, QUICK).coef, tso.solve(build(X), 4, QUICK).coef)


def test_timestamps_fit_as_if_centred(form):
    X = matrix()
    build, stamped = problem("squares", X), X.clone()
    stamped[:, 13] += 1.7e9
    fit = tso.solve(build(form(stamped)), 4, QUICK)
    assert_close(fit.coef, tso.solve(build(X), 4, QUICK).coef, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_callers_mode_is_ignored(form, mode):
    X = matrix()
    build = problem("squares", X)
    with mode():
        fit = tso.solve(build(form(X.clone())), 4, QUICK)
    assert_close(fit.coef, tso.solve(build(X), 4, QUICK).coef)


@pytest.mark.parametrize("convert", [sp.csr_array, torch.Tensor.to_sparse, tso.Streamed])
class TestStoredForms:
    @pytest.mark.parametrize("bad", [np.nan, np.inf])
    def test_bad_entry_is_located(self, convert, bad):
        X = matrix()
        X[17, 44] = bad
        with pytest.raises(ValueError, match=rf"X\[17, 44\] is {bad}"):
            tso.LeastSquares(convert(X), np.ones(N), weights=np.arange(N) != 17)

    @pytest.mark.parametrize("unit", [1e-200, 1e200])
    def test_extreme_units(self, convert, unit):
        X = matrix()
        build, scaled = problem("squares", X), X.clone()
        scaled[:, 2] *= unit
        fit = tso.solve(build(convert(scaled)), 4, QUICK)
        assert fit.loss == pytest.approx(tso.solve(build(X), 4, QUICK).loss)

    def test_objective_can_be_copied_after_use(self, convert):
        objective = problem("logistic", matrix())(convert(matrix()))
        loss = tso.solve(objective, 3, QUICK).loss
        for twin in (copy.deepcopy(objective), pickle.loads(pickle.dumps(objective))):
            assert tso.solve(twin, 3, QUICK).loss == pytest.approx(loss)
