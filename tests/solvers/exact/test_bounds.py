"""The bound never exceeds the optimum that enumeration finds, at any iteration."""

import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from tests.solvers.exact.cases import draw
from torchsparse_opt.solvers.exact import scope, solver
from torchsparse_opt.solvers.exact.perspective import Proximal
from torchsparse_opt.solvers.exact.units import Units
from torchsparse_opt.solvers.solve import prepare


def check(seed, monkeypatch):
    """From a poor start, so that a support which is wrongly discarded is also missed."""
    case, rng = draw(seed), np.random.default_rng([seed, 1])
    monkeypatch.setattr(solver, "BATCH", rng.choice([8, 128]))
    monkeypatch.setattr(scope, "SMALL", rng.choice([0, 512]))
    monkeypatch.setattr(scope, "WEAK", rng.choice([0, 0.03, 2]))
    gap, max_open = rng.choice([1e-6, 1e-4, 0.05]), rng.choice([1, 1000])
    exact = tso.Exact(gap, max_open=max_open, heuristic=None)
    run = prepare(case.objective(), case.constraint(), exact, init=case.init)
    best, empty = case.best(), case.minimum([])
    slack = 1e-13 * (abs(empty) + abs(best))
    if case.defect in ("nearly dependent", "shifted"):
        slack *= 1e4  # the oracle's own rounding
    while run.status is None:
        run.advance()
        assert run.lower_bound <= best + slack
    fit = run.result()
    assert case.constraint().contains(fit.coef)
    if fit.status is tso.Status.IMPRECISE:
        assert case.defect not in ("none", "correlated", "scaled", "constant")
        assert fit.gap > gap
    else:
        assert fit.converged and fit.gap <= gap
        assert fit.loss - best <= gap * (abs(best) + abs(empty))
    return fit


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.optional) for n in range(200, 3000, 200))]
)
def test_against_enumeration(first, monkeypatch):
    fits = [check(seed, monkeypatch) for seed in range(first, first + 200)]
    assert sum(fit.converged for fit in fits) >= 195


def test_the_proximal_shares_fill_the_room():
    generator = torch.Generator().manual_seed(0)
    v = torch.randn(200, 30, generator=generator, dtype=torch.float64) ** 3
    steps = torch.randn(200, 30, generator=generator, dtype=torch.float64).exp()
    choices = torch.tensor([1, 1, -1, -1] + [0] * 26, dtype=torch.int8).expand(200, -1)
    proximal = Proximal(Units(torch.arange(30), 0, None, 30, 7), choices)
    for _ in range(3):
        _, shares = proximal(v, steps)
    assert shares[:, :4].eq(torch.tensor([1, 1, 0, 0])).all()
    torch.testing.assert_close(shares.sum(1), v.new_full((200,), 7))


def test_a_leaf_is_fitted_though_its_parents_coefficients_cancel(monkeypatch):
    assert draw(1406).family == "Poisson" and check(1406, monkeypatch).converged
