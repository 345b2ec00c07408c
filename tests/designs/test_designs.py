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
from torchsparse_opt.designs import standardized
from torchsparse_opt.designs.convert import as_design

N, P = 120, 60
QUICK = tso.Auto(effort=0)


def matrix(n=N):
    """Columns from full to empty, among them a constant and one with a large mean."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, P)) * (rng.random((n, P)) < 1 / np.arange(1, P + 1))
    X[:, 7], X[:, 11], X[:, 13] = 0, 7, 1e4 + rng.normal(size=n)
    return torch.from_numpy(X)


class CrampedOperator(tso.Operator):
    """An operator with room for only three dense columns, as one of millions of rows has."""

    def holds(self, count):
        return count <= 3


def as_operator(X, kind=tso.Operator, **options):
    return kind(X.shape, lambda v: v @ X.T, lambda r: r @ X, device=X.device, **options)


FORMS = {
    "sparse": lambda X: X.to_sparse(),
    "operator": as_operator,
    "batched operator": lambda X: as_operator(X, CrampedOperator, batched=True),
    "streamed": lambda X: tso.Streamed(X.cpu(), X.device),
    "streamed by columns": lambda X: tso.Streamed(X.cpu().T.contiguous().T, X.device),
    "streamed, nothing resident": lambda X: tso.Streamed(X.cpu(), X.device, resident=0),
}


@pytest.fixture(params=FORMS)
def form(request):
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


def strided(X):
    """A view that BLAS cannot read, which is streamed in the small blocks of a converted X."""
    return torch.stack([X, X], 2)[..., 0]


@pytest.mark.parametrize(
    "convert",
    [
        sp.csr_array,
        lambda X: tso.Streamed(strided(X)),
        lambda X: tso.Streamed(strided(X.T).T),
    ],
    ids=["sparse", "streamed", "streamed by columns"],
)
def test_a_matrix_of_several_blocks(convert):
    X = matrix(12_000)
    center, factor, design = X.mean(0), random(P, device="cpu"), as_design(convert(X))
    check_design(design, X)
    check_design(standardized.standardized(design, center, factor, False), (X - center) * factor)


def test_a_gram_matrix_of_several_panels():
    X = random(40, 400, device="cpu")
    check_design(as_design(X), X)


@pytest.mark.parametrize("name", ["batched operator", "streamed, nothing resident"])
def test_a_block_of_more_entries_than_are_gathered_at_once(name):
    X, w = random(2**20 + 9, 9, device="cpu"), random(2**20 + 9, device="cpu")
    design = standardized.standardized(as_design(FORMS[name](X)), X[0], X[1], False)
    Z = (X - X[0]).mul_(X[1])
    assert_close(design.gram(w, None, None), Z.T * w @ Z)


def test_a_product_with_more_entries_than_are_gathered_at_once():
    X = torch.arange(251, dtype=torch.uint8).repeat(2**18)[: 2**19 * 68].view(-1, 68)
    center, v = random(68, device="cpu"), torch.arange(1, 69, dtype=torch.float64)[None]
    design = standardized.standardized(tso.Streamed(X, resident=0), center, center, False)
    expected = v[:, :17] @ ((X[:, :17] - center[:17]) * center[:17]).T
    assert_close(design.matvec(v * (v <= 17)), expected)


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
