"""Labelled data: frames of pandas, polars and Arrow, and arguments that go by name."""

import copy
import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.model_selection import GroupKFold

import torchsparse_opt as tso
from torchsparse_opt.constraints import from_dict
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

RNG = np.random.default_rng(0)
NAMES = ["age", "dose", "sex", "site"]
X = np.column_stack([RNG.normal(size=(200, 2)), RNG.random(200) < 0.5, RNG.integers(4, size=200)])
Y = X @ [1.0, 3.0, 0.0, -0.5] + RNG.normal(size=200) / 10
COLUMNS = dict(zip(NAMES, [X[:, 0], X[:, 1], X[:, 2] > 0, X[:, 3].astype(int)], strict=True))
FRAME, SERIES = pd.DataFrame(COLUMNS), pd.Series(Y)
each_library = pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch], ids=lambda f: f.__module__
)


def solve(constraint, X=FRAME, y=Y, **options):
    return tso.solve(tso.LeastSquares(X, y), constraint, "omp", **options)


@each_library
def test_a_frame_gives_the_fit_of_its_numbers_and_leaves_only_its_names(make):
    frame, plain = make(COLUMNS), solve(2, X)
    fit = solve(2, frame)
    assert fit.feature_names == NAMES and plain.feature_names is None
    torch.testing.assert_close(fit.predict(frame), plain.predict(X))
    torch.testing.assert_close(fit.predict(X), plain.predict(frame))
    assert len(pickle.dumps(fit)) < len(pickle.dumps(plain)) + 100
    assert tso.path(tso.LeastSquares(frame, Y), [1, 2]).best.feature_names == NAMES
    model = SparseRegressor(1, keep="site").fit(frame, Y)
    assert model.get_support(indices=True).tolist() == [1, 3]


@each_library
@pytest.mark.parametrize(
    ("names", "message"),
    [
        (NAMES[::-1], "another order"),
        (["age", "dose", "sex", "town"], r"lack \['site'\] and include \['town'\]"),
        (NAMES[:3], r"lack \['site'\]"),
    ],
)
def test_other_columns_are_refused(make, names, message):
    other = make(dict(zip(names, COLUMNS.values(), strict=False)))
    with pytest.raises(ValueError, match=message):
        solve(2).predict(other)


def test_estimators_compare_names_that_are_not_strings():
    frame = pd.DataFrame(X, columns=[10, 20, 30, 40])
    model = SparseRegressor(2).fit(frame, Y)
    for method in (model.predict, model.transform):
        with pytest.raises(ValueError, match="another order"):
            method(frame.iloc[:, ::-1])


@each_library
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (["a", "b"], "column 'bad'"),
        ([datetime.date(2020, 1, 1)] * 2, "column 'bad'"),
        ([True, None], r"X\[1, 1\] is nan"),
    ],
)
def test_a_column_without_numbers_is_named(make, column, message):
    frame = make({"good": [1.0, 2.0], "bad": column})
    with pytest.raises((TypeError, ValueError), match=message):
        tso.LeastSquares(frame, [1, 2])
    with pytest.raises(ValueError, match=message):
        SparseRegressor().fit(frame, [1, 2])


def test_a_lazy_frame_is_refused():
    with pytest.raises(TypeError, match="collect"):
        tso.LeastSquares(pl.LazyFrame(COLUMNS), Y)


def test_the_summary_goes_by_name():
    fit = solve(2)
    rows = dict(line.split() for line in repr(fit.summary()).splitlines()[2:])
    assert list(rows) == ["(intercept)", "age", "dose"]
    assert float(rows["dose"]) == pytest.approx(float(fit.coef[1]), rel=1e-5)
    labels = np.array(["low", "mid", "top"])[np.digitize(Y, [-2, 1])]
    text = tso.solve(tso.Multinomial(FRAME, labels, l2=0.1), tso.Groups(1, dim=1), "omp").summary()
    assert text.splitlines()[1].split() == ["feature", "low", "mid", "top"]


def series(**values):
    return pd.Series(values)


INF = np.inf
BY_NAME = [
    ({"keep": "sex"}, {"keep": [2]}),
    ({"keep": pd.Index(["site", "sex"])}, {"keep": [2, 3]}),
    ({"keep": pd.Series(["sex"])}, {"keep": [2]}),
    ({"keep": pl.Series(["sex"])}, {"keep": [2]}),
    ({"keep": series(sex=True, site=False, age=False, dose=False)}, {"keep": [2]}),
    ({"upper": {"dose": 2}}, {"upper": [INF, 2, INF, INF]}),
    ({"upper": series(dose=2, site=9, sex=9, age=0.5, other=0)}, {"upper": [0.5, 2, 9, 9]}),
    ({"upper": pd.Series([0.5, 2, 9, 9])}, {"upper": [0.5, 2, 9, 9]}),
    ({"lower": {"sex": 1}, "keep": {"sex"}}, {"lower": [-INF, -INF, 1, -INF], "keep": [2]}),
    ({"labels": series(site=0, dose=0, age=1, sex=1)}, {"labels": [1, 0, 1, 0]}),
    ({"labels": {"dose": "a", "site": "a"}}, {"labels": [0, 1, 2, 1]}),
    ({"labels": {"treatment": ["dose", "site"]}}, {"labels": [0, 1, 2, 1]}),
]


@pytest.mark.parametrize(("named", "placed"), BY_NAME, ids=str)
def test_settings_by_name_are_those_by_position(named, placed):
    kind = tso.Groups if "labels" in named else tso.TopK
    constraint, expected = kind(1, **named), solve(kind(1, **placed), X).coef
    for same in (constraint, copy.deepcopy(constraint)):
        torch.testing.assert_close(solve(same).coef, expected)
    path = tso.path(tso.LeastSquares(FRAME, Y), [1], "omp", constraint=constraint)
    torch.testing.assert_close(path[1].coef, expected)
    settings = {"groups" if name == "labels" else name: value for name, value in named.items()}
    model = SparseRegressor(1, solver="omp", **settings).fit(FRAME, Y)
    np.testing.assert_allclose(model.coef_, expected)


def test_names_serve_several_outputs_and_survive_plain_data():
    constraint = tso.Groups(1, dim=1, keep=["sex"], upper={"dose": 2})
    assert from_dict(constraint.to_dict()) == constraint != tso.Groups(1, dim=1)
    coef = solve(constraint, y=np.column_stack([Y, -Y])).coef
    assert coef.any(0).tolist() == [False, True, True, False]
    assert coef[0, 1] == 2 and coef[1, 1] < -2.5


@pytest.mark.parametrize(
    ("constraint", "data", "message"),
    [
        (tso.TopK(1, keep=["agee"]), FRAME, "keep names 'agee'"),
        (tso.TopK(1, upper=series(a=1, b=1, c=1, d=1)), FRAME, "upper names 'a'"),
        (tso.TopK(1, lower={"age": 1}), FRAME, "excludes 0"),
        (tso.PerGroup(1, labels={"age": 0}), FRAME, "no value for the column 'dose'"),
        (tso.TopK(1, keep=["a"]), FRAME.set_axis(list("abac"), axis=1), "'a' more than once"),
        (tso.TopK(1, keep=["age"]), X, "features have no names"),
        (tso.Groups(1, labels={"age": 0}), X, "features have no names"),
    ],
)
def test_names_that_do_not_fit_are_refused(constraint, data, message):
    with pytest.raises(ValueError, match=message):
        solve(constraint, data)


def test_a_start_and_a_quadratic_are_aligned():
    fit, turned = solve(2), solve(2, FRAME.iloc[:, ::-1])
    for init in (turned, pd.Series(turned.coef.numpy(), NAMES[::-1])):
        assert solve(2, init=init).history[0] < 1.5 * fit.loss
    b = series(site=0.0, sex=0.0, dose=1.0, age=0.0)
    fit = tso.solve(tso.Quadratic(FRAME.cov(), b), tso.TopK(1, keep="sex"), "omp")
    assert [fit.feature_names[j] for j in fit.support] == ["dose", "sex"]


SHUFFLED = SERIES.sort_values()
GROUPS, BY_GROUP = SHUFFLED.round(), {"sizes": [0, 1], "cv": GroupKFold(2)}


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: tso.LeastSquares(FRAME, SHUFFLED), "y"),
        (lambda: tso.LeastSquares(FRAME, Y, weights=SHUFFLED.abs()), "weights"),
        (lambda: tso.LeastSquares(X, SERIES, offset=SHUFFLED), "offset"),
        (lambda: tso.Cox(FRAME, SHUFFLED, Y > 0), "time"),
        (lambda: tso.Cox(X, SERIES, Y > 0, weights=SHUFFLED.abs()), "weights"),
        (lambda: tso.path(tso.Cox(X, SERIES, Y > 0), cv_groups=GROUPS, **BY_GROUP), "cv_groups"),
        (lambda: solve(1).predict(FRAME, SHUFFLED), "offset"),
        (lambda: tso.path(tso.LeastSquares(FRAME, Y), cv_groups=GROUPS, **BY_GROUP), "cv_groups"),
        (lambda: tso.path(tso.Huber(X, SERIES), cv_groups=GROUPS, l2=[1], **BY_GROUP), "cv_groups"),
        (lambda: SparseClassifier(1).fit(FRAME, SHUFFLED > 0), "y"),
        (lambda: SparseRegressor(**BY_GROUP).fit(FRAME, SERIES, cv_groups=GROUPS), "cv_groups"),
        (lambda: SparseClassifier(**BY_GROUP).fit(FRAME, Y > 0, cv_groups=GROUPS), "cv_groups"),
        (lambda: SparseRegressor(1).fit(FRAME, SERIES, SHUFFLED.abs()), "sample_weight"),
        (lambda: SparseRegressor(1).fit(FRAME, SERIES).score(FRAME, SHUFFLED), "y"),
    ],
)
def test_an_index_in_another_order_is_refused(call, name):
    with pytest.raises(ValueError, match=f"index of {name} is that of"):
        call()


def test_an_index_in_the_same_order_or_of_other_labels_passes():
    tso.path(tso.LeastSquares(FRAME, Y), cv_groups=GROUPS.sort_index(), **BY_GROUP)
    expected = solve(2).coef
    torch.testing.assert_close(solve(2, FRAME.loc[SHUFFLED.index], SHUFFLED).coef, expected)
    torch.testing.assert_close(solve(2, FRAME, SERIES.set_axis(SERIES.index + 7)).coef, expected)


@pytest.mark.parametrize("values", [(0.4, 0.6), (0.01, 1.0), (0.3, 0.3)])
def test_proportions_of_few_values_are_no_classes(values):
    dummy, y = np.repeat([0.0, 1.0], 20)[:, None], np.repeat(values, 20) * 0.999
    fit = tso.solve(tso.Logistic(dummy, y), 1)
    assert fit.classes is None
    np.testing.assert_allclose(fit.predict(dummy), y, atol=1e-8)


def categorical(kind, codes, levels, ordered=False):
    """A frame whose one column, "site", is categorical."""
    if kind == "pandas":
        return pd.DataFrame({"site": pd.Categorical.from_codes(codes, levels, ordered=ordered)})
    if kind == "polars":
        words = [str(level) for level in levels]
        dtype = pl.Enum(words) if ordered else pl.Categorical
        return pl.DataFrame({"site": pl.Series([words[code] for code in codes], dtype=dtype)})
    table = pa.table({"site": pa.DictionaryArray.from_arrays(codes, levels, ordered=ordered)})
    return table if kind == "arrow" else table.to_pandas(types_mapper=pd.ArrowDtype)


each_categorical = pytest.mark.parametrize("kind", ["pandas", "polars", "arrow", "pandas on arrow"])


@each_categorical
@pytest.mark.parametrize("ordered", [False, True])
def test_a_categorical_column_of_numbers_never_gets_one_slope(kind, ordered):
    frame = categorical(kind, COLUMNS["site"], [0, 1, 2, 3], ordered)
    with pytest.raises(TypeError, match="column 'site' of X is categorical"):
        solve(1, frame)
    means = SERIES.groupby(COLUMNS["site"]).transform("mean")
    np.testing.assert_allclose(SparseRegressor(1, l2=0).fit(frame, Y).predict(frame), means)
    solve(1, categorical(kind, COLUMNS["site"] % 2, [0, 1], ordered))  # as good as an indicator


@each_categorical
@pytest.mark.parametrize("as_frame", [False, True])
def test_logistic_models_the_higher_category(kind, as_frame):
    def labels(codes, levels, ordered=True):
        frame = categorical(kind, codes, levels, ordered)
        return frame if as_frame else frame["site"]

    case = (Y > 1).astype(int)
    y = labels(case, ["control", "case", "unknown"])
    fit = tso.solve(tso.Logistic(X, y, l2=0.1), 1, "omp")
    assert fit.predict(X).mean() == pytest.approx(case.mean(), abs=1e-4)
    assert fit.classes == ["control", "case"] and "P(y = 'case')" in fit.summary()
    assert tso.solve(tso.Ordinal(X, y, l2=0.1), 1, "omp").classes == ["control", "case"]
    unordered = tso.Logistic(X, labels(case, ["control", "case"], ordered=False))
    assert unordered.link.classes == ["case", "control"]


@pytest.mark.parametrize("levels", [[5, 7], ["5", "7"]])
@pytest.mark.parametrize("through_pandas", [False, True])
def test_a_gap_in_an_arrow_dictionary_is_not_read_as_a_level(levels, through_pandas):
    table = pa.table({"site": pa.array([*levels * 99, None, levels[0]]).dictionary_encode()})
    table = table.to_pandas(types_mapper=pd.ArrowDtype) if through_pandas else table
    with pytest.raises(ValueError, match=r"X\[198, 0\]"):
        solve(1, table)
    with pytest.raises(ValueError, match=r"y\[198\]|missing labels"):
        tso.Logistic(X, table["site"])
    if not through_pandas:
        with pytest.raises(ValueError, match=r"NaN|missing labels"):
            SparseClassifier(1).fit(X, table["site"])


@pytest.mark.parametrize(
    "use",
    [
        lambda column: tso.LeastSquares(X, column),
        lambda column: tso.LeastSquares(X, Y, weights=column),
        lambda column: tso.LeastSquares(X, Y, offset=column),
        lambda column: tso.Cox(X, column, Y > 0),
        lambda column: SparseRegressor(1).fit(X, column),
        lambda column: SparseRegressor(1).fit(X, Y, column),
        lambda column: SparseRegressor(1).fit(X, Y).score(X, column),
        lambda column: SparseRegressor(1).fit(X, Y).score(X, Y, column),
        lambda column: SparseClassifier(1).fit(X, 5 + 2 * (Y > 0)).score(X, column),
        lambda column: SparseClassifier(1).fit(X, Y > 0).score(X, Y > 0, column),
        lambda column: SparseRegressor(1, loss="cox").fit(X, pa.table({"t": column, "e": Y > 0})),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # scikit-learn's
def test_a_gap_in_an_arrow_dictionary_is_not_read_as_a_number(use):
    use(pa.chunked_array([[5, 7] * 100]).dictionary_encode())
    with pytest.raises(ValueError, match=r"(?i)\bnan\b"):
        use(pa.chunked_array([[5, 7] * 99, [None, 5]]).dictionary_encode())
