import numpy as np
import pytest

import torchsparse_opt as tso
from torchsparse_opt import datasets


def by_the_paper(X, y, k, nu=0.5):
    """The least loss so far after each round of Zhang's algorithm, for columns of equal length."""

    def fit(support):
        beta = np.zeros(X.shape[1])
        beta[support] = np.linalg.lstsq(X[:, support], y, rcond=None)[0]
        return beta

    def loss(beta):
        return ((X @ beta - y) ** 2).mean()

    support, gains, beta, rounds = [], {}, np.zeros(X.shape[1]), []
    least = np.inf
    while len(support) < k:
        before = loss(beta)
        support.append(int(np.abs(X.T @ (y - X @ beta)).argmax()))
        beta = fit(support)
        gains[len(support)] = before - loss(beta)
        least = min(least, loss(beta))
        while True:
            costs = [loss(beta * (np.arange(len(beta)) != j)) - loss(beta) for j in support]
            if min(costs) > nu * gains[len(support)]:
                break
            del support[np.argmin(costs)]
            beta = fit(support)
        rounds.append(least / 2)
    return rounds


@pytest.mark.parametrize("seed", range(2))
def test_it_follows_the_paper(seed):
    data = datasets.regression(60, 40, 10, rho=0.9, seed=seed)
    X, y = data.X.numpy() / np.linalg.norm(data.X, axis=0), data.y.numpy()
    rounds = by_the_paper(X, y, 12)
    fit = tso.solve(tso.LeastSquares(X, y, intercept=False), 12, tso.FoBa(overshoot=1))
    assert len(rounds) > 12
    np.testing.assert_allclose(fit.history[1:-1], rounds)


def test_it_drops_the_stand_in_that_traps_omp():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 6))
    y = X[:, 0] + X[:, 1]
    X[:, 2] = y + X[:, 2] / 2
    objective = tso.LeastSquares(X, y)
    assert 2 in tso.solve(objective, 2, "omp").support
    assert tso.solve(objective, 2, "foba").support.tolist() == [0, 1]
