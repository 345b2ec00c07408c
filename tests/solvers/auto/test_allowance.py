"""Which problems are searched, and when a search ends."""

from unittest import mock

import pytest
import torch

import torchsparse_opt as tso
from torchsparse_opt.solvers.auto import solver


def losses_by_cycle(objective, k):
    """The loss before each cycle of the search, and the last."""
    with mock.patch.object(solver, "search", wraps=solver.search) as search:
        fit = tso.solve(objective, k)
    return [call.args[0].point.value for call in search.call_args_list] + [fit.loss]


@pytest.mark.parametrize("seed", range(3))
def test_a_clear_signal_gets_no_search_and_a_correlated_design_gets_one(seed):
    clear = tso.datasets.regression(1000, 300, 8, rho=0, snr=10, seed=seed)
    assert len(losses_by_cycle(tso.LeastSquares(clear.X, clear.y), 8)) == 1
    hard = tso.datasets.regression(60, 300, 8, rho=0.9, snr=2, seed=seed)
    assert len(losses_by_cycle(tso.LeastSquares(hard.X, hard.y), 8)) > 1


def test_a_search_ends_with_the_cycle_that_finds_an_exact_fit():
    data = tso.datasets.sensing(64, 256, 22, seed=77)
    *before, last = losses_by_cycle(tso.LeastSquares(data.X, data.y, intercept=False), 22)
    assert last < 1e-20 and before[-1] > 1e-6


def test_noise_that_no_column_explains_does_not_change_the_search():
    """The risk is a share of what the columns explain, however much else there is."""
    data = tso.datasets.regression(60, 40, 6, rho=0.9, snr=0.5, seed=0)
    span = torch.linalg.qr(torch.column_stack([torch.ones(60), data.X, data.y]), "complete").Q
    risks = []
    for noise in 1e2, 1e3:
        with mock.patch.object(solver, "begin", wraps=solver.begin) as begin:
            tso.solve(tso.LeastSquares(data.X, data.y + noise * span[:, -1]), 6)
        risks.append(begin.call_args.args[1])
    assert risks[0] > 0.01 and risks[1] == pytest.approx(risks[0], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_warm_start_earns_the_same_search_as_a_cold_one(seed):
    data = tso.datasets.regression(200, 100, 8, rho=0.7, snr=1, seed=seed)
    objective = tso.LeastSquares(data.X, data.y)
    first, risks = tso.solve(objective, 10, tso.Auto(effort=0)), []
    for init in None, 1.01 * first.coef:
        with mock.patch.object(solver, "begin", wraps=solver.begin) as begin:
            tso.solve(objective, 10, init=init)
        risks.append(begin.call_args.args[1])
    assert risks[1] == pytest.approx(risks[0], rel=1e-3)


def test_many_insiders_of_which_none_is_contested_get_no_search():
    data = tso.datasets.regression(1000, 10000, 50, rho=0.5, snr=10, seed=1)
    assert len(losses_by_cycle(tso.LeastSquares(data.X, data.y), 50)) == 1
