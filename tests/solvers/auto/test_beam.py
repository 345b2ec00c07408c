"""The beam, against enumeration and fits made one at a time."""

import math
from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from tests.enumeration import least_squares_loss
from tests.simulated_device import SimulatedDevice
from torchsparse_opt.solvers.auto.local import LocalModel
from torchsparse_opt.solvers.auto.planning import on_columns, on_working_set
from torchsparse_opt.solvers.auto.tableau import Tableau

DATA = tso.datasets.regression(40, 9, 4, rho=0.9, snr=2, seed=1)
X, y = DATA.X, DATA.y
LOGISTIC = tso.Logistic(X, y > 0, l2=0.01)
WIDE = tso.datasets.regression(60, 900, 6, rho=0.5, seed=0)
WIDE_SQUARES = tso.LeastSquares(WIDE.X, WIDE.y)


def at_optimum(objective, constraint):
    problem = tso.Problem(objective, constraint)
    fit = tso.solve(objective, constraint, tso.Auto(effort=0))
    return LocalModel(problem, objective.at(objective.encode(fit.coef, fit.intercept)))


@pytest.mark.parametrize(
    "objective, constraint",
    [
        (LOGISTIC, tso.TopK(3)),
        (LOGISTIC, tso.TopK(3, lower=0)),
        (tso.Poisson(X, y.abs().round()), tso.TopK(3)),
        (tso.Cox(X, (-y / 3).exp(), X[:, 0] < 1), tso.TopK(3)),
        (tso.Multinomial(X, (y > -1).long() + (y > 1), l2=0.01), tso.Groups(3, dim=1)),
    ],
    ids=repr,
)
def test_one_climb_holds_the_best_support(objective, constraint):
    local = at_optimum(objective, constraint)
    problem, found = local.problem, on_columns(local, 1e10).cycled().supports

    def loss(columns):
        mask = torch.zeros(objective.shape, dtype=torch.bool)
        mask[..., list(columns)] = True
        support = torch.cat([mask.flatten(), problem.free[problem.n_coef :]])
        return problem.refit(support, problem.start.x).value

    best = min(map(loss, combinations(range(9), 3)))
    assert float(found.moved(found.units).losses.min()) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    "constraint",
    [
        tso.NM(1, 4),
        tso.PerGroup(2, labels=[0, 1, 1, 1, 1, 2, 2, 2, 2]),
        tso.PerGroup(1, labels=[0, 1, 2] * 3, keep=[4]),
        tso.Groups(2, labels=[0, 0, 0, 1, 1, 1, 2, 2, 3], within=2),
    ],
    ids=repr,
)
def test_a_beam_keeps_to_the_caps_on_groups_and_finds_their_best_support(constraint):
    local = at_optimum(LOGISTIC, constraint)
    problem, beam, least = local.problem, on_columns(local, 1e10), math.inf
    for _ in range(4):
        found = (beam := beam.cycled()).supports
        assert all(problem.allows(x != 0) for x in found.batch.lift(found.fits))
        least = min(least, float(found.moved(found.units).losses.min()))
    masks = (torch.tensor([*used, True]) for used in product([False, True], repeat=9))
    best = min(problem.refit(mask, problem.start.x).value for mask in filter(problem.allows, masks))
    assert least == pytest.approx(best, rel=1e-6)


def test_no_support_is_held_twice():
    wide = tso.datasets.regression(40, 200, 4, rho=0.5, seed=0)
    beam = on_columns(at_optimum(tso.Logistic(wide.X, wide.y > 0, l2=0.01), tso.TopK(4)), 1e10)
    visited = []
    for _ in range(4):
        beam = beam.cycled()
        visited += map(frozenset, beam.supports.units.tolist())
    assert len(set(visited)) == len(visited) == 4 * beam.plan.width


@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("on_model", [False, True])
def test_a_cycle_never_waits_for_the_device(wide, on_model):
    with SimulatedDevice() as device:
        if wide:
            objective = tso.LeastSquares(WIDE.X.cuda(), WIDE.y.cuda())
        else:
            objective = tso.Logistic(X.cuda(), y.cuda() > 0, l2=0.01)
        local = at_optimum(objective, tso.TopK(3))
        beam = on_working_set(local, None, 1e10, None)[0] if on_model else on_columns(local, 1e10)
        with device.counting() as counts:
            beam.cycled().cycled().cycled()
    assert counts.kernels and not counts.syncs


def test_a_beam_on_a_new_working_set_avoids_what_the_old_one_held():
    local = at_optimum(WIDE_SQUARES, tso.TopK(6))

    def supports(beam):
        found = beam.supports
        return {frozenset(x.nonzero()[:, 0].tolist()) for x in found.batch.lift(found.fits)}

    old, first = on_working_set(local, None, 1e9, None)
    old = old.cycled()
    new, second = on_working_set(local, first, 1e9, old.memory)
    assert not torch.equal(first[0], second[0])
    again = replace(new, cycles=0)  # the same depth as before
    forgetful = replace(again, held=again.held[:1])
    repeats = [len(supports(beam.cycled()) & supports(old)) for beam in (again, forgetful)]
    assert 3 * repeats[0] < repeats[1]


def test_least_squares_on_few_rows_is_searched_among_all_columns_without_a_gram_matrix():
    beam = on_columns(at_optimum(WIDE_SQUARES, tso.TopK(6)), 1e9).cycled()
    assert beam.supports.space.null == 900 and Tableau.serves(beam.supports)
    losses = [least_squares_loss(WIDE.X, WIDE.y, units) for units in beam.supports.units.tolist()]
    assert beam.supports.losses.tolist() == pytest.approx(sorted(losses))


def test_less_work_buys_a_narrower_beam_then_one_that_stays_near_and_then_none():
    wide = tso.datasets.regression(100, 500, 30, seed=0)
    local = at_optimum(tso.Logistic(wide.X, wide.y > 0, l2=0.01), tso.TopK(30))
    ample, some, little, none = (on_columns(local, work) for work in (1e11, 4e9, 1e9, 1e8))
    assert ample.plan.climbs and some.plan.climbs and ample.plan.width > some.plan.width
    assert not little.plan.climbs and none is None
    assert little.cycled().supports.units.shape == (little.plan.width, 30)


@pytest.mark.parametrize("seed", range(3))
def test_a_pair_that_helps_only_together_is_found_among_many_columns(seed):
    """Each of the two is a weak predictor, and their difference separates the classes."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(60, 500, generator=generator, dtype=torch.float64)
    signal = X[:, 7].clone()
    X[:, 7] = signal + 1.5 * X[:, 300]
    X[:, 400:420] += 0.8 * signal[:, None]
    fit = tso.solve(tso.Logistic(X, signal > 0, l2=1e-4), 2)
    assert fit.support.tolist() == [7, 300]


def test_a_line_search_finds_the_column_whose_large_counts_hide_its_worth():
    generator = torch.Generator().manual_seed(0)
    labels = torch.arange(200) % 2
    counts = (torch.rand(200, 30, generator=generator) < 0.04).double()
    counts[:, 0] = labels * (torch.arange(200) < 40)
    counts[1, 0] = 25  # one row sets the curvature, and saturates at once
    counts[:, 1] = labels * (torch.arange(200) > 184)
    objective = tso.Logistic(counts, labels, l2=1e-4)
    beam = on_columns(at_optimum(objective, tso.TopK(1)), 1e10)
    assert beam.heavy_tails
    assert not on_columns(at_optimum(LOGISTIC, tso.TopK(1)), 1e10).heavy_tails
    empty = beam.supports.moved(beam.supports.units[:, :0])
    empty = empty.moved(empty.units)
    for heavy_tails, first in [(False, 1), (True, 0)]:
        options, _ = replace(beam, heavy_tails=heavy_tails)._additions(empty, 2)
        assert options[0, 0] == first
    assert tso.solve(objective, 1).support.tolist() == [0]


@pytest.mark.parametrize("seed", range(8))
def test_cox_on_heavy_tailed_counts_is_no_worse_than_omp(seed):
    rng = np.random.default_rng(seed)
    counts = np.floor(rng.pareto(1.1, (200, 60))) * (rng.random((200, 60)) < 0.4)
    signal = (counts[:, :5] / counts[:, :5].std(0) @ rng.normal(size=5)).clip(-4, 4)
    objective = tso.Cox(counts, rng.exponential(np.exp(signal / 2)), rng.random(200) < 0.7, l2=1e-3)
    assert tso.solve(objective, 3).loss <= tso.solve(objective, 3, "omp").loss + 1e-9


def test_groups_narrower_than_the_widest_are_offered_too():
    labels = [0, 1, 2, 3, 4, 5, 6, 6, 6]
    beam = on_columns(at_optimum(LOGISTIC, tso.Groups(2, labels=labels)), 1e10)
    supports = beam.supports.moved(beam.supports.units[:, :0])
    assert (supports.gains_by(*supports.batch.slopes(supports.fits))[0, :7] > 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_first_cycle_makes_swaps_that_pay_only_together(seed):
    """Columns 0 and 1 each follow y. The difference of 2 and 3 is y, and neither helps alone."""
    generator = torch.Generator().manual_seed(seed)
    X = torch.randn(200, 8, generator=generator, dtype=torch.float64)
    y = X[:, 2] - X[:, 3]
    X[:, :2] += y[:, None]
    X[:, 2:4] += 2 * torch.randn(200, 1, generator=generator, dtype=torch.float64)
    pairs = [[inside, outside] for inside in range(2) for outside in range(2, 8)]
    assert min(least_squares_loss(X, y, pair) for pair in pairs) > least_squares_loss(X, y, [0, 1])
    problem = tso.Problem(tso.LeastSquares(X, y), tso.TopK(2))
    stuck = problem.refit(problem.free | (torch.arange(len(problem.free)) < 2), problem.start.x)
    beam, _ = on_working_set(LocalModel(problem, stuck), None, 1e9, None)
    found = beam.cycled().supports
    assert found.batch.lift(found.fits)[0, :8].nonzero()[:, 0].tolist() == [2, 3]


@pytest.mark.parametrize("seed", range(6))
def test_two_columns_that_help_only_together_are_found(seed):
    generator = torch.Generator().manual_seed(seed)
    Z = torch.randn(400, 300, generator=generator, dtype=torch.float64)
    noise = torch.randn(400, generator=generator, dtype=torch.float64)
    target = Z[:, 2:10].sum(1) + 0.3 * Z[:, 1] + noise
    Z[:, 1] = Z[:, 0] + 0.17 * Z[:, 1]
    planted = least_squares_loss(Z, target, list(range(10)))
    assert tso.solve(tso.LeastSquares(Z, target), 10).loss <= planted + 1e-9
