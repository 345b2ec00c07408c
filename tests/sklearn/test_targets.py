"""A y that would have to be guessed at is refused, by the objectives and the estimators alike."""

import datetime
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import torchsparse_opt as tso
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

N = 60
X = np.random.default_rng(0).normal(size=(N, 3))
Y, SICK = np.exp(X[:, 1]), X[:, 1] + X[:, 2] > 0
WORDS = np.where(SICK, "yes", "no").tolist()

regressor = partial(SparseRegressor, 1, l2=0.01, solver="omp")
classifier = partial(SparseClassifier, 1, l2=0.01, solver="omp")
QUANTITIES = [tso.LeastSquares, regressor().fit, lambda X, y: regressor().fit(X, Y).score(X, y)]
CLASSES = [tso.Logistic, tso.Multinomial, classifier().fit]


@pytest.mark.parametrize("use", QUANTITIES)
@pytest.mark.parametrize("fault", [np.nan, None, pd.NA, "n/a"], ids=str)
def test_a_gap_or_a_word_in_y_is_refused_with_its_column(use, fault):
    y = pd.Series([*Y[1:], fault], name="price")
    for given in (y, pd.DataFrame({"size": Y, "price": y})):
        with pytest.raises((TypeError, ValueError), match="column 'price'"):
            use(X, given)


@pytest.mark.parametrize("use", [*QUANTITIES, *CLASSES, tso.Ordinal, partial(tso.Cox, event=SICK)])
@pytest.mark.parametrize(
    "y",
    [
        pd.Series(pd.to_timedelta(SICK + 1, unit="D")),
        (SICK + 1).astype("timedelta64[ns]"),
        np.array([np.timedelta64(i % 2, "ns") for i in range(N)], object),
        pl.Series("stay", [datetime.timedelta(i % 2) for i in range(N)]),
        SICK.astype(int).astype("datetime64[D]"),
    ],
    ids=["pandas", "numpy", "objects", "polars", "dates"],
)
def test_durations_are_no_y(use, y):
    with pytest.raises((TypeError, ValueError), match="dates or durations"):
        use(X, y)


def test_durations_are_no_survival_times():
    stay = Y.astype("timedelta64[D]")
    for y in (np.rec.fromarrays([SICK, stay]), pd.DataFrame({"stay": stay, "dead": SICK})):
        with pytest.raises(ValueError, match="dates or durations"):
            regressor(loss="cox").fit(X, y)


@pytest.mark.parametrize("use", [*CLASSES, lambda X, y: tso.Cox(X, Y, SICK, strata=y)])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    ("label", "message"), [("Yes", "case"), (" no", "spaces"), ("", "blank"), (None, "missing")]
)
def test_misspelt_labels_are_no_classes(use, dtype, label, message):
    with pytest.raises(ValueError, match=f"column 'sick'.*{message}"):
        use(X, pd.Series([*WORDS[1:], label], dtype=dtype, name="sick"))


@pytest.mark.parametrize("use", CLASSES[1:])
def test_a_word_among_numbered_labels_is_a_class_only_if_declared(use):
    y = pd.Series(["0", "1", "?"] * 20)
    with pytest.raises(ValueError, match=r"'\?' among numbers"):
        use(X, y)
    use(X, y.astype("category"))


@pytest.mark.parametrize("use", [tso.Ordinal, classifier(loss="ordinal").fit])
@pytest.mark.parametrize("container", [list, pd.Categorical])
def test_words_have_no_order(use, container):
    with pytest.raises(ValueError, match=r"no order of their own.*classes="):
        use(X, container(["low", "medium", "high"] * 20))


@pytest.mark.parametrize("model", [tso.Multinomial, tso.Ordinal])
def test_identifiers_are_no_classes(model):
    with pytest.raises(ValueError, match="identifiers"):
        model(torch.zeros(5000, 1), torch.arange(5000))
    assert model(X[:3], [0, 1, 2]).link.classes == [0, 1, 2]


@pytest.mark.parametrize("y", [SICK, SICK + 3], ids=["bool", "int"])
def test_labels_of_dtype_object_fit_and_score_like_the_others(y):
    objects, plain = pd.Series(y).astype(object), classifier().fit(X, y)
    model = classifier().fit(X, objects)
    np.testing.assert_array_equal(model.predict(X), plain.predict(X), strict=True)
    assert model.score(X, objects) == plain.score(X, y)


def test_labels_that_were_never_fitted_are_not_scored():
    model = classifier().fit(X, WORDS)
    for y in ([f"{word}." for word in WORDS], [*WORDS[1:], "Yes"], [*WORDS[2:], "?", "?"], SICK):
        with pytest.raises(ValueError, match="not among the fitted classes"):
            model.score(X, y)
    assert model.score(X, [*model.predict(X)[:-1], "rare"]) == pytest.approx(1 - 1 / N)


def test_a_result_needs_the_offset_of_its_fit():
    objective = tso.Poisson(X, Y, offset=X[:, 0])
    cox = tso.solve(tso.Cox(X, Y, SICK, offset=X[:, 0], l2=0.1), 1, "omp")
    for fit in (tso.solve(objective, 1, "omp"), tso.path(objective, [1], "omp")[1], cox):
        for method in (fit.predict, fit.linear_predictor):
            with pytest.raises(ValueError, match="fitted with offset="):
                method(X)
        torch.testing.assert_close(fit.predict(X, 1), np.e * fit.predict(X, np.zeros(N)))
    with pytest.raises(ValueError, match="fitted with offset="):
        cox.survival(X, [1.0])
