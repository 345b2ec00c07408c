"""Settings, offsets and orders that would be dropped on the way are passed on, or reported."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

RNG = np.random.default_rng(0)
X, OFFSET = RNG.normal(size=(120, 4)), RNG.normal(size=120)
Y = X[:, 1] + RNG.normal(size=120)
COUNTS = RNG.poisson(np.exp(OFFSET + X[:, 1] / 2))
SURVIVAL = np.column_stack([np.exp(-Y), np.ones(120)])
FOLLOW_UP = {"strata": np.arange(120) % 2, "entry": SURVIVAL[:, 0] / 3}
GRADES = ["low", "medium", "high"]
RATING = pd.qcut(pd.Series(Y), 3, labels=GRADES)

regressor = partial(SparseRegressor, solver="omp")
classifier = partial(SparseClassifier, solver="omp")


@pytest.mark.parametrize(
    ("model", "y", "methods"),
    [
        (regressor(1, loss="poisson"), COUNTS, []),
        (classifier(1), Y > 0, ["predict_proba", "predict_log_proba", "decision_function"]),
    ],
)
def test_an_offset_that_is_left_out_is_refused_unless_it_is_given_as_zero(model, y, methods):
    model.fit(X, y, offset=OFFSET)
    calls = [getattr(model, name) for name in ["predict", "linear_predictor", *methods]]
    for call in [*calls, partial(model.score, y=y)]:
        with pytest.raises(ValueError, match=r"fitted with offset=.*enable_metadata_routing"):
            call(X)
        np.testing.assert_array_equal(call(X, offset=0), call(X, offset=np.zeros(120)))
        np.testing.assert_array_equal(call(X, offset=2.0), call(X, offset=np.full(120, 2.0)))
    model.fit(X, y).score(X, y)  # a new fit forgets it


@pytest.mark.parametrize("name", FOLLOW_UP)
def test_a_cox_model_is_not_scored_without_its_follow_up(name):
    model = regressor(1, loss="cox").fit(X, SURVIVAL, **{name: FOLLOW_UP[name]})
    with pytest.raises(ValueError, match=f"fitted with {name}="):
        model.score(X, SURVIVAL)


@pytest.mark.parametrize("scoring", [None, "neg_mean_poisson_deviance"])
def test_a_search_that_drops_the_offset_fails(scoring):
    options = {"cv": 2, "scoring": scoring, "error_score": "raise"}
    search = GridSearchCV(regressor(loss="poisson"), {"k": [1]}, **options)
    with pytest.raises(ValueError, match="fitted with offset="):
        search.fit(X, COUNTS, offset=OFFSET)


@pytest.mark.parametrize(
    ("model", "y", "rows"),
    [
        (regressor(1, loss="poisson"), COUNTS, {"offset": OFFSET}),
        (regressor(1, loss="cox"), SURVIVAL, {"offset": OFFSET, **FOLLOW_UP}),
        (classifier(1), Y > 0, {"offset": OFFSET}),
    ],
)
def test_routing_needs_no_request(model, y, rows):
    def part(index):
        return {"X": X[index], "y": y[index]} | {name: v[index] for name, v in rows.items()}

    expected = [model.fit(**part(a)).score(**part(b)) for a, b in KFold(2).split(X)]
    with sklearn.config_context(enable_metadata_routing=True):
        np.testing.assert_allclose(cross_val_score(model, X, y, cv=KFold(2), params=rows), expected)
        pipeline = make_pipeline(StandardScaler(), model).fit(X, y, **rows)
        for name in ["predict", "predict_proba", "predict_log_proba", "decision_function"]:
            if hasattr(model, name):
                direct = getattr(model, name)(pipeline[0].transform(X), OFFSET)
                np.testing.assert_array_equal(getattr(pipeline, name)(X, offset=OFFSET), direct)


@pytest.mark.parametrize(
    ("name", "value", "loss"),
    [
        ("quantile", 0.9, "quantile"),
        ("delta", 2.0, "huber"),
        ("dispersion", 0.5, "negative_binomial"),
        ("power", 1.2, "tweedie"),
        ("ties", "efron", "cox"),
    ],
)
def test_a_setting_of_another_loss_is_refused(name, value, loss):
    model = regressor(1, **{name: value})
    with pytest.raises(ValueError, match=f"{name}={value!r} belongs to loss='{loss}'"):
        model.fit(X, Y)
    model.set_params(loss=loss).fit(X, SURVIVAL if loss == "cox" else COUNTS)


@pytest.mark.parametrize("make", [regressor, classifier])
def test_settings_for_a_choice_that_is_not_made_warn(make):
    y = (Y > 0).astype(int)
    unused = {"sizes": np.arange(3), "criterion": "aic", "cv": 3, "one_se": True, "n": 50}
    for name, value in unused.items():
        with pytest.warns(UserWarning, match=f"{name}=.* is ignored, because k=1"):
            make(1, **{name: value}).fit(X, y)
    with pytest.warns(UserWarning, match="cv_groups is ignored"):
        make(1).fit(X, y, cv_groups=np.arange(120) % 3)
    with pytest.warns(UserWarning, match="criterion='aic' is ignored, because cv"):
        make(sizes=[0, 1], criterion="aic", cv=2).fit(X, y)
    make(1, l2=[0.01, 0.1], cv=2).fit(X, y)  # the folds choose the ridge


def test_the_classifier_sorts_two_ordered_classes_unless_it_is_ordinal():
    y = pd.Series(pd.Categorical.from_codes((Y > 0) * 1, ["control", "case"], ordered=True))
    model = classifier(1).fit(X, y)
    assert model.classes_.tolist() == ["case", "control"] and model.score(X, y) > 0.7
    assert model.coef_[0, 1] < 0 and "P(y = 'control')" in model.summary()
    model = classifier(1, loss="ordinal").fit(X, y)
    assert model.coef_[0, 1] > 0 and "P(y = 'case')" in model.summary()


def test_labels_that_cross_val_predict_recoded_are_refused_and_ranks_work():
    held_out = partial(cross_val_predict, cv=KFold(2), method="predict_proba")
    with pytest.raises(ValueError, match=r"cross_val_predict.*alphabetical.*rank"):
        held_out(classifier(1, loss="ordinal", classes=GRADES), X, RATING)
    model = classifier(1, loss="ordinal")
    found = held_out(model, X, RATING.cat.codes)
    expected = model.fit(X[60:], RATING[60:]).predict_proba(X[:60])
    np.testing.assert_allclose(found[:60], expected[:, model.classes_.searchsorted(GRADES)])
