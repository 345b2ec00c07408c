"""What the search adds to the descent: effort, other starts, twins and heavy tails."""

from itertools import combinations, pairwise

import numpy as np
import pytest
import scipy.sparse
import torch
from torch import nn

import torchsparse_opt as tso
from tests.enumeration import least_squares_loss
from torchsparse_opt.solvers.auto.local import LocalModel
from torchsparse_opt.solvers.auto.twins import near_parallel
from torchsparse_opt.solvers.solve import prepare

P = 60
BUDGETS = [
    tso.TopK(8),
    tso.TopK(8, lower=-1, upper=1),
    tso.PerGroup(2, labels=torch.arange(P) % 4),
    tso.Groups(5, labels=torch.arange(P) // 2),
    tso.Tree(14, [-1, *(node // 3 for node in range(P - 1))]),
]


def hard(seed):
    data = tso.datasets.regression(40, P, 10, rho=0.9, snr=1, seed=seed)
    return (
        tso.Logistic(data.X, data.y > 0, l2=1e-3) if seed % 2 else tso.LeastSquares(data.X, data.y)
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_greater_effort_passes_through_the_answer_of_a_lesser_one(seed):
    objective, budget = hard(seed), BUDGETS[seed % len(BUDGETS)]
    fits = [tso.solve(objective, budget, tso.Auto(effort)) for effort in (0, 0.2, 0.6, 1.5)]
    (run := prepare(objective, budget, tso.Auto(0.6))).finish(1000)
    assert run.state.search.spent > 0
    for lesser, greater in pairwise(fits):
        assert greater.loss <= lesser.loss
        assert greater.history[: lesser.n_iter] == lesser.history[:-1]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("budget", BUDGETS[2::2], ids=["PerGroup", "Tree"])
def test_even_a_small_effort_is_no_worse_than_omp_and_htp(seed, budget):
    objective = hard(seed)
    rivals = min(tso.solve(objective, budget, name).loss for name in ("omp", "htp"))
    for init in None, torch.ones(P):
        assert tso.solve(objective, budget, tso.Auto(0.02), init=init).loss <= rivals + 1e-9


def test_the_optimizer_takes_a_search_step_by_step():
    data, model = tso.datasets.regression(40, 40, 6, rho=0.9, snr=2), nn.Linear(40, 1).double()
    optimizer = tso.optim.Auto(model.parameters(), 6, effort=0.3)
    while optimizer.status is None:
        optimizer.step(lambda: (model(data.X)[:, 0] - data.y).square().mean() / 2)
    support = model.weight[0].nonzero()[:, 0].tolist()
    assert optimizer.status is tso.Status.CONVERGED and len(support) == 6
    omp = tso.solve(tso.LeastSquares(data.X, data.y), 6, "omp")
    assert least_squares_loss(data.X, data.y, support) <= omp.loss


@pytest.mark.parametrize("distance", [1e-3, 1e-5, 1e-6])
@pytest.mark.parametrize("seed", range(3))
def test_enumeration_finds_twins_that_stand_for_several_columns(seed, distance):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 8))
    signal = X[:, 4:7].sum(1)
    X[:, 0] = X[:, 3] + distance * signal
    y = signal + 0.4 * rng.normal(size=60)

    def least(columns):
        Q = np.linalg.qr(np.c_[np.ones(60), X[:, list(columns)]]).Q
        return np.mean((y - Q @ (Q.T @ y)) ** 2) / 2

    best = min(map(least, combinations(range(8), 3)))
    assert tso.solve(tso.LeastSquares(X, y), 3).loss == pytest.approx(best, rel=1e-6)


def with_twins(distance, p, device="cpu"):
    """Columns 0 to 3 matter, and the difference of 17 and p − 1. Twenty other pairs do not."""
    generator = torch.Generator().manual_seed(p)
    X = torch.randn(150, p + 2, generator=generator, dtype=torch.float64)
    X, hidden, noise = X[:, 2:].clone(), X[:, 0], X[:, 1]
    X[:, 20:40] = X[:, 40:60] + distance * X[:, 20:40]
    X[:, -1] = -3 * (X[:, 17] + distance * hidden)
    return X.to(device), (X[:, :4].sum(1) + 2 * hidden + 0.3 * noise).to(device)


def as_quadratic(X, y):
    return tso.Quadratic(X.T @ X / len(X), y @ X / len(X))


@pytest.mark.parametrize(
    "make, distance",
    [
        (tso.LeastSquares, 0.05),
        (tso.LeastSquares, 1e-5),
        (lambda X, y: tso.Logistic(X, y > 0, l2=1e-9), 0.01),
        (as_quadratic, 0.01),
        (lambda X, y: tso.Function(lambda w: (X @ w - y).square().mean(), X[0]), 0.01),
    ],
)
@pytest.mark.parametrize("budget", [tso.TopK(6), tso.PerGroup(3, labels=torch.arange(900) % 2)])
def test_twins_are_found_among_many_columns(make, distance, budget):
    fit = tso.solve(make(*with_twins(distance, 900)), budget, tso.Auto(1e-6))
    assert {17, 899} <= set(fit.support.tolist())


def test_twins_are_found_in_a_large_design():
    data = tso.datasets.regression(400, 6000, 20, rho=0.5, seed=0)
    X, hidden = data.X, torch.randn(400, generator=torch.Generator().manual_seed(1)).double()
    X[:, -1] = X[:, 17] + 0.01 * hidden
    fit = tso.solve(tso.LeastSquares(X, data.y + 2 * hidden), 22)
    assert {17, 5999} <= set(fit.support.tolist())


@pytest.mark.not_on_mps("float32 hides the difference")
def test_twins_are_found_on_any_device(device):
    fit = tso.solve(tso.LeastSquares(*with_twins(0.01, 500, device)), 6, tso.Auto(1e-6))
    assert fit.support.tolist() == [0, 1, 2, 3, 17, 499]


def test_hashing_finds_the_close_pairs_of_a_full_comparison():
    generator = torch.Generator().manual_seed(0)
    vectors = torch.randn(2000, 12, generator=generator)
    vectors[:50] = -2 * vectors[50:100] + 0.05 * vectors[:50]
    units = nn.functional.normalize(vectors)
    close = ((units @ units.T).square().triu(1) > 0.99).nonzero()
    assert len(close) == 50 and torch.equal(near_parallel(vectors, generator), close)
    assert near_parallel(vectors[:1], generator).shape == (0, 2)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("kind", [tso.Logistic, tso.Multinomial])
def test_the_model_knows_what_a_rare_telling_word_is_worth(form, kind):
    rng = np.random.default_rng(0)
    labels, counts = rng.random(600) < 0.2, (rng.random((600, 12)) < 0.02) * 1.0
    counts[:, 0] *= labels
    counts[labels.nonzero()[0][:10], 0] = 1
    objective = kind(form(counts), labels, l2=1e-6)
    problem = tso.Problem(objective, tso.TopK(1))
    word = torch.arange(objective.size) == problem.n_coef - 12
    without, fitted = (problem.refit(mask, problem.start.x) for mask in (problem.free, word))
    worth = without.value - fitted.value
    local = LocalModel(problem, fitted)
    working_set = local.on(local.support)
    plain, secant = (
        float(local.model(each).costs) for each in (working_set, local.secant(working_set))
    )
    assert plain < 0.2 * worth and secant == pytest.approx(worth, rel=0.25)
