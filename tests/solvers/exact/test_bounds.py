"""The bound never exceeds the optimum that enumeration finds, at any iteration."""

import math
from itertools import combinations

import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from tests.solvers.exact.cases import draw
from torchsparse_opt.designs import standardized
from torchsparse_opt.solvers.exact import scope, single, solver
from torchsparse_opt.solvers.exact.perspective import Proximal
from torchsparse_opt.solvers.exact.units import Units
from torchsparse_opt.solvers.solve import prepare


def check(seed, monkeypatch):
    """From a poor start, so that a support which is wrongly discarded is also missed.

    The thresholds are drawn at random: the relaxations beyond them begin at hundreds of columns,
    where no enumeration is possible.
    """
    case, rng = draw(seed), np.random.default_rng([seed, 1])
    monkeypatch.setattr(solver, "MAX_BATCH_NODES", int(rng.choice([8, 128])))
    monkeypatch.setattr(scope, "MAX_CHEAP_GRAM_SIZE", rng.choice([0, 512]))
    monkeypatch.setattr(scope, "MIN_PERSPECTIVE_STRENGTH", rng.choice([0, 0.03, 2]))
    gap, max_open = rng.choice([1e-6, 1e-4, 0.05]), rng.choice([1, 1000])
    monkeypatch.setattr(standardized, "MAX_COPY_ENTRIES", rng.choice([0, 0, 2**21]))
    monkeypatch.setattr(single, "MIN_FLOAT32_SIZE", rng.choice([2, 1024]))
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


def compare_with_refits(objective, k, relaxation_of, rng):
    """Every promise about random nodes, at converged and at wild iterates, against all supports."""
    problem = prepare(objective, k).problem
    units = scope.units_of(problem)
    relaxation = relaxation_of(problem, units)
    masks = torch.zeros(math.comb(units.count, k), units.count, dtype=torch.bool)
    masks.scatter_(1, torch.tensor(list(combinations(range(units.count), k))), True)
    supports = torch.zeros(len(masks), objective.size, dtype=torch.bool)
    supports[:, units.indices] = units.padded(masks, True)
    losses = [problem.refit(support, objective.zeros()).value for support in supports]
    losses = torch.tensor(losses, dtype=torch.float64)
    choices = torch.zeros(24, units.count, dtype=torch.int8)
    for row in choices:
        order, inside = torch.from_numpy(rng.permutation(units.count)), rng.integers(k)
        row[order[:inside]], row[order[k + 1 :][: rng.integers(3)]] = 1, -1
    agree = ((choices[:, None] == 0) | ((choices[:, None] == 1) == masks)).all(2)
    losses = losses.where(agree, math.inf)[..., None] + 1e-12 * losses.abs().max()
    warm = relaxation.start(problem.start.x[units.indices]).repeat(len(choices), 1)
    for spread in (0, 0, 0.02, 0.3, 0):
        warm[:, : len(units.indices)] += spread * torch.from_numpy(
            rng.normal(size=(len(warm), len(units.indices)))
        )
        lower, if_in, if_out = relaxation._dual(choices, warm)
        assert (lower <= losses.amin((1, 2))).all()
        assert (if_in <= losses.where(masks, math.inf).amin(1))[choices == 0].all()
        assert (if_out <= losses.where(~masks, math.inf).amin(1))[choices == 0].all()
        warm = relaxation.iterate(choices, warm)[0]
    return relaxation


@pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(n, marks=pytest.mark.optional) for n in range(20, 300))]
)
def test_the_rank_one_bound_is_valid(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([30, 300]))
    X = rng.standard_t(rng.choice([3, 30]), (n, 7)) + rng.choice([0, 2]) * rng.normal(size=(n, 1))
    if seed % 5 == 4:
        X[:, 6] = X[:, 5] + rng.choice([0, 1e-5]) * rng.normal(size=n)
    eta = np.tanh(X @ rng.normal(size=7) / 4) * rng.choice([0.3, 2])
    kind, y = [
        (tso.Logistic, eta + rng.logistic(size=n) > 0),
        (tso.Poisson, rng.poisson(np.exp(eta))),
        (tso.Gamma, rng.gamma(2, np.exp(eta))),
        (tso.Tweedie, rng.gamma(rng.poisson(np.exp(eta)))),
    ][seed % 4]
    options = {"weights": rng.integers(0, 3, n) if seed % 3 else None, "intercept": seed % 7 > 0}
    objective = kind(X * 10 ** rng.uniform(-1, 1, 7), y, l2=10 ** rng.uniform(-4, -1), **options)
    relaxation = compare_with_refits(
        objective, int(rng.integers(1, 4)), lambda p, units: scope.relax(p.start, units), rng
    )
    assert relaxation.rank_one is not None


def test_the_rank_one_bound_shortens_the_search():
    data = tso.datasets.logistic(300, 30, 3, rho=0.3)
    objective, exact = tso.Logistic(data.X, data.y, l2=3e-3), tso.Exact(heuristic=tso.OMP())
    strong = tso.solve(objective, 4, exact)
    weak = tso.solve(objective, tso.Groups(4, block=1), exact)  # groups have no such bound
    assert strong.loss == pytest.approx(weak.loss, rel=1e-4)
    assert 2 * strong.n_evaluations < weak.n_evaluations


@pytest.mark.parametrize("seed", range(12))
def test_the_single_precision_bound_is_valid(seed, monkeypatch):
    monkeypatch.setattr(standardized, "MAX_COPY_ENTRIES", 0)
    monkeypatch.setattr(single, "MIN_FLOAT32_SIZE", 2)
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(50, 9)) + rng.normal(size=(50, 1))
    y = X @ rng.normal(size=9) + rng.normal(size=50) + 100
    X = ((X + 50 * (seed % 3 == 1)) * 10 ** rng.uniform(-2, 2, 9)).astype("fd"[seed % 2])
    options = {"intercept": seed % 3 > 0, "standardize": seed % 4 > 0, "l2": 0.01 * (seed > 5)}
    objective = tso.LeastSquares(X, y, weights=rng.integers(0, 4, 50), **options)
    relaxation = compare_with_refits(
        objective, 3, lambda p, units: scope.relax(p.start, units, first=True), rng
    )
    assert isinstance(relaxation, single.Float32Perspective)
    unit = relaxation.loss.spread.sqrt()
    rest = (relaxation.origin.hessian() - relaxation.ridge.diag()) / unit / unit[:, None]
    assert torch.linalg.eigvalsh(rest)[0] > 0


def test_a_wrong_gram_matrix_spares_nothing():
    data = tso.datasets.regression(60, 8, 3, rho=0.9)
    objective = tso.LeastSquares(data.X, data.y)
    origin = objective.at(objective.zeros())
    assert single._spare_share(origin, origin.hessian().float(), 1) > 0
    assert single._spare_share(origin, origin.hessian().float() + 0.1 * torch.eye(9), 1) is None
