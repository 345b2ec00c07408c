"""Choices of k where a plain criterion goes wrong: weights, dispersion, units and few rows."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt.selection.chance import FALSE_POSITIVE_RATE, beats_chance
from torchsparse_opt.selection.observations import observations
from torchsparse_opt.selection.residuals import residual_p_value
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


def test_a_named_criterion_says_how_it_read_whole_weights():
    rng, X = draw(200, 30)
    y, weights = X[:, :3] @ [1.0, 2.0, 3.0] + rng.normal(size=200), rng.integers(500, 3000, 200)
    model = SparseRegressor(sizes=range(7), criterion="ebic", l2=0, solver=QUICK)
    with pytest.warns(tso.ConvergenceWarning, match="read as sampling weights .* k=3; .* k=6"):
        assert model.fit(X, y, weights).k_ == 3
    with pytest.warns(tso.ConvergenceWarning, match="read as counts .* k=6; .* k=3"):
        assert model.fit(X, y, np.r_[1, weights[1:]]).k_ == 6
    assert model.set_params(n=200).fit(X, y, weights).k_ == 3
    assert model.set_params(n=weights.sum()).fit(X, y, weights).k_ == 6


@pytest.mark.parametrize("most", [2, 5, 40])
@pytest.mark.parametrize("seed", range(2))
def test_folds_decide_where_two_readings_of_whole_weights_disagree(most, seed):
    rng, X = draw(200, 30, seed)
    y, weights = X[:, :3] @ [1.0, 2.0, 3.0] + rng.normal(size=200), rng.integers(1, most + 1, 200)
    objective = tso.LeastSquares(X, y, weights=weights)
    counted, sampled = (
        quick_path(objective, range(16), n=n, criterion="ebic").k
        for n in (weights.sum(), weights.sum() ** 2 / (weights**2).sum())
    )
    path = quick_path(objective, range(16))
    expected = ("ebic", counted)
    if counted != sampled:
        losses = quick_path(objective, range(16), cv=5).fold_scores.numpy()
        np.testing.assert_allclose(path.fold_scores, losses)
        expected = ("cv", 3)
    assert (path.criterion, path.k) == expected


def test_a_contingency_table_chooses_as_its_rows_do():
    rng, X = draw(3000, 4)
    rows = np.c_[X > 0, (X[:, :2] > 0) @ [1.0, -0.6] + rng.logistic(size=3000) > 0].astype(float)
    table, counts = np.unique(rows, axis=0, return_counts=True)
    path = quick_path(tso.Logistic(table[:, :4], table[:, 4], weights=counts))
    torch.testing.assert_close(
        path.scores, quick_path(tso.Logistic(rows[:, :4], rows[:, 4])).scores
    )
    assert path.best.support.tolist() == [0, 1]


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


def test_folds_decide_where_the_criterion_can_judge_no_larger_size():
    _, X = draw(20, 40)
    objective = tso.LeastSquares(X, X @ 0.1 ** (np.arange(40) / 2))
    assert quick_path(objective, criterion="ebic").k == 10
    assert quick_path(objective).criterion == "cv"


@pytest.mark.parametrize("seed", range(3))
def test_many_equal_features_beyond_the_default_sizes_are_found(seed):
    rng, X = draw(180, 96, seed)  # n/log n is 34
    objective = tso.LeastSquares(X, X[:, :48].sum(1) + rng.normal(size=180) / 2)
    assert quick_path(objective, range(0, 35, 2), criterion="ebic").k < 34
    assert set(range(48)) <= set(quick_path(objective).best.support.tolist())


@pytest.mark.parametrize(("n", "p", "noise"), [(200, 80, 2.5), (250, 60, 4)])
def test_folds_decide_where_no_size_pays_for_a_spread_signal(n, p, noise):
    rng, X = draw(n + 2000, p)
    y = X[:, : p // 2].sum(1) + noise * rng.normal(size=len(X))
    objective = tso.LeastSquares(X[:n], y[:n])
    default, named = quick_path(objective), quick_path(objective, criterion="ebic")
    errors = [np.mean((path.best.predict(X[n:]).numpy() - y[n:]) ** 2) for path in (default, named)]
    assert default.criterion == "cv" and errors[0] < 0.8 * errors[1]
    assert default.scores.isfinite().all()


@pytest.mark.parametrize("ridge", [{"l2": 0.05}, {}])
def test_few_rows_of_several_classes_beat_guessing(ridge):
    rng, X = draw(1040, 12)
    labels = np.arange(1040) % 5
    X[:, :8] += rng.normal(size=(5, 8))[labels]
    objective = tso.Multinomial(X[:40], labels[:40], **ridge)
    path = quick_path(objective, [0, 1, 3, 6], constraint=tso.Groups(1, dim=1))
    chances = path.best.predict(X[40:])[np.arange(1000), labels[40:]]
    assert path.criterion == "cv" and -chances.log().mean() < 0.75 * math.log(5)


def test_folds_that_take_over_keep_the_least_size_that_is_nearly_the_best():
    rng, X = draw(300, 40)
    y = X @ np.geomspace(1, 0.02, 40) + 2 * rng.normal(size=300)
    path = quick_path(tso.LeastSquares(X, y, l2=0.3), range(0, 41, 2))
    least = path.scores.min()
    close = path.scores <= least + min(least, path.scores[0] - least) / 100
    assert path.criterion == "cv" and path.k == 2 * int(close.nonzero()[0])


def test_a_few_rows_of_noise_get_no_large_model():
    draws = [draw(15, 101, seed)[1] for seed in range(8)]
    objectives = [tso.LeastSquares(table[:, 1:], table[:, 0]) for table in draws]
    assert max(quick_path(objective, criterion="ebic").k for objective in objectives) > 3
    assert max(quick_path(objective).k for objective in objectives) <= 2


def test_a_class_of_one_row_leaves_the_choice_to_the_criterion():
    _, X = draw(12, 3)
    assert quick_path(tso.Logistic(X, np.arange(12) == 0, l2=0.1)).criterion == "ebic"


@pytest.mark.parametrize("k", [0, 4])
@pytest.mark.parametrize("p", [60, 1000])
def test_noise_and_sparse_signals_keep_the_criterion_and_stop_soon(p, k):
    rng, X = draw(100, p)
    objective = tso.LeastSquares(X, X[:, :k].sum(1) + rng.normal(size=100))
    path, whole = quick_path(objective), quick_path(objective, coarse=False)
    assert path.k == whole.k == k and path.criterion == "ebic"
    assert path.sizes[-1] <= 10 and whole.sizes[-1] == 21


@pytest.mark.parametrize("kind", [tso.LeastSquares, tso.Logistic])
def test_the_test_of_residuals_is_calibrated_for_correlated_columns_and_has_power(kind):
    def p_value(seed, weak):
        rng, X = draw(300, 40, seed)
        y = X[:, 0] + weak * X[:, 1:].sum(1) + rng.logistic(size=300) * (1 + (X[:, 1] > 0))
        objective = kind(X + X[:, :1], y if kind is tso.LeastSquares else y > 0)
        fit = tso.solve(objective, tso.TopK(0, keep=[0]), QUICK)
        return residual_p_value(objective, fit, seed)

    assert stats.kstest([p_value(seed, 0) for seed in range(40)], "uniform").pvalue > 0.01
    assert p_value(0, 0.4) < 1e-4


@pytest.mark.parametrize(
    ("options", "lower"), [({}, None), ({"cv": 2}, 0), ({"l2": [0.01, 1], "cv": 2}, None)]
)
def test_the_units_of_the_outputs_do_not_matter(options, lower):
    rng, X = draw(80, 7)
    Y = np.c_[X[:, 1], X[:, 0] + X[:, 5], np.ones(80)] + rng.normal(size=(80, 3)) * [0.1, 0.1, 0]
    offset, units = rng.normal(size=(80, 3)) * [1, 1, 0], np.array([1e-4, 1e3, 1])
    options, X = options | {"constraint": tso.Groups(1, dim=1, lower=lower)}, torch.tensor(X)
    plain, scaled = (
        quick_path(tso.LeastSquares(X, (Y + offset) * u, offset=offset * u), **options)
        for u in (1, units)
    )
    torch.testing.assert_close(scaled.scores, plain.scores)
    fit, ridge = scaled.best, scaled.l2 or 0
    torch.testing.assert_close(fit.coef / torch.tensor(units)[:, None], plain.best.coef)
    assert {0, 1, 5} <= set((fit.support % 7).tolist())
    squares = (X @ fit.coef.T + fit.intercept - torch.tensor(Y * units)).square().sum(1).mean()
    assert fit.loss == pytest.approx(float(squares + ridge * fit.coef.square().sum()) / 2)


def test_several_outputs_and_their_residuals_follow_the_input(device):
    rng, X = draw(60, 5)
    Y = torch.tensor((X[:, :2] + rng.normal(size=(60, 2)) / 9) * [1, 1000]).float().to(device)
    objective = tso.LeastSquares(torch.tensor(X).float().to(device), Y)
    with device_guard():
        fit = quick_path(objective, range(4)).best
        assert residual_p_value(objective, fit, 0) > 1e-3
    assert fit.coef.dtype == torch.float32 and fit.coef.device.type == device.type
    assert fit.support.tolist() == [0, 6]


def test_bounds_on_several_outputs_stay_in_the_callers_units():
    _, X = draw(50, 4)
    path = quick_path(tso.LeastSquares(X, X[:, :2] * [1, 900]), constraint=tso.TopK(1, upper=5))
    assert path.best.coef.max() == 5


@pytest.mark.parametrize(("rows", "added", "p"), [(299, 52, 160), (99, 21, 1000), (40, 8, 8)])
def test_the_bound_on_chance_is_safe_and_nearly_that_of_the_beta_law(rows, added, p):
    def needed(level):
        left = stats.beta.ppf(level / math.comb(p, added), (rows - added) / 2, added / 2)
        return -math.log(left)

    assert not beats_chance(needed(FALSE_POSITIVE_RATE), rows, added, added, p)
    assert beats_chance(needed(FALSE_POSITIVE_RATE / 100), rows, added, added, p)


def test_whole_weights_are_counts_if_n_says_so():
    rng, X = draw(200, 100)
    y, w = X[:, :3] @ [1.0, 2.0, 3.0] + rng.normal(size=200), rng.integers(1, 6, 200)
    model = SparseRegressor(sizes=range(9), criterion="ebic", l2=0, solver=QUICK)
    repeated = model.fit(X.repeat(w, 0), y.repeat(w)).k_
    assert model.set_params(n=w.sum()).fit(X, y, w).k_ == repeated > 3
    assert model.set_params(n=None, criterion=None).fit(X, y, w).k_ == 3


def test_a_few_rows_of_noise_get_the_empty_model():
    def size(seed):
        X = np.random.default_rng(seed).normal(size=(15, 10))
        return SparseClassifier(solver=QUICK).fit(X, np.arange(15) % 2).k_

    assert [size(seed) for seed in range(6)] == [0] * 6
