"""Many outputs with a budget each, against each output solved alone."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from sklearn.linear_model import orthogonal_mp

import torchsparse_opt as tso
from tests.operators import Operators
from torchsparse_opt.constraints.convert import from_dict


def signals(n=30, p=10, outputs=20, k=3, noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    W = rng.normal(size=(outputs, p)) * (rng.random((outputs, p)).argsort(1) < k)
    return X, X @ W.T + noise * rng.normal(size=(n, outputs)), W


def best_loss(X, y, k, keep=(), l2=0.0, weights=None):
    shares = np.full(len(y), 1 / len(y)) if weights is None else weights / weights.sum()
    X, y = ((a - shares @ a).T * shares**0.5 for a in (X, y))

    subsets = itertools.combinations(set(range(len(X))) - set(keep), k)
    A = X[np.array([(*subset, *keep) for subset in subsets], int)]
    H, b = A @ A.transpose(0, 2, 1) + l2 * np.eye(A.shape[1]), A @ y[:, None]
    return (y @ y - (b * np.linalg.solve(H, b)).sum((1, 2)).max()) / 2


@pytest.mark.parametrize("options", [{}, {"l2": 0.1}, {"weights": np.arange(30.0)}])
@pytest.mark.parametrize("keep", [(), (2, 7)])
def test_each_output_gets_its_best_subset(options, keep, device):
    X, Y, _ = signals()
    X, Y, counts = X * np.logspace(-1, 1, 10) + 5, Y + 3, [0, 1, 2, 3] * 5
    budget = tso.PerGroup(counts, dim=0, keep=np.isin(np.arange(10), keep))
    fit = tso.solve(tso.LeastSquares(X, Y, device=device, **options), budget)
    best = sum(best_loss(X, y, k, keep, **options) for y, k in zip(Y.T, counts, strict=True))
    assert fit.loss == pytest.approx(best, rel=1e-5) and fit.n_iter == 1
    assert budget.contains(fit.coef) and fit.coef.device.type == device.type


def test_omp_is_that_of_scikit_learn():
    X, Y, _ = signals(p=60, k=6)
    X /= np.linalg.norm(X, axis=0)
    fit = tso.solve(tso.LeastSquares(X, Y, intercept=False), tso.PerGroup(6, dim=0), "omp")
    np.testing.assert_allclose(fit.coef.T, orthogonal_mp(X, Y, n_nonzero_coefs=6), atol=1e-10)


def test_the_search_improves_on_forward_selection_for_every_output():
    X, Y, _ = signals(p=100, outputs=60, k=8, noise=0.01)
    fits = [
        tso.solve(tso.LeastSquares(X, Y), tso.PerGroup(8, dim=0), tso.Auto(effort))
        for effort in (0, 1)
    ]
    plain, searched = (np.square(np.asarray(fit.predict(X)) - Y).sum(0) for fit in fits)
    assert (searched <= plain * (1 + 1e-9)).all() and searched.sum() < plain.sum() / 2


@pytest.mark.parametrize("solver", [tso.Auto(0), tso.Auto(), tso.OMP()], ids=repr)
def test_exact_fits_use_no_duplicate_constant_or_idle_column(solver):
    X, Y, W = signals(n=60, k=2, noise=0)
    Y[:, 0], W[0] = 4, 0
    wider = np.c_[X, X[:, :3], np.ones(60), np.zeros(60)]
    coef = tso.solve(tso.LeastSquares(wider, Y), tso.PerGroup(5, dim=0), solver).coef.numpy()
    assert ((coef != 0).sum(1) == (W != 0).sum(1)).all()
    coef[:, :3] += coef[:, 10:13]
    np.testing.assert_allclose(coef[:, :10], W, atol=1e-9)


def test_nearly_dependent_columns_are_fitted_as_by_qr():
    X = np.vander(np.linspace(0, 1, 50), 8)[:, :-1]
    Y = np.random.default_rng(0).normal(size=(50, 12))
    fit = tso.solve(tso.LeastSquares(X, Y), tso.PerGroup(7, dim=0))
    assert fit.loss == pytest.approx(np.linalg.lstsq(np.c_[X, np.ones(50)], Y)[1].sum() / 100)


@pytest.mark.parametrize("intercept", [False, True])
def test_only_the_outputs_on_nearly_dependent_columns_are_refitted(intercept):
    X = np.vander(np.linspace(0, 1, 50), 9)[:, :-1]
    Y = np.random.default_rng(0).normal(size=(50, 12))
    budget = tso.PerGroup([8, 1, 1] * 4, dim=0)
    with Operators() as seen:
        fit = tso.solve(tso.LeastSquares(X, Y, intercept=intercept), budget, tso.Auto(0))
    hessians = [shape[0] for shape in seen.shapes if len(shape) == 2 and shape[0] == shape[1] != 50]
    assert max(hessians) == 4 * 8 + 12 * intercept
    for y, coef, prediction in zip(
        Y.T, fit.coef.numpy(), np.asarray(fit.predict(X)).T, strict=True
    ):
        A = np.c_[X[:, coef != 0], np.ones((50, int(intercept)))]
        np.testing.assert_allclose(prediction, A @ np.linalg.lstsq(A, y)[0], atol=1e-7)


def forward_selection(X, y, k):
    support = []
    for _ in range(k):
        others = [j for j in range(X.shape[1]) if j not in support]
        support.append(min(others, key=lambda j: np.linalg.lstsq(X[:, [*support, j]], y)[1][0]))
    return sorted(support)


@pytest.mark.parametrize("copies", [1, 120])
@pytest.mark.parametrize("case", ["plain", "near twins", "tiny terms", "vast units"])
def test_float32_scores_decide_no_support(case, copies):
    X, Y, W = signals(p=12, outputs=12, k=2, noise=0.01)
    if case == "near twins":  # half of the outputs need their difference
        X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
        Y[:, ::2] += 30 * X[:, :1] + 1e4 * (X[:, :1] - X[:, 1:2])
    elif case == "tiny terms":
        Y[:, ::2] = (X @ W.T + 1e-6 * (Y - X @ W.T))[:, ::2]
    elif case == "vast units":
        Y *= np.logspace(-60, 60, 12)
    objective = tso.LeastSquares(X, np.tile(Y, copies), intercept=False)
    fit = tso.solve(objective, tso.PerGroup(4, dim=0), tso.Auto(0))
    supports = [row.nonzero()[:, 0].tolist() for row in fit.coef]
    assert supports == [forward_selection(X, y, 4) for y in Y.T] * copies


@pytest.mark.parametrize("solver", [tso.Auto(0), tso.Auto(), tso.OMP()], ids=repr)
def test_a_start_is_kept_and_filled(solver):
    X, Y, W = signals(p=40, k=4, noise=0.01)
    init = W * (np.arange(20) % 2)[:, None]
    fit = tso.solve(tso.LeastSquares(X, Y), tso.PerGroup(4, dim=0), solver, init=init)
    errors = np.square(np.asarray(fit.predict(X)) - Y).mean(0)
    assert ((fit.coef != 0).sum(1) == 4).all() and errors[1::2].max() < 2e-4


def test_forms_of_the_problem_agree():
    X, Y, _ = signals()
    budget, plain = tso.PerGroup(3, dim=0), tso.Auto(0)
    expected = tso.solve(tso.LeastSquares(X, Y, intercept=False), budget, plain).coef
    forms = [tso.LeastSquares(A, Y, intercept=False) for A in (sp.csr_array(X), tso.Streamed(X))]
    for objective in (*forms, tso.Quadratic(X.T @ X, Y.T @ X)):
        torch.testing.assert_close(tso.solve(objective, budget, plain).coef, expected)


def test_more_outputs_than_one_iteration_takes():
    X, Y, _ = signals(p=400, outputs=50)
    budget, plain = tso.PerGroup(3, dim=0), tso.Auto(0)
    few, many = (tso.solve(tso.LeastSquares(X, np.tile(Y, n)), budget, plain) for n in (1, 210))
    torch.testing.assert_close(many.coef, few.coef.repeat(210, 1))
    assert many.n_iter == 2


def test_a_count_for_each_group():
    x, labels = torch.tensor([1.0, 2, 3, 4, 5]), ["b", "a", "b", "a", "a"]
    for k in ([1, 2], np.array([1, 2]), torch.tensor([1, 2]), {"a": 2, "b": 1}):
        budget = tso.PerGroup(k, labels=labels)
        assert budget.project(x).tolist() == [0, 0, 3, 4, 5] and budget.capacity((5,)) == 3
        assert budget == from_dict(budget.to_dict()) == pickle.loads(pickle.dumps(budget))


@pytest.mark.parametrize(
    ("k", "error", "message"),
    [
        ([1, 2, 3], ValueError, "3 counts.*2 groups"),
        ([1, -1], ValueError, "at least 0"),
        ([1, 0.5], TypeError, "integer"),
        ({1, 2}, TypeError, "no order"),
        ({0: 1, 5: 1}, ValueError, "each of the groups"),
    ],
)
def test_bad_counts(k, error, message):
    with pytest.raises(error, match=message):
        tso.PerGroup(k, dim=0).project(torch.ones(2, 4))


@pytest.mark.parametrize(
    "options", [{"k": 3}, {"k": [3]}, {"sparsity": 0.7}, {"k": 2, "keep": torch.eye(10)[:1] > 0}]
)
def test_a_lone_output_has_its_budget_too(options):
    data = tso.datasets.regression(40, 10, 6)
    fit = tso.solve(tso.LeastSquares(data.X, data.y[:, None]), tso.PerGroup(dim=0, **options))
    assert len(fit.support) == 3


def test_a_start_on_a_blank_column_wastes_no_place():
    data = tso.datasets.regression(40, 10, 6)
    X, init = data.X * (torch.arange(10) > 0), torch.eye(10)[[0, 0]]
    objective = tso.LeastSquares(X, torch.stack([data.y, -data.y], 1), l2=0.1)
    fit = tso.solve(objective, tso.PerGroup(2, dim=0), tso.Auto(effort=0), init=init)
    assert fit.coef.count_nonzero(1).tolist() == [2, 2]


def test_omp_with_kept_columns_is_that_of_each_output_alone():
    X, Y, _ = signals(k=6)
    X, keep = X.cumsum(1), np.isin(np.arange(10), [3, 8])
    fit = tso.solve(tso.LeastSquares(X, Y), tso.PerGroup(2, dim=0, keep=keep), "omp")
    for y, coef in zip(Y.T, fit.coef, strict=True):
        alone = tso.solve(tso.LeastSquares(X, y), tso.TopK(2, keep=keep), "omp")
        torch.testing.assert_close(coef, alone.coef)


@pytest.mark.parametrize("seed", range(3))
def test_on_overlapping_bumps_each_output_gets_its_best_subset(seed, device):
    rng = np.random.default_rng(seed)
    X = np.exp(-40 * (np.linspace(0, 1, 60)[:, None] - np.linspace(0, 1, 16)) ** 2)
    W = rng.normal(size=(12, 16)) * (rng.random((12, 16)).argsort(1) < 4)
    Y, counts = X @ W.T + 0.01 * rng.normal(size=(60, 12)), [4, 4, 3, 0] * 3
    fit = tso.solve(tso.LeastSquares(X, Y, device=device), tso.PerGroup(counts, dim=0))
    best = sum(best_loss(X, y, k) for y, k in zip(Y.T, counts, strict=True))
    assert fit.loss == pytest.approx(best, rel=1e-6)
    assert (fit.coef != 0).sum(1).tolist() == counts
