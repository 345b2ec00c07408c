"""Choices of k that would be wrong without a word: weights, dispersion, units and edges."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchsparse_opt as tso
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt.selection.chance import LEVEL, beats_chance
from torchsparse_opt.selection.observations import observations
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng, rng.normal(size=(n, p))


@pytest.mark.parametrize("class_weight", ["balanced", {True: 10}, {False: 0.1}])
@pytest.mark.parametrize("repeats", [None, 2])
def test_class_weights_select_no_noise(class_weight, repeats):
    rng, X = draw(2000, 20)
    weights = None if repeats is None else np.arange(2000) % repeats + 1
    model = SparseClassifier(class_weight=class_weight, sizes=range(4), solver=QUICK)
    assert model.fit(X, rng.random(2000) < 0.02, weights).k_ == 0
    assert model.fit(X, X[:, 7] * 2 + rng.logistic(size=2000) > 5, weights).k_ == 1


def test_the_n_of_class_weights_makes_a_useless_features_deviance_chi_squared():
    rng, X = draw(3000, 400)
    y = rng.random(3000) < 0.05
    objective = tso.Logistic(X, y, weights=np.where(y, 6.5, 1))
    point = objective.at(objective.zeros())
    statistics = observations(objective).n * (point.gradient.square() / point.diagonal)[:400]
    assert float(statistics.mean()) == pytest.approx(1, abs=0.15)


def test_survey_weights_and_repeats_are_told_apart_or_warned_of():
    rng, X = draw(200, 30)
    y, weights = X[:, :3] @ [1.0, 2.0, 3.0] + rng.normal(size=200), rng.integers(500, 3000, 200)
    model = SparseRegressor(sizes=range(7), solver=QUICK)
    with pytest.warns(tso.ConvergenceWarning, match="read as sampling weights .* k=3; .* k=6"):
        assert model.fit(X, y, weights).k_ == 3
    with pytest.warns(tso.ConvergenceWarning, match="read as counts .* k=6; .* k=3"):
        assert model.fit(X, y, np.r_[1, weights[1:]]).k_ == 6
    assert model.set_params(n=200).fit(X, y, weights).k_ == 3
    assert model.set_params(n=weights.sum()).fit(X, y, weights).k_ == 6


@pytest.mark.parametrize("most", [2, 3, 5, 9])
@pytest.mark.parametrize("seed", range(3))
def test_small_whole_weights_warn_just_when_their_two_readings_disagree(most, seed, recwarn):
    rng, X = draw(200, 30, seed)
    y, weights = X[:, :3] @ [1.0, 2.0, 3.0] + rng.normal(size=200), rng.integers(1, most + 1, 200)
    objective = tso.LeastSquares(X, y, weights=weights)
    counted, sampled = (
        quick_path(objective, range(16), n=n).k
        for n in (weights.sum(), weights.sum() ** 2 / (weights**2).sum())
    )
    recwarn.clear()
    assert quick_path(objective, range(16)).k == counted
    said = [str(caught.message) for caught in recwarn if "whole numbers" in str(caught.message)]
    assert len(said) == (counted != sampled)
    assert all(f"gives k={counted};" in text and f"give k={sampled}:" in text for text in said)


@pytest.mark.parametrize("p", [30, 600])
@pytest.mark.parametrize("kind", ["counts", "rates", "trials", "proportions"])
def test_overdispersion_is_estimated(kind, p):
    rng, X = draw(400, p)
    eta = X[:, 0] / 2 + X[:, 1] / 2
    counts = rng.negative_binomial(2, 2 / (2 + np.exp(4 + eta)))
    shares = rng.binomial(80, rng.beta(5 * np.exp(eta), 5)) / 80
    objective = {
        "counts": lambda: tso.Poisson(X, counts),
        "rates": lambda: tso.Poisson(X, counts / 1e4),
        "trials": lambda: tso.Logistic(X, shares, weights=np.full(400, 80)),
        "proportions": lambda: tso.Logistic(X, shares),
    }[kind]()
    assert quick_path(objective, range(10)).best.support.tolist() == [0, 1]


def test_the_dispersion_of_counts_follows_its_formula():
    rng, X = draw(300, 4)
    y = 5 * rng.poisson(np.exp(X[:, 0]))
    path = quick_path(objective := tso.Poisson(X, y), range(3), criterion="bic")
    mean = path[1].predict(X).numpy()
    Q = np.linalg.qr(np.c_[np.ones(300), X[:, 0]] * np.sqrt(mean)[:, None])[0]
    phi = (((y - mean) / (1 - (Q**2).sum(1))) ** 2).sum() / mean.sum()
    expected = 600 * (path.losses - objective.floor) / phi + torch.arange(3) * np.log(300)
    torch.testing.assert_close(path.scores, expected)


def test_the_default_ridge_ignores_units_and_a_given_one_does_not():
    rng, X = draw(300, 6)
    y, units = X[:, :3] @ [1.0, 2.0, 3.0] + rng.logistic(size=300) > 0, np.logspace(3, -9, 6)
    plain, scaled = (SparseClassifier(solver=QUICK).fit(A, y) for A in (X, X * units))
    np.testing.assert_allclose(scaled.coef_ * units, plain.coef_, rtol=1e-6)
    torch.testing.assert_close(scaled.path_.scores, plain.path_.scores)
    given = SparseClassifier(3, l2=1e-4, solver=QUICK).fit(X * units, y)
    assert given.loss_ == pytest.approx(tso.solve(tso.Logistic(X * units, y, l2=1e-4), 3).loss)


@pytest.mark.parametrize("options", [{}, {"cv": 3}])
def test_a_choice_at_the_edge_of_the_default_sizes_goes_on(options):
    rng, X = draw(100, 60)  # n/log n is 21
    y = X[:, :28] @ np.geomspace(300, 1, 28) + rng.normal(size=100) / 10
    assert set(range(28)) <= set(
        quick_path(tso.LeastSquares(X, y), **options).best.support.tolist()
    )


def test_a_choice_that_cannot_go_on_warns():
    _, X = draw(20, 40)
    with pytest.warns(tso.ConvergenceWarning, match="k=10 is the largest size"):
        quick_path(tso.LeastSquares(X, X @ 0.1 ** (np.arange(40) / 2)))


@pytest.mark.parametrize("seed", range(3))
def test_many_equal_features_beyond_the_default_sizes_are_found(seed):
    rng, X = draw(300, 160, seed)  # n/log n is 52
    objective = tso.LeastSquares(X, X[:, :80].sum(1) + rng.normal(size=300) / 2)
    assert quick_path(objective, range(0, 53, 4)).k < 52
    assert set(range(80)) <= set(quick_path(objective).best.support.tolist())


def test_a_signal_that_no_size_pays_for_warns():
    rng, X = draw(300, 160)
    with pytest.warns(tso.ConvergenceWarning, match="fits far better than chance"):
        SparseRegressor(solver=QUICK).fit(X, X[:, :80].sum(1) + 3 * rng.normal(size=300))


@pytest.mark.parametrize("k", [0, 4])
@pytest.mark.parametrize("p", [60, 1000])
def test_noise_and_sparse_signals_get_no_further_sizes(p, k):
    rng, X = draw(100, p)
    assert quick_path(tso.LeastSquares(X, X[:, :k].sum(1) + rng.normal(size=100))).sizes[-1] == 21


@pytest.mark.parametrize(("rows", "added", "p"), [(299, 52, 160), (99, 21, 1000), (40, 8, 8)])
def test_the_bound_on_chance_is_safe_and_nearly_that_of_the_beta_law(rows, added, p):
    def needed(level):
        left = stats.beta.ppf(level / math.comb(p, added), (rows - added) / 2, added / 2)
        return -math.log(left)

    assert not beats_chance(needed(LEVEL), rows, added, added, p)
    assert beats_chance(needed(LEVEL / 100), rows, added, added, p)


def test_small_whole_weights_are_counts_unless_n_is_given():
    rng, X = draw(200, 100)
    y, w = X[:, :3] @ [1.0, 2.0, 3.0] + rng.normal(size=200), rng.integers(1, 6, 200)
    model = SparseRegressor(sizes=range(9), solver=QUICK)
    repeated = model.fit(X.repeat(w, 0), y.repeat(w)).k_
    with pytest.warns(tso.ConvergenceWarning, match="read as counts .* they give k=3"):
        assert model.fit(X, y, w).k_ == repeated > 3
    assert model.set_params(n=w.sum() ** 2 / (w**2).sum()).fit(X, y, w).k_ == 3
