"""A column pays for its levels: noise changes nothing, and a column that matters is found."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression

import torchsparse_opt as tso
from torchsparse_opt.designs.subset import ColumnSubset
from torchsparse_opt.selection.shortlist import Shortlist
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

N, RNG = 240, np.random.default_rng(0)
NUMBERS = pd.DataFrame(RNG.normal(size=(N, 4)), columns=list("abcd"))
SIGNAL, NOISE = 0.6 * NUMBERS.a + 0.5 * NUMBERS.b, RNG.normal(size=N)
TOWN, PAIR = RNG.integers(60, size=N), np.arange(N) // 2
FRAME = NUMBERS.assign(town=pd.Categorical(TOWN), pair=pd.Categorical(PAIR))
FRAME = FRAME[["town", "a", "pair", "b", "c", "d"]]
Y, EFFECTS = SIGNAL + NOISE, RNG.normal(size=60)[TOWN]

regressor = partial(SparseRegressor, solver=tso.Auto(effort=0))
classifier = partial(SparseClassifier, solver=tso.Auto(effort=0))


def chosen(model):
    return model.get_feature_names_out().tolist()


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (regressor(), Y),
        (regressor(2), Y),
        (regressor(cv=3), Y),
        (regressor(criterion="bic", sizes=range(4)), Y),
        (regressor(1, keep="c", lower={"a": 0}), Y),
        (regressor(2), np.c_[Y, SIGNAL + NOISE[::-1]]),
        (regressor(2, loss="cox"), np.c_[np.exp(-Y), np.ones(N)]),
        (regressor(loss="poisson"), RNG.poisson(np.exp(SIGNAL))),
        (classifier(), Y > 0),
        (classifier(2), np.digitize(Y, [-0.5, 0.5])),
    ],
)
def test_columns_of_noise_with_many_levels_change_nothing(model, y):
    model.fit(NUMBERS, y)
    names, expected, table = chosen(model), model.predict(NUMBERS), model.to_frame()
    assert "a" in names and chosen(model.fit(FRAME, y)) == names
    np.testing.assert_allclose(model.predict(FRAME).astype(float), expected, atol=1e-6)
    pd.testing.assert_frame_equal(model.to_frame(), table)
    assert model.coef_.shape[-1] == len(model.coef_names_) == 4 + len(set(TOWN)) - 1 + N // 2 - 1
    if model.path_ is not None:
        assert model.path_.best.feature_names == model.coef_names_
        np.testing.assert_array_equal(model.path_.best.coef.flatten(), model.coef_.flatten())


@pytest.mark.parametrize("k", [None, 3])
def test_many_levels_that_matter_are_found_and_fitted_in_full(k):
    model = regressor(k).fit(FRAME, y := Y + EFFECTS)
    assert chosen(model)[:3] == ["town", "a", "b"]
    dummies = pd.get_dummies(FRAME[chosen(model)])
    np.testing.assert_allclose(
        model.predict(FRAME), LinearRegression().fit(dummies, y).predict(dummies)
    )


def test_outliers_with_levels_of_their_own_do_not_buy_their_column():
    lone = np.arange(N) < 8
    frame = NUMBERS.assign(town=pd.Categorical(np.where(lone, np.arange(N), 8 + TOWN % 20)))
    y = Y + 5 * lone * (-1) ** np.arange(N)
    assert "town" not in chosen(regressor().fit(frame, y))


@pytest.mark.parametrize(("k", "left_out"), [(4, {"town", "pair"}), (5, {"pair"})])
def test_a_given_k_is_filled_with_the_fewest_useless_levels(k, left_out):
    assert set(FRAME).difference(chosen(regressor(k).fit(FRAME, Y))) == left_out


def test_groups_of_dummies_pay_unless_they_come_as_a_constraint_with_a_given_k():
    X = np.c_[NUMBERS, np.eye(N // 2)[PAIR]]
    groups = [0, 1, 2, 3] + [4] * (N // 2)
    assert regressor(groups=groups).fit(X, Y).get_support(indices=True).tolist() == [0, 1]
    assert regressor(2, groups=groups).fit(X, Y).get_support(indices=True).tolist() == [0, 1]
    by_loss = regressor(1, constraint=tso.Groups(1, labels=groups))
    assert by_loss.fit(X, Y).get_support(indices=True).min() >= 4


def test_a_criterion_of_the_callers_gets_all_the_columns():
    X, groups = np.c_[np.eye(N // 2)[PAIR], NUMBERS], [4] * (N // 2) + [0, 1, 2, 3]
    model = regressor(groups=groups, criterion=lambda fit: abs(fit.coef[-4:].count_nonzero() - 2))
    assert model.fit(X, Y).get_support(indices=True).tolist() == [N // 2, N // 2 + 1]
    model.set_params(criterion=lambda fit: -len(fit.coef) * len(fit.support), sizes=[1])
    assert model.fit(X, Y).path_.scores.tolist() == [-X.shape[1]]


def test_a_shortlist_of_a_streamed_matrix_is_not_copied():
    X = torch.tensor(NUMBERS.to_numpy()) + 1e4
    listed = torch.tensor([0, 1, 3])
    design = Shortlist(listed, 4, None).design(tso.Streamed(X, resident=8))
    assert isinstance(design, ColumnSubset)
    fits = [tso.solve(tso.LeastSquares(part, Y), 2, "omp") for part in (design, X[:, listed])]
    torch.testing.assert_close(fits[0].coef, fits[1].coef)


def test_the_ebic_charges_a_factor_as_one_coefficient_and_two_for_each_further_level():
    frame = pd.DataFrame({"ward": pd.Categorical(TOWN % 5), "a": NUMBERS.a})
    model = regressor(criterion="ebic").fit(frame, y := TOWN % 5 + NOISE)
    within = (y - pd.Series(y).groupby(TOWN % 5).transform("mean")).var(ddof=0)
    expected = N * np.log(within / y.var()) + np.log(N) + 2 * 3 + 2 * np.log(2)
    assert float(model.path_.scores[1] - model.path_.scores[0]) == pytest.approx(expected)


@pytest.mark.parametrize("constant", ["york", 7.0])
def test_a_constant_column_is_no_candidate(constant):
    plain, padded = (regressor().fit(X, Y) for X in (NUMBERS, NUMBERS.assign(same=constant)))
    torch.testing.assert_close(padded.path_.scores[:5], plain.path_.scores)
    assert padded.summary().endswith("k=2, chosen by ebic")


def test_columns_pay_on_any_device(device):
    frame = NUMBERS.assign(town=pd.Categorical(TOWN % 30))  # dense, as MPS needs
    assert chosen(regressor(3, device=device).fit(frame, Y + TOWN % 3)) == ["a", "b", "town"]
    assert chosen(classifier(2, device=device).fit(frame, Y > 0)) == ["a", "b"]
