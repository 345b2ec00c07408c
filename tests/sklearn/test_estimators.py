import pickle
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn import linear_model
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks

import torchsparse_opt as tso
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

N, SUPPORT = 150, [1, 4]
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 6))
ETA = X[:, SUPPORT] @ [1.0, -0.8]
Y = ETA + 0.3 * RNG.normal(size=N)
BINARY = (Y + 0.3 * RNG.normal(size=N) > 0).astype(int)
THREE = np.digitize(Y, [-0.6, 0.6])
FRAME = pd.DataFrame(X, columns=list("abcdef"))

regressor = partial(SparseRegressor, solver=tso.Auto(effort=0))
classifier = partial(SparseClassifier, solver=tso.Auto(effort=0))


def support(model):
    return model.get_support(indices=True).tolist()


# Many of the checks fit pure noise, where the right model is empty, and weigh it by whole numbers.
@pytest.mark.filterwarnings("ignore:No features were selected", "ignore:the weights are whole")
@estimator_checks.parametrize_with_checks([regressor(sizes=(0, 1, 2)), classifier(sizes=(0, 2))])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:the weights are whole")
def test_whole_weights_give_the_scores_of_repeated_rows_on_nearly_separable_classes():
    estimator_checks.check_sample_weight_equivalence_on_dense_data("sparse", SparseClassifier())


@pytest.mark.optional  # for its time alone
@pytest.mark.filterwarnings("ignore:k=5 is the largest size that these rows can judge")
@pytest.mark.filterwarnings("ignore:No features were selected", "ignore:the weights are whole")
@estimator_checks.parametrize_with_checks([SparseRegressor(), SparseClassifier()])
def test_scikit_learns_checks_with_default_settings(estimator, check):
    check(estimator)


@pytest.mark.parametrize("model", [regressor(2), classifier(2)])
def test_scikit_learns_checks_of_feature_names(model):
    estimator_checks.check_dataframe_column_names_consistency("sparse", model)
    estimator_checks.check_transformer_get_feature_names_out_pandas("sparse", model)


@pytest.mark.parametrize(
    ("loss", "y", "reference"),
    [
        ("squared_error", Y, linear_model.LinearRegression()),
        ("poisson", RNG.poisson(np.exp(ETA)), linear_model.PoissonRegressor(alpha=0, tol=1e-10)),
        ("gamma", RNG.gamma(5, np.exp(ETA)), linear_model.GammaRegressor(alpha=0, tol=1e-10)),
    ],
)
def test_losses_choose_the_support_and_match_scikit_learn_on_it(loss, y, reference):
    weights = np.linspace(0.5, 1.5, N)
    model = regressor(loss=loss).fit(X, y, sample_weight=weights)
    assert support(model) == SUPPORT and model.k_ == model.path_.k == 2
    expected = reference.fit(X[:, SUPPORT], y, weights).predict(X[:, SUPPORT])
    np.testing.assert_allclose(model.predict(X), expected, rtol=1e-5)


def test_huber_and_a_family_of_ones_own():
    class LogCosh(tso.Family):
        def loss(self, eta, y):
            return torch.logaddexp(eta - y, y - eta)

    y = Y + 500 * (np.arange(N) % 15 == 0)
    for model in (regressor(loss="huber", delta=0.4), regressor(2, loss=LogCosh())):
        np.testing.assert_allclose(model.fit(X, y).coef_, [0, 1, 0, 0, -0.8, 0], atol=0.1)


def test_cox_takes_columns_or_records_and_scores_concordance():
    time, event = np.round(np.exp(-Y), 1), np.arange(N) % 4 > 0
    records = np.rec.fromarrays([event, time], names="dead,days")
    model = regressor(loss="cox").fit(X, np.column_stack([time, event]))
    assert support(model) == SUPPORT
    np.testing.assert_allclose(clone(model).fit(X, records).coef_, model.coef_)
    risk = model.predict(X)
    np.testing.assert_allclose(risk, np.exp(X @ model.coef_))
    right = [
        risk[i] > risk[j]
        for i, j in permutations(range(N), 2)
        if event[i] and (time[i], 0) < (time[j], not event[j])
    ]
    assert model.score(X, records) == pytest.approx(np.mean(right))
    with pytest.raises(ValueError, match=r"two columns \(time, event\)"):
        model.fit(X, time)


def test_an_offset_is_fitted_and_predicted():
    offset = np.linspace(0, 9, N)
    plain, shifted = (
        regressor(2).fit(X, Y),
        regressor(2).fit(X, Y + offset, offset=offset),
    )
    np.testing.assert_allclose(shifted.predict(X, offset), plain.predict(X) + offset)


def test_outputs_share_their_features():
    y = np.column_stack([Y, 2 - Y])
    model = regressor().fit(X, y)
    assert model.k_ == 2 and support(model) == SUPPORT
    np.testing.assert_allclose(model.predict(X).sum(1), 2)


@pytest.mark.parametrize("y", [BINARY, THREE])
@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3}])
def test_probabilities_match_logistic_regression_on_the_support(y, class_weight):
    model = classifier(l2=0.01, class_weight=class_weight).fit(X, y)
    assert support(model) == SUPPORT
    mass = N + 2 * (y == 0).sum() * isinstance(class_weight, dict)
    reference = linear_model.LogisticRegression(C=100 / mass, class_weight=class_weight, tol=1e-10)
    reference.fit(X[:, SUPPORT], y)
    np.testing.assert_allclose(model.coef_[:, SUPPORT], reference.coef_, atol=1e-5)
    expected = reference.predict_proba(X[:, SUPPORT])
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-5)


@pytest.mark.parametrize(
    "labels",
    [[-1, 1], [False, True], [1, 2], [0.0, 1.0], ["no", "yes"], [2, 5, 9], ["a", "b", "c"]],
    ids=str,
)
def test_any_labels_give_the_same_fit_and_come_back(labels):
    codes, labels = BINARY if len(labels) == 2 else THREE, np.array(labels)
    plain, model = classifier(2).fit(X, codes), classifier(2).fit(X, labels[codes])
    np.testing.assert_array_equal(model.coef_, plain.coef_)
    np.testing.assert_array_equal(model.predict(X), labels[plain.predict(X)], strict=True)


def test_labels_in_a_column_or_a_categorical_series():
    plain = classifier(2).fit(X, BINARY)
    with pytest.warns(UserWarning, match="column-vector"):
        np.testing.assert_array_equal(clone(plain).fit(X, BINARY[:, None]).coef_, plain.coef_)
    series = pd.Series(np.array(["no", "yes"])[BINARY], dtype="category")
    assert clone(plain).fit(X, series).score(X, series) == plain.score(X, BINARY)


def test_several_labels_a_row():
    y = np.column_stack([BINARY, X[:, 0] + Y[::-1] > 0])
    model = classifier(3).fit(X, y)
    assert support(model) == [0, 1, 4]
    np.testing.assert_array_equal(model.predict(X), model.predict_proba(X) > 0.5)


@pytest.mark.parametrize(("model", "y"), [(regressor, Y), (classifier, THREE)])
def test_groups_kept_features_and_bounds(model, y):
    assert support(model(1, groups=list("xyxzyz")).fit(X, y)) == SUPPORT
    for keep in (["a"], "a", [0], np.arange(6) == 0):
        assert support(model(2, keep=keep).fit(FRAME, y)) == [0, *SUPPORT]
    assert model(3, lower=0).fit(X, y).coef_.min() == 0
    assert np.count_nonzero(model(constraint=tso.TopK(1), sizes=[1]).fit(X, y).coef_) == 1


@pytest.mark.parametrize(
    "convert",
    [
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
        lambda X: torch.tensor(X, requires_grad=True),
        lambda X: torch.tensor(X).to_sparse(),
        np.ndarray.tolist,
    ],
)
@pytest.mark.not_on_mps("the models are compared to the precision of float64")
def test_containers_and_devices_give_the_same_model(convert, device):
    plain = regressor().fit(X, Y)
    model = regressor(device=device).fit(convert(X), torch.tensor(Y))
    np.testing.assert_allclose(model.predict(convert(X)), plain.predict(X))
    assert model.transform(convert(X)).shape == (N, 2)
    assert model.path_.scores.device.type == "cpu"


def test_feature_names_pass_through_selection():
    model = regressor(cv=GroupKFold(3), one_se=True).set_output(transform="pandas")
    selected = model.fit_transform(FRAME, Y, cv_groups=np.arange(N) // 10)
    pd.testing.assert_frame_equal(selected, FRAME[["b", "e"]])
    assert model.path_.fold_scores.shape == (3, 7)
    with pytest.raises(ValueError, match="another order"):
        model.path_.best.predict(FRAME.iloc[:, ::-1])


def test_pipeline_grid_search_and_pickle():
    pipeline = make_pipeline(StandardScaler(), classifier(2), classifier())
    search = GridSearchCV(pipeline, {"sparseclassifier-1__k": [1, 2]}, cv=2).fit(X, BINARY)
    assert search.best_params_ == {"sparseclassifier-1__k": 2}
    restored = pickle.loads(pickle.dumps(search))
    np.testing.assert_array_equal(restored.predict_proba(X), search.predict_proba(X))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"k": -1}, "k must be at least 0"),
        ({"k": 0.5}, "k must be an integer"),
        ({"loss": "hinge"}, "loss must be one of"),
        ({"loss": "gamma"}, "be positive"),
        ({"l2": -1}, "l2 must be"),
        ({"groups": [0, 1]}, "6 features but groups has 2"),
        ({"keep": ["z"]}, "keep names 'z'"),
        ({"keep": [6]}, "keep holds 6"),
        ({"constraint": tso.TopK(1), "lower": 0}, "constraint replaces"),
        ({"criterion": "r2"}, "criterion must be"),
    ],
)
def test_a_failed_fit_says_why_and_changes_nothing(settings, message):
    fresh, fitted = regressor(**settings), regressor().fit(X[:, :5], Y)
    before = fitted.predict(X[:, :5])
    for model in (fresh, fitted.set_params(**settings)):
        with pytest.raises((ValueError, TypeError), match=message):
            model.fit(FRAME, Y)
    np.testing.assert_array_equal(fitted.predict(X[:, :5]), before)
    with pytest.raises(NotFittedError):
        fresh.predict(FRAME)


def test_one_class_alone_is_refused():
    with pytest.raises(ValueError, match="one class only"):
        classifier().fit(X, np.ones(N))
    with pytest.raises(ValueError, match="one class only"):
        classifier().fit(X, BINARY, sample_weight=BINARY)
