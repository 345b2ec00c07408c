"""The batched scores and refits, against fits made one at a time in numpy."""

from functools import partial
from itertools import combinations

import pytest
import scipy.sparse
import torch

import torchsparse_opt as tso
from tests.enumeration import least_squares_loss
from torchsparse_opt.solvers.auto import moves
from torchsparse_opt.solvers.auto.local import LocalModel
from torchsparse_opt.solvers.auto.tableau import Tableau

DATA = tso.datasets.regression(60, 12, 4, rho=0.9, snr=2, seed=0)
X, y = DATA.X, DATA.y
loss = partial(least_squares_loss, X, y)
CLASSES = (y > -1).long() + (y > 1)


def on(objective, constraint, support):
    problem = tso.Problem(objective, constraint)
    mask = problem.free.index_fill(0, torch.tensor(support), True)
    local = LocalModel(problem, problem.refit(mask, problem.start.x))
    return local, local.model(local.on(~problem.free))


@pytest.mark.parametrize("labels", [None, [0, 0, 1, 1, 2, 2]], ids=["entries", "groups"])
def test_an_insider_at_a_bound_costs_what_the_loss_would_rise_without_it(labels):
    b, box = torch.tensor([5.0, -3.0, 0.5, -9.0, 0.0, 0.0]).double(), {"lower": -2, "upper": 1}
    constraint = tso.Groups(2, labels=labels, **box) if labels else tso.TopK(4, **box)
    _, current = on(tso.Quadratic(torch.eye(6).double(), b), constraint, [0, 1, 2, 3])
    x = b.clamp(-2, 1)[:4]
    rises = (b[:4] * x - x * x / 2).view(current.units.shape[1], -1).sum(1).tolist()
    assert current.costs[0].tolist() == pytest.approx(rises)
    assert current.sequential_costs(current.units)[0].tolist() == pytest.approx(rises)


def test_scores_are_the_true_changes_of_the_loss():
    support = [1, 5, 8]
    _, current = on(tso.LeastSquares(X, y), tso.TopK(3), support)
    outside = [j for j in range(12) if j not in support]
    gains = [loss(support) - loss([*support, j]) for j in outside]
    assert current.gains[0, outside].tolist() == pytest.approx(gains)
    for place, i in enumerate(support):
        rest = [j for j in support if j != i]
        assert float(current.costs[0, place]) == pytest.approx(loss(rest) - loss(support))
        swaps = [2 * (loss(support) - loss([*rest, j])) for j in outside]
        assert current.swaps[0, place, outside].tolist() == pytest.approx(swaps)


def test_trimming_removes_what_refits_would():
    support = list(range(12))
    _, current = on(tso.LeastSquares(X, y), tso.TopK(1), support)
    for size in range(11, 0, -1):
        support = min(map(list, combinations(support, size)), key=loss)
        current = moves.trim(current, 1)
        assert sorted(current.units[0].tolist()) == support


def test_two_that_stand_in_for_each_other_are_not_removed_together():
    noise = torch.randn(60, 4, generator=torch.Generator().manual_seed(0), dtype=X.dtype)
    A = torch.stack([noise[:, 0], noise[:, 0] + 1e-3 * noise[:, 1], noise[:, 2], noise[:, 3]], 1)
    objective = tso.LeastSquares(A, A @ A.new_tensor([1.0, 1.0, 0.1, 3.0]))
    _, current = on(objective, tso.TopK(2), [0, 1, 2, 3])
    assert sorted(moves.trim(current).units[0].tolist()) in ([0, 3], [1, 3])


def test_uneven_groups_cost_what_their_removal_does():
    labels = [0, 1, 1, 2, 2, 2, 3, 0, 3, 4, 4, 4]
    _, current = on(tso.LeastSquares(X, y), tso.Groups(3, labels=labels), [0, 7, 3, 4, 5, 6, 8])
    without = [[3, 4, 5, 6, 8], [0, 7, 6, 8], [0, 7, 3, 4, 5]]
    expected = [loss(rest) - loss([0, 7, 3, 4, 5, 6, 8]) for rest in without]
    assert current.costs[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("on_columns", [False, True])
@pytest.mark.parametrize("options", [{}, {"l2": 0.1, "weights": torch.arange(60) % 3}])
def test_a_tableau_follows_its_moves(on_columns, options):
    local, current = on(tso.LeastSquares(X, y, **options), tso.TopK(3), [1, 5, 8])
    tableau = Tableau(local.on_loss(current) if on_columns else current)
    tableau, generator = tableau.take(torch.zeros(4).long()), torch.Generator().manual_seed(0)
    for _ in range(10):
        chance = torch.rand(4, 13, generator=generator)
        tableau.add((tableau.gains * chance).argmax(1, keepdim=True))
        tableau.remove(torch.randint(4, (4, 1), generator=generator))
    refitted = current.copies(4).moved(tableau.units.sort().values[:, :3])
    torch.testing.assert_close(tableau.losses, refitted.losses)
    torch.testing.assert_close(tableau.gains, refitted.gains)


@pytest.mark.parametrize("steps", [1, 2, 3, None])
def test_settling_makes_the_best_swap_each_time(steps):
    support = [0, 2, 4, 7, 11]
    _, current = on(tso.LeastSquares(X, y), tso.TopK(5), support)
    for _ in range(steps or 12):
        swapped = [sorted({*support} ^ {i, j}) for i in support for j in {*range(12)} - {*support}]
        support = min([support, *swapped], key=loss)
    found = moves.settle(current, steps)
    assert sorted(found.units[0].tolist()) == support
    assert found.loss == pytest.approx(loss(support))


@pytest.mark.parametrize(
    "objective",
    [
        tso.Logistic(X, y > 0, l2=0.01, weights=torch.arange(60) % 3),
        tso.Multinomial(X, CLASSES, l2=0.01),
        tso.Poisson(scipy.sparse.csr_array(X.numpy()), y.abs().round(), offset=X[:, 0] / 9),
        tso.Cox(X, (-y / 3).exp().round(decimals=1), X[:, 0] < 1, ties="efron"),
        tso.Ordinal(X, CLASSES, l2=0.01),
        tso.Quadratic(X.T @ X, X.T @ y),
        tso.Function(lambda w: (X @ w - y).cosh().log().mean(), X[0]),
    ],
    ids=lambda objective: type(objective).__name__,
)
def test_a_refit_is_a_point_of_the_whole_objective(objective):
    point = on(objective, tso.TopK(3), [1, 5, 8])[0].point
    anew = objective.at(point.x)
    assert point.objective is objective
    assert point.value == pytest.approx(anew.value, rel=1e-12)
    torch.testing.assert_close(point.gradient, anew.gradient)
    torch.testing.assert_close(point.hessian(), anew.hessian())


@pytest.mark.parametrize("limits", [{}, {"lower": -0.2, "upper": 0.3}])
@pytest.mark.parametrize(
    "objective",
    [
        tso.Logistic(X, y > 0, l2=0.01, weights=torch.arange(60) % 3),
        tso.Logistic(X, torch.stack([y > 0, y > 1], 1), l2=0.01),
        tso.Multinomial(X, CLASSES, l2=0.01),
        tso.Poisson(X, y.abs().round(), offset=X[:, 0] / 9),
        tso.Cox(X, (-y / 3).exp().round(decimals=1), X[:, 0] < 1, ties="efron"),
        tso.Ordinal(X, CLASSES, l2=0.01),
        tso.Huber(X, y, delta=0.3),
    ],
    ids=repr,
)
def test_a_batch_refits_as_single_fits_do(objective, limits):
    local, model = on(objective, tso.TopK(3, **limits), [1, 5, 8])
    units = torch.tensor([[0, 3, 5], [1, 4, 9], [7, 8, 11]])
    supports = local.on_loss(model).copies(3).moved(units).moved(units)
    masks = (local.problem.free.index_fill(0, support, True) for support in units)
    expected = [local.problem.refit(mask, local.problem.start.x).value for mask in masks]
    assert supports.losses.tolist() == pytest.approx(expected, rel=1e-4)


def test_duplicated_columns_do_not_leave_together():
    doubled = tso.LeastSquares(torch.cat([X, X], 1), 9 * X[:, 0] + y)
    _, current = on(doubled, tso.TopK(2), [0, 12, 3, 6, 9, 11])
    assert len({0, 12} & set(moves.shrink(current).units[0].tolist())) == 1


@pytest.mark.parametrize("features", [[2], [0, 1, 3, 4, 5, 7, 8, 9, 11]])
def test_a_batch_of_many_outputs_has_the_objectives_own_hessian(features):
    support = [12 * output + feature for output in range(3) for feature in features]
    objective = tso.Multinomial(X, CLASSES, l2=0.01)
    local, model = on(objective, tso.Groups(len(features), dim=1), support)
    current = local.on_loss(model)
    H = local.point.hessian(current.space.indices, current.space.indices)
    torch.testing.assert_close(current.expansion.rows[0, :, :-1], H[current.fits.inside[0]])
