"""The ridge that is chosen from the data."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch
from sklearn.metrics import log_loss

import torchsparse_opt as tso
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor
from torchsparse_opt.solvers.shrinkage import with_chosen_ridge

QUICK = tso.Auto(effort=0)
RNG = np.random.default_rng(3)
X = RNG.normal(size=(1060, 40))
SIGNAL = 3 * X[:, :2].sum(1)
LATENT = SIGNAL + RNG.logistic(size=len(X))
TRAIN, TEST = slice(60), slice(60, None)
GRADES = np.digitize(LATENT, [-2, 2])


def chosen(objective, k):
    return with_chosen_ridge(objective, [tso.TopK(k)]).l2


@pytest.mark.parametrize(
    ("model", "y", "k"),
    [(tso.Logistic, LATENT > 0, 10), (tso.Multinomial, GRADES, 16), (tso.Ordinal, GRADES, 20)],
)
def test_separable_classes_get_probabilities_that_beat_guessing(model, y, k):
    with pytest.warns(tso.ConvergenceWarning, match="separable"):
        plain = tso.solve(model(X[TRAIN], y[TRAIN], l2=0), k, QUICK)
    fit = tso.solve(model(X[TRAIN], y[TRAIN]), k, QUICK)
    guess = scipy.stats.entropy(np.bincount(y))
    assert plain.l2 == 0 and fit.converged and f"l2={fit.l2!r}" in fit.summary()
    assert log_loss(y[TEST], fit.predict(X[TEST]).numpy()) < 0.8 * guess
    again = tso.solve(model(X[TRAIN], y[TRAIN], l2=fit.l2), k, QUICK)
    torch.testing.assert_close(again.coef, fit.coef)


def test_ordered_events_and_empty_cells_get_moderate_coefficients():
    rows, flag = X[TRAIN, :3], np.arange(60) % 5 == 0
    counts = np.random.default_rng(0).poisson(2, 60) * ~flag
    cox = tso.Cox(rows, -rows[:, 0].argsort().argsort(), np.ones(60), l2=None)
    for objective, feature in [(cox, 0), (tso.Poisson(np.c_[rows, flag], counts), 3)]:
        fit = tso.solve(objective, 1, QUICK)
        assert fit.support.tolist() == [feature] and fit.l2 > 0 and fit.coef.isfinite().all()
    assert -8 < fit.coef[3] < -1


def test_a_loss_with_a_minimum_gets_no_ridge():
    fit, plain = (tso.solve(tso.Logistic(X, LATENT > 0, l2=l2), 2, QUICK) for l2 in (None, 0))
    assert fit.l2 == 0 and torch.equal(fit.coef, plain.coef)


def test_the_limit_on_evaluations_covers_both_runs():
    with pytest.warns(tso.ConvergenceWarning, match="separable"):
        first = tso.solve(tso.Logistic(X, SIGNAL > 0, l2=0), 2, "omp").n_evaluations
    with pytest.warns(tso.ConvergenceWarning, match="max_evaluations"):
        fit = tso.solve(tso.Logistic(X, SIGNAL > 0), 2, "omp", max_evaluations=first + 3)
    assert fit.n_evaluations <= first + 3


def test_the_ridge_grows_with_the_noise_that_is_selected():
    objective = tso.Logistic(np.c_[X[:150], RNG.normal(size=(150, 400))], LATENT[:150] > 0)
    assert chosen(objective, 30) >= 8 * chosen(objective, 2)


def test_units_order_storage_and_device_do_not_matter(device):
    rows, y = (X[:90] > 1) * X[:90], LATENT[:90] > 0
    units, order = np.logspace(-6, 6, 40), RNG.permutation(90)
    expected = with_chosen_ridge(tso.Logistic(rows, y), [tso.TopK(8)])
    for other, labels in [
        (torch.tensor(rows * units + units, device=device), y),
        (scipy.sparse.csr_array(rows[order]), y[order]),
        (tso.Streamed(rows), y),
    ]:
        found = with_chosen_ridge(tso.Logistic(other, labels), [tso.TopK(8)])
        torch.testing.assert_close(found.ridge.cpu(), expected.ridge)


def test_a_standardized_ridge_goes_by_the_fourth_moment_for_classes_only():
    rows, l2 = np.exp(X[:, :5]), tso.StandardizedRidge(0.1)
    heavy = (scipy.stats.moment(rows, 4) / 3) ** 0.25
    for model, unit in [(tso.Logistic, heavy), (tso.LeastSquares, rows.std(0))]:
        fit = tso.solve(model(rows, LATENT > 0, l2=l2), 5, QUICK)
        scaled = tso.solve(model(rows / unit, LATENT > 0, l2=0.1), 5, QUICK)
        np.testing.assert_allclose(fit.coef.numpy() * unit, scaled.coef, rtol=1e-6)


def test_whole_weights_choose_as_repeated_rows():
    counts, y = np.arange(60) % 4, LATENT[TRAIN] > 0
    repeated = tso.Logistic(X[TRAIN].repeat(counts, 0), y.repeat(counts))
    assert chosen(tso.Logistic(X[TRAIN], y, weights=counts), 6) == chosen(repeated, 6)


def test_a_class_of_one_row_is_never_held_out():
    y = np.where(np.arange(60) == 7, 2, LATENT[TRAIN] > 0)
    fit = SparseClassifier(2, solver=QUICK).fit(X[TRAIN], y)
    assert fit.score(X[TEST], LATENT[TEST] > 0) > 0.8


@pytest.mark.parametrize("k", [60, None])
def test_the_classifier_beats_a_coin_on_many_weak_words(k):
    rng = np.random.default_rng(0)
    y, rates = rng.integers(2, size=1200), 8 / np.arange(5, 605)
    words = scipy.sparse.csr_array(rng.poisson(rates * rng.lognormal(0, 0.3, (2, 600))[y]))
    model = SparseClassifier(k, solver=QUICK).fit(words[:300], y[:300])
    assert log_loss(y[300:], model.predict_proba(words[300:])) < 0.65
    assert repr(model.l2_).startswith("StandardizedRidge(")


def test_an_estimators_ridge_can_be_passed_back():
    rows = X[TRAIN] * np.logspace(-2, 2, 40)
    for model, y in [(SparseClassifier, LATENT[TRAIN] > 0), (SparseRegressor, LATENT[TRAIN])]:
        first = model(10, l2=None, solver=QUICK).fit(rows, y)
        again = model(10, l2=first.l2_, solver=QUICK).fit(rows, y)
        assert first.l2_ > 0 and np.array_equal(again.coef_, first.coef_)
    assert type(SparseClassifier(2, l2=0.5).fit(rows, y > 0).l2_) is float
