"""Ordinal and NegativeBinomial, with their nuisance parameters, against statsmodels."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import torch
from scipy.stats import nbinom
from statsmodels.miscmodels.ordinal_model import OrderedModel

import torchsparse_opt as tso
from tests.guards import device_guard
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

N = 200
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 4)) * [1, 3, 0.2, 1] + [0, 2, -1, 0]
ETA, OFFSET = X @ [1.0, 0, 0, -0.8], RNG.normal(size=N) / 3
GRADES = np.digitize(ETA + RNG.logistic(size=N), [-1.5, 0, 0.6, 2.5])
COUNTS = RNG.negative_binomial(2, 2 / (2 + np.exp(1 + ETA)))
WORDS = ["never", "rarely", "sometimes", "often", "always"]
MODELS = {"ordinal": (tso.Ordinal, GRADES), "negative binomial": (tso.NegativeBinomial, COUNTS)}
each_model = pytest.mark.parametrize(("model", "y"), MODELS.values(), ids=MODELS)


def ordered_model(X, y, **options):
    return OrderedModel(y, X, distr="logit", **options).fit(method="newton", disp=False)


def test_ordinal_matches_statsmodels():
    fit, peer = (
        tso.solve(tso.Ordinal(X, GRADES, offset=OFFSET), 4),
        ordered_model(X, GRADES, offset=OFFSET),
    )
    np.testing.assert_allclose(fit.coef, peer.params[:4], atol=1e-5)
    thresholds = peer.model.transform_threshold_params(peer.params)[1:-1]
    np.testing.assert_allclose(fit.thresholds, thresholds, atol=1e-5)
    np.testing.assert_allclose(fit.predict(X, OFFSET), peer.predict(), atol=1e-5)
    assert fit.loss == pytest.approx(-peer.llf / N) and "(3 | 4)" in fit.summary()


def test_ordinal_finds_the_best_subset_and_two_classes_are_logistic():
    best = min(-ordered_model(X[:, s], GRADES).llf / N for s in combinations(range(4), 3))
    assert tso.solve(tso.Ordinal(X, GRADES), 3).loss == pytest.approx(best)
    fit, logistic = (tso.solve(model(X, GRADES > 1), 2) for model in (tso.Ordinal, tso.Logistic))
    torch.testing.assert_close(fit.predict(X)[:, 1], logistic.predict(X))


@pytest.mark.parametrize("size", [0.5, 30])
def test_ordinal_derivatives_are_those_of_its_value(size):
    objective = tso.Ordinal(X, GRADES, weights=np.arange(N) % 3)
    x, steps = torch.tensor([1.0, -0.5, 0.3, 0.8]).double() * size, 1e-4 * torch.eye(4).double()
    point, pairs = objective.at(x), [(objective.at(x + s), objective.at(x - s)) for s in steps]
    slopes = [(up.value - down.value) / 2e-4 for up, down in pairs]
    np.testing.assert_allclose(point.gradient, slopes, atol=1e-7)
    H = torch.stack([(up.gradient - down.gradient) / 2e-4 for up, down in pairs])
    torch.testing.assert_close(point.hessian(), H, atol=1e-6, rtol=0)
    torch.testing.assert_close(point.hvp(steps), steps @ point.hessian())


@pytest.mark.parametrize(
    "encode",
    [
        lambda y: (y, {"classes": WORDS}),
        lambda y: (pd.Series(pd.Categorical(y, ["unused", *WORDS], ordered=True)), {}),
        lambda y: (pl.Series(y, dtype=pl.Enum(WORDS)), {}),
        lambda y: (pa.chunked_array([pa.array(pd.Categorical(y, WORDS, ordered=True))]), {}),
    ],
)
def test_the_order_of_labels_is_respected(encode):
    y, options = encode(np.array(WORDS)[GRADES].tolist())
    fit, plain = (
        tso.solve(o, 2, "omp") for o in (tso.Ordinal(X, y, **options), tso.Ordinal(X, GRADES))
    )
    assert fit.classes == WORDS
    torch.testing.assert_close(fit.predict(X), plain.predict(X))
    model = SparseClassifier(2, loss="ordinal", l2=0, solver="omp", **options).fit(X, y)
    np.testing.assert_allclose(model.predict_proba(X), plain.predict(X)[:, np.argsort(WORDS)])
    assert model.predict(X).tolist() == [WORDS[c] for c in plain.predict(X).argmax(1)]


def test_separable_grades_warn():
    with pytest.warns(tso.ConvergenceWarning, match="separable"):
        assert (
            tso.solve(tso.Ordinal(X, np.digitize(X[:, 1], [0, 3]), l2=0), 1).coef.isfinite().all()
        )
    flagged = np.c_[X[:, :1], np.arange(N) % 9 == 0]
    for model, y in MODELS.values():
        with pytest.warns(tso.ConvergenceWarning, match="feature 1 predicts some rows"):
            tso.solve(model(flagged, y * (1 - flagged[:, 1]), l2=0), 2)


@pytest.mark.parametrize("absent", [0, 2, 4])
def test_a_grade_without_weight_gets_no_probability(absent):
    rows = absent != GRADES
    weighted = tso.solve(tso.Ordinal(X, GRADES, weights=rows), 2, "omp").predict(X)
    expected = tso.solve(tso.Ordinal(X[rows], GRADES[rows]), 2, "omp").predict(X)
    np.testing.assert_allclose(weighted, np.insert(expected.numpy(), absent, 0, axis=1), atol=1e-9)


def test_negative_binomial_matches_statsmodels():
    design = sm.add_constant(X)
    model = sm.NegativeBinomial(COUNTS, design, offset=OFFSET)
    peer = model.fit(model.fit(disp=False, maxiter=300).params, method="newton", disp=False)
    fit = tso.solve(tso.NegativeBinomial(X, COUNTS, offset=OFFSET), 4)
    np.testing.assert_allclose(
        np.r_[fit.intercept, fit.coef, fit.dispersion], peer.params, atol=1e-5
    )
    assert fit.loss == pytest.approx(-peer.llf / N) and "(dispersion)" in fit.summary()
    peer = sm.GLM(COUNTS, design, sm.families.NegativeBinomial(alpha=0.002)).fit()
    fit = tso.solve(tso.NegativeBinomial(X, COUNTS, dispersion=0.002), 4)
    np.testing.assert_allclose(fit.predict(X), peer.mu, rtol=1e-5)
    assert fit.loss == pytest.approx(-peer.llf / N) and fit.dispersion == 0.002


def test_each_output_has_its_dispersion_and_regular_counts_are_poissons():
    regular = np.exp(1 + ETA).round()
    both = tso.solve(tso.NegativeBinomial(X, np.c_[COUNTS, regular]), 8, "omp")
    alone = tso.solve(tso.NegativeBinomial(X, COUNTS), 4, "omp")
    np.testing.assert_allclose(both.dispersion, [alone.dispersion, 1e-6], rtol=1e-4)
    np.testing.assert_allclose(both.coef[1], tso.solve(tso.Poisson(X, regular), 4).coef, atol=1e-4)


@each_model
def test_whole_weights_are_repeated_rows_on_any_device(model, y):
    counts = np.arange(N) % 3
    inputs = [torch.tensor(array) for array in (X, y, counts)]
    with device_guard():
        weighted = tso.solve(model(*inputs[:2], weights=inputs[2]), 2, QUICK)
    repeated = tso.solve(model(X.repeat(counts, 0), y.repeat(counts)), 2, QUICK)
    restored = pickle.loads(saved := pickle.dumps(weighted))
    torch.testing.assert_close(restored.predict(X), repeated.predict(X), atol=1e-5, rtol=1e-5)
    assert len(saved) < 3000


@each_model
def test_held_out_rows_are_scored_by_the_training_rows_parameters(model, y):
    train, test = np.arange(150), np.arange(150, N)
    path = quick_path(model(X, y), range(4), cv=[(train, test)])
    fit = tso.solve(model(X[train], y[train]), 2)
    predicted = fit.predict(X[test]).numpy()
    if model is tso.Ordinal:
        likelihood = predicted[np.arange(50), y[test]]
    else:
        size = 1 / float(fit.dispersion)
        likelihood = nbinom.pmf(y[test], size, size / (size + predicted))
    assert float(path.scores[2]) == pytest.approx(-np.log(likelihood).mean(), rel=1e-5)


def test_estimators_choose_the_support():
    counts = SparseRegressor(loss="negative_binomial", solver=QUICK).fit(X, COUNTS)
    grades = SparseClassifier(loss="ordinal", solver=QUICK).fit(X, GRADES)
    assert [m.get_support(indices=True).tolist() for m in (counts, grades)] == [[0, 3]] * 2
    assert counts.dispersion_ == pytest.approx(0.5, abs=0.15) and grades.thresholds_.shape == (4,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tso.Ordinal(X, GRADES, classes=[0, 1, 2]), "holds 3, which classes"),
        (lambda: tso.Ordinal(X, GRADES * 0), "one class only"),
        (lambda: tso.Ordinal(X, GRADES, weights=GRADES == 1), "one class only"),
        (lambda: tso.Ordinal(X, GRADES[1:]), "200 rows but y has 199"),
        (lambda: tso.NegativeBinomial(X, -COUNTS), "non-negative counts"),
        (lambda: tso.NegativeBinomial(X, COUNTS, dispersion=0), "dispersion must be"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
