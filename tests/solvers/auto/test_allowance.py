"""Which problems are searched, and when a search ends."""

import pytest
import torch

import torchsparse_opt as tso
from torchsparse_opt.solvers.solve import prepare


def states(objective, k, **options):
    """The solver's state after each iteration."""
    run = prepare(objective, k, **options)
    while run.status is None:
        run.advance()
        yield run.state


def losses_by_cycle(objective, k):
    """The loss before each cycle of the search, and the last."""
    found = list(states(objective, k))
    spent = [state.search.spent if state.search else 0 for state in found]
    cycles = [place for place in range(len(found) - 1) if spent[place + 1] > spent[place]]
    return [found[place].point.value for place in [*cycles, -1]]


def expected_gain(objective, k, **options):
    return [state.expected_gain for state in states(objective, k, **options)][-1]


@pytest.mark.parametrize("seed", range(3))
def test_a_clear_signal_gets_no_search_and_a_correlated_design_gets_one(seed):
    clear = tso.datasets.regression(1000, 300, 8, rho=0, snr=10, seed=seed)
    assert len(losses_by_cycle(tso.LeastSquares(clear.X, clear.y), 8)) == 1
    hard = tso.datasets.regression(60, 300, 8, rho=0.9, snr=2, seed=seed)
    assert len(losses_by_cycle(tso.LeastSquares(hard.X, hard.y), 8)) > 1


def test_a_search_ends_with_the_cycle_that_finds_an_exact_fit():
    problems = (tso.datasets.sensing(64, 256, 26, seed=seed) for seed in range(6))
    runs = [losses_by_cycle(tso.LeastSquares(x.X, x.y, intercept=False), 26) for x in problems]
    searched = [before for *before, last in runs if before and last < 1e-20]
    assert searched and all(before[-1] > 1e-6 for before in searched)


def test_noise_that_no_column_explains_does_not_change_the_search():
    """The expected gain is a share of what the columns explain, however much else there is."""
    data = tso.datasets.regression(60, 40, 6, rho=0.9, snr=0.5, seed=0)
    span = torch.linalg.qr(torch.column_stack([torch.ones(60), data.X, data.y]), "complete").Q
    noisy = [tso.LeastSquares(data.X, data.y + noise * span[:, -1]) for noise in (1e2, 1e3)]
    gains = [expected_gain(objective, 6) for objective in noisy]
    assert gains[0] > 0.01 and gains[1] == pytest.approx(gains[0], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_earns_the_same_search_as_a_cold_one(seed):
    data = tso.datasets.regression(200, 100, 8, rho=0.7, snr=1, seed=seed)
    objective = tso.LeastSquares(data.X, data.y)
    first = tso.solve(objective, 10, tso.Auto(effort=0))
    gains = [expected_gain(objective, 10, init=init) for init in (None, 1.01 * first.coef)]
    assert gains[1] == pytest.approx(gains[0], rel=1e-3)


def test_a_large_support_without_close_swaps_gets_no_search():
    data = tso.datasets.regression(1000, 10000, 50, rho=0.5, snr=10, seed=1)
    assert len(losses_by_cycle(tso.LeastSquares(data.X, data.y), 50)) == 1
