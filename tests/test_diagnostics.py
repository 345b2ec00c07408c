import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.diagnostics import coherence, restricted_condition, stationarity

rng = np.random.default_rng(0)
X = (rng.normal(size=(30, 6)) + rng.normal(size=(30, 1))) * [1, 5, 0.1, 1, 1, 2] + 3
y = X[:, 0] - X[:, 4] + rng.normal(size=30)


def extremes(H, supports):
    curvatures = np.concatenate([np.linalg.eigvalsh(H[np.ix_(s, s)]) for s in supports])
    return curvatures.max() / curvatures.min(), curvatures.min(), curvatures.max()


@pytest.mark.parametrize(
    ("constraint", "supports"),
    [
        (2, list(itertools.combinations(range(6), 2))),
        (tso.TopK(1, keep=[2]), [(2, j) for j in (0, 1, 3, 4, 5)]),
        (tso.Groups(1, block=3), [(0, 1, 2), (3, 4, 5)]),
    ],
)
@pytest.mark.parametrize("standardize", [True, False])
def test_condition_reaches_what_enumeration_finds(constraint, supports, standardize):
    H = np.corrcoef(X.T) if standardize else np.cov(X.T, bias=True)
    objective = tso.LeastSquares(X, y, standardize=standardize)
    assert restricted_condition(objective, constraint) == pytest.approx(extremes(H, supports))
    assert (
        restricted_condition(objective, constraint, samples=1).number
        <= extremes(H, supports)[0] + 1e-9
    )


def test_condition_at_a_fit_includes_its_support_and_minimises_the_intercept_out():
    objective = tso.Logistic(X, y > 0, standardize=False)
    fit = tso.solve(objective, 1)
    chance = fit.predict(X).numpy()
    weights, (used,) = chance * (1 - chance), fit.support.tolist()
    H = np.cov(X.T, aweights=weights, bias=True) * weights.mean()
    expected = extremes(H, [(used, j) for j in range(6) if j != used])
    assert restricted_condition(objective, 2, fit) == pytest.approx(expected)


def test_condition_finds_twins_that_random_supports_would_miss():
    wide = np.random.default_rng(1).normal(size=(100, 200))
    assert restricted_condition(tso.LeastSquares(wide, wide[:, 0]), 6).number < 10
    wide[:, 150] = wide[:, 7]
    assert restricted_condition(tso.LeastSquares(wide, wide[:, 0]), 6).number == math.inf


def test_condition_within_a_radius_samples_the_ball():
    objective = tso.Function(lambda x: x.cosh().sum(), torch.zeros(4).double())
    assert restricted_condition(objective, 1, samples=3).number == 1
    found = restricted_condition(objective, tso.TopK(1, radius=2), samples=20)
    assert 0.8 * math.cosh(2) < found.number <= math.cosh(2)


def test_condition_of_a_loss_with_kinks():
    objective = tso.Function(lambda x: x @ x / 2 + x[0].abs(), torch.zeros(3).double())
    assert restricted_condition(objective, 1, step=0.5, samples=20) == pytest.approx((5, 1, 5))


@pytest.mark.parametrize(
    ("constraint", "at", "step", "expected"),
    [
        (1, [3, 0, 0], 1, 0),
        (1, [3, 0, 0], 2, math.hypot(3, 2)),
        (1, [2.5, 0, 0], 1, 0.5),
        (1, [0, -2, 0], 0.5, 0),
        (1, [0, -2, 0], 1, math.hypot(3, 2)),
        (2, [3, 0, 0], 1, 2 + 1),
        (0, [0, 0, 0], 1, 0),
        (9, [0, 0, 0], 1, math.sqrt(14)),
        (tso.TopK(2, lower=0), [3, 0, 1], 1, 0),
        (tso.TopK(1, radius=1), [1, 0, 0], 0.1, 0),
        (tso.Groups(1, labels=list("abb")), [0, -2, 0], 0.5, 1),
    ],
)
def test_stationarity_by_hand(constraint, at, step, expected):
    objective = tso.Quadratic(np.eye(3), [3, -2, 1])
    assert stationarity(objective, constraint, at, step=step) == pytest.approx(expected, abs=1e-9)


def test_the_best_subset_is_stationary_and_a_poor_one_is_not():
    objective = tso.LeastSquares(X, y)
    pairs = itertools.combinations(range(6), 2)
    fits = [tso.solve(objective, tso.TopK(0, keep=pair)) for pair in pairs]
    fits.sort(key=lambda fit: fit.loss)
    assert stationarity(objective, 2, fits[0]) < 1e-12
    assert stationarity(objective, 2, fits[-1]) > 0.01


def test_stationarity_of_a_large_function():
    target = torch.arange(300.0)
    objective = tso.Function(lambda x: 50 * (x - target).square().sum(), target)
    assert stationarity(objective, 2, target * (target > 297)) == 0
    assert stationarity(objective, 2, target * (target < 3)) > 1


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_coherence_matches_numpy(form):
    unit = X / np.linalg.norm(X, axis=0)
    with_zero, with_constant = (np.column_stack([X, np.full(30, c)]) for c in (0, 7))
    assert coherence(form(with_zero)) == pytest.approx(np.triu(unit.T @ unit, 1).max())
    expected = np.abs(np.triu(np.corrcoef(X.T), 1)).max()
    assert coherence(form(with_constant), center=True) == pytest.approx(expected)


@pytest.mark.parametrize("pair", [(3, 9), (3, 1090), (1050, 1090)])
def test_coherence_finds_the_closest_pair_among_many_columns(pair):
    wide = np.random.default_rng(0).normal(size=(60, 1100))
    wide[:, pair[0]] -= 3 * wide[:, pair[1]]
    unit = wide / np.linalg.norm(wide, axis=0)
    assert coherence(wide) == pytest.approx(-unit[:, pair[0]] @ unit[:, pair[1]])


def test_coherence_at_the_extremes():
    assert coherence(np.eye(3)) == coherence(np.zeros((3, 2))) == coherence([[1], [2]]) == 0
    assert coherence([[1, -2e6], [2, -4e6]]) == pytest.approx(1)


def test_tensors_follow_the_input_and_a_seed_repeats():
    objective = tso.Multinomial(torch.tensor(X).float(), np.arange(30) % 3, l2=0.1)
    fit, data, state = tso.solve(objective, 2), torch.tensor(X), torch.get_rng_state()
    with device_guard():
        first, again, other = (
            restricted_condition(objective, 4, fit, samples=1, seed=s) for s in (1, 1, 2)
        )
        assert stationarity(objective, 2, fit) < 1e-4
        assert coherence(data) > 0
    assert first == again != other
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: restricted_condition(X, 2), "must be an objective"),
        (lambda f: restricted_condition(f, 0), "allows no coefficient"),
        (lambda f: restricted_condition(f, 2, samples=0), "samples must be"),
        (lambda f: restricted_condition(f, 2, np.ones(6)), "not a support"),
        (lambda f: stationarity(f, 2, np.ones(5)), "^at must have"),
        (lambda f: stationarity(f, 2, np.ones(6), step=0), "step must be"),
        (lambda f: coherence([[1, math.nan]]), r"X\[0, 1\] is nan"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(tso.LeastSquares(X, y))
