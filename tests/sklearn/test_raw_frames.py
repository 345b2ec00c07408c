"""Tables as people have them: categorical and text columns, gaps, and columns of no use."""

import io
import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.linear_model import LinearRegression, LogisticRegression

import torchsparse_opt as tso
from torchsparse_opt.sklearn import SparseClassifier, SparsePCA, SparseRegressor

N, RNG = 120, np.random.default_rng(0)
COLUMNS = {
    "age": RNG.normal(size=N),
    "town": RNG.choice(["york", "bath", "hull"], N).tolist(),
    "dose": RNG.normal(size=N),
    "shift": RNG.choice(["day", "night"], N).tolist(),
}
FRAME = pd.DataFrame(COLUMNS)
NUMBERS = FRAME[["age", "dose"]]
Y = FRAME.town.map({"bath": 0.0, "hull": 4.0, "york": -3.0}) + FRAME.dose + RNG.normal(size=N) / 4
DUMMIES = pd.get_dummies(FRAME[["town", "dose"]], prefix_sep="=").drop(columns="town=hull")

regressor = partial(SparseRegressor, l2=0.0, solver=tso.Auto(effort=0))
each_library = pytest.mark.parametrize(
    "make", [pd.DataFrame, pl.DataFrame, pa.table], ids=lambda f: f.__module__
)


def chosen(model):
    return model.get_feature_names_out().tolist()


def with_entry(column, value):
    return [*column[:7], value, *column[8:]]


@each_library
def test_a_text_column_is_one_feature_with_the_fit_of_its_dummies(make):
    frame, reference = make(COLUMNS), LinearRegression().fit(DUMMIES, Y)
    model = pickle.loads(pickle.dumps(regressor(2).fit(frame, Y)))
    assert model.get_support().tolist() == [False, True, True, False]
    assert model.coef_names_ == ["age", "town=bath", "town=york", "dose", "shift=day"]
    np.testing.assert_allclose(model.predict(frame), reference.predict(DUMMIES))
    assert model.transform(frame).tolist() == FRAME[["town", "dose"]].to_numpy().tolist()
    table = model.to_frame()
    np.testing.assert_allclose(table.coef[DUMMIES.columns], reference.coef_)
    assert table.column.tolist() == ["town", "town", "dose"]
    assert table.level.tolist()[:2] == ["bath", "york"] and table.level.isna()["dose"]
    assert table.rows["town=bath"] == (FRAME.town == "bath").sum()
    assert model.summary().endswith("reference levels: town=hull")


def test_k_is_chosen_in_columns_and_a_selector_hands_them_on_as_they_are():
    before = FRAME.copy()
    with sklearn.config_context(transform_output="pandas"):
        selected = (model := regressor()).fit_transform(FRAME, Y)
    assert model.k_ == 2
    pd.testing.assert_frame_equal(selected, FRAME[["town", "dose"]])
    pd.testing.assert_frame_equal(FRAME, before)
    model = regressor(1).set_output(transform="polars")
    assert model.fit_transform(pl.DataFrame(COLUMNS), Y).equals(pl.DataFrame(COLUMNS)[["town"]])
    numbers = regressor(1).fit_transform(FRAME, FRAME.dose)
    np.testing.assert_array_equal(numbers, FRAME[["dose"]].to_numpy(), strict=True)


def test_classes_share_a_column():
    y = np.digitize(Y + 2 * RNG.normal(size=N), [-1, 2])
    model = SparseClassifier(1, l2=0.01, keep="dose", solver="omp").fit(FRAME, y)
    reference = LogisticRegression(C=100 / N, tol=1e-10).fit(DUMMIES, y)
    assert chosen(model) == ["town", "dose"]
    expected = reference.predict_proba(DUMMIES)
    np.testing.assert_allclose(model.predict_proba(FRAME), expected, atol=1e-5)
    assert model.to_frame().column.tolist() == ["town"] * 6 + ["dose"] * 3


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"keep": "shift"}, ["town", "shift"]),
        ({"keep": [1]}, ["town", "dose"]),
        ({"keep": [False, False, False, True]}, ["town", "shift"]),
        ({"groups": {"place": ["town", "shift"]}}, ["town", "shift"]),
        ({"groups": [0, 0, 1, 2]}, ["age", "town"]),
        ({"lower": {"town": 0}, "upper": [9, 0, 9, 9]}, ["dose"]),
    ],
    ids=str,
)
def test_settings_go_by_the_columns_of_the_frame(settings, expected):
    assert chosen(regressor(1, **settings).fit(FRAME, Y)) == expected


def test_the_reference_is_the_first_category_and_there_is_none_without_an_intercept():
    frame = FRAME[["town"]].astype(pd.CategoricalDtype(["york", "hull", "bath"]))
    means = Y.groupby(FRAME.town).mean()
    model = regressor(1).fit(frame, Y)
    np.testing.assert_allclose(model.coef_, means[["hull", "bath"]] - means["york"])
    model = regressor(1, fit_intercept=False).fit(frame, Y)
    np.testing.assert_allclose(model.coef_, means[["york", "hull", "bath"]])


def test_many_levels_give_their_means():
    frame = pd.DataFrame({"ward": pd.cut(np.arange(N), 30), "site": "one"})
    model = regressor(1).fit(frame, y := np.arange(N) // 4 % 7 + FRAME.age)
    np.testing.assert_allclose(model.predict(frame), y.groupby(frame.ward).transform("mean"))


def test_an_unseen_level_is_refused_unless_it_was_declared():
    new = FRAME.assign(town="leeds")
    with pytest.raises(ValueError, match="column 'town' of X holds 'leeds'"):
        regressor(1).fit(FRAME, Y).predict(new)
    declared = FRAME.astype({"town": pd.CategoricalDtype(["leeds", "bath", "hull", "york"])})
    np.testing.assert_allclose(regressor(1).fit(declared, Y).predict(new), Y.mean())
    with pytest.raises(ValueError, match="pass a frame"):
        regressor(1).fit(FRAME, Y).predict(np.zeros((2, 4)))


@each_library
@pytest.mark.parametrize(
    ("column", "message"),
    [
        (with_entry(COLUMNS["age"], None), "NaN or infinity in 1 of 120"),
        (with_entry(COLUMNS["age"], np.inf), "NaN or infinity in 1 of 120"),
        (with_entry(COLUMNS["town"], None), "missing values in 1 of 120"),
        (with_entry(COLUMNS["town"], " "), "blank"),
        (with_entry(COLUMNS["town"], "York"), "differ only by case or spaces"),
        (with_entry(COLUMNS["town"], "york "), "differ only by case or spaces"),
        (with_entry(["1", "2.5"] * 60, "?"), r"'\?' among numbers"),
        (["1,5", "2", "1.234,5"] * 40, "decimal="),
        (["$1", "$2"] * 60, "numbers written as text"),
        (["１．５", "２"] * 60, "numbers written as text"),
        (["81 kg", "7.5 kg", "90 kg"] * 40, "strip the unit 'kg'"),
        (["1,200 EUR", "80 EUR", "95 EUR", "unknown"] * 30, "strip the unit 'EUR'"),
        (["81m2", "75m2", "90m2"] * 40, "strip the unit 'm2'"),
        (["-3 °C", "7 °C", "9 °C"] * 40, "strip the unit"),
        (["2020-01-31", "2020-02-29"] * 60, "dates"),
        (["31 Jan 2020", "29 Feb 2020"] * 60, "dates"),
        (np.arange(N).astype("datetime64[ms]"), "dates or durations"),
        ([f"P{i}" for i in range(N)], "identifier"),
    ],
)
def test_a_column_that_cannot_be_read_is_named_with_the_cause(make, column, message):
    for others in (COLUMNS, {"age": COLUMNS["age"]}):
        with pytest.raises(ValueError, match=message) as caught:
            regressor(1).fit(make(others | {"bad": column}), Y)
        assert "'bad'" in str(caught.value)


def test_a_failed_fit_keeps_the_encoding():
    model = regressor(2).fit(FRAME, Y)
    before = model.predict(FRAME)
    with pytest.raises(ValueError, match="rows but y has"):
        model.fit(NUMBERS, Y[:9])
    np.testing.assert_array_equal(model.predict(FRAME), before)


@each_library
@pytest.mark.parametrize("junk", [None, np.nan, "?"])
def test_only_selected_columns_need_values(make, junk):
    def spoilt(frame, *names):
        return make(frame.to_dict("list") | {name: [junk] * N for name in names})

    wide = NUMBERS.assign(dose=9 * FRAME.dose)
    fit = tso.solve(tso.LeastSquares(wide, FRAME.dose), 1, "omp")
    plain, encoded = (regressor(1).fit(frame, FRAME.dose) for frame in (wide, FRAME))
    for method in (fit.predict, plain.predict, plain.transform, SparsePCA(1).fit(wide).transform):
        np.testing.assert_array_equal(method(spoilt(wide, "age")), method(wide))
        with pytest.raises((TypeError, ValueError), match="'dose'"):
            method(spoilt(wide, "dose"))
    np.testing.assert_allclose(encoded.predict(spoilt(FRAME, "age", "town")), FRAME.dose)


def test_a_gap_in_a_sparse_frame_is_named():
    frame = NUMBERS.assign(age=with_entry(COLUMNS["age"], np.nan)).astype(pd.SparseDtype(float, 0))
    for fit in (tso.LeastSquares, regressor(1).fit):
        with pytest.raises(ValueError, match="column 'age'"):
            fit(frame, Y)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, bool])
def test_a_memory_map_of_integers_is_not_copied(dtype, tmp_path):
    np.save(tmp_path / "X.npy", RNG.integers(2, size=(4200, 1000), dtype=dtype))
    X = np.load(tmp_path / "X.npy", mmap_mode="r")
    model = SparseRegressor(1, l2=0.0, solver="omp").fit(X, y := 2.0 * X[:, 5])
    tracemalloc.start()
    predicted = model.fit(X, y).predict(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(predicted, y, atol=1e-6)
    assert peak < X.nbytes


@pytest.mark.parametrize(
    ("kind", "reference"),
    [
        (object, "york"),
        ("category", "york"),
        (pd.CategoricalDtype(["bath", "hull", "york"], ordered=True), "bath"),
        (pd.CategoricalDtype(["hull", "york", "bath"]), "hull"),
    ],
)
def test_the_reference_is_the_most_frequent_level_unless_an_order_was_chosen(kind, reference):
    towns = pd.Series(["bath"] + ["hull"] * 39 + ["york"] * 80)
    model = regressor(1).fit(towns.astype(kind).to_frame("town"), Y)
    means, table = Y.groupby(towns).mean(), model.to_frame()
    assert model.summary().endswith(f"town={reference}")
    np.testing.assert_allclose(table.coef, means[table.level] - means[reference])


@pytest.mark.parametrize(
    "levels",
    [
        pd.cut([1, 5, 20], [0, 3, 8, 30]),
        pd.qcut([0.1, 5.5, 20], 3),
        pd.Categorical(pd.to_datetime(["2020-01-01", "2021-01-01", "2022-01-01"])),
        pd.Categorical(["01", "02", "X"]),
        pd.Categorical(["1.50", "2", "3+"]),
        np.array(["TRUE", "FALSE", "unknown"]),
    ],
    ids=["cut", "qcut", "dates", "codes", "decimals", "booleans"],
)
def test_levels_are_known_again_after_a_csv_file(levels):
    frame = pd.DataFrame({"z": levels[np.arange(N) % 3]})
    model = regressor(1).fit(frame, np.arange(N) % 3)
    read = pd.read_csv(io.StringIO(frame[:2].to_csv(index=False)))
    np.testing.assert_allclose(model.predict(read), [0, 1], atol=1e-9)


@pytest.mark.parametrize("value", [1.1, "2.0", 3])
def test_a_value_that_is_not_plainly_one_level_is_refused(value):
    levels = ["1.1", "1.10", "2", *(f"district {letter}" for letter in "abcdefghijklmnopq")]
    model = regressor(1).fit(pd.DataFrame({"z": pd.Categorical(levels * 6)}), Y)
    with pytest.raises(ValueError, match=r"the 20 levels of the fit \('1.1', .* e', \.\.\.\)"):
        model.predict(pd.DataFrame({"z": [value]}))


@pytest.mark.parametrize(
    "levels",
    [
        ["36 months", "60 months"],
        ["1Story", "2Story", "1.5Fin", "SLvl"],
        ["0-9 years", "10-19 years", "20-29 years"],
        ["A11", "A12", "A13"],
        ["1A", "2A", "3A", "1B", "2B", "3B"],
    ],
    ids=str,
)
def test_levels_may_hold_digits(levels):
    frame = pd.DataFrame({"z": np.resize(levels, N)})
    assert len(regressor(1).fit(frame, Y).coef_) == len(levels) - 1
