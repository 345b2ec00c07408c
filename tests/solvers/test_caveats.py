"""Fits that converge, and yet have no single answer."""

import numpy as np
import pandas as pd
import pytest

import torchsparse_opt as tso

RNG = np.random.default_rng(0)
x, FLAG, OTHER = RNG.normal(size=300), np.arange(300) % 5 == 0, np.arange(300) % 50 == 1
X = pd.DataFrame({"x": x, "flag": FLAG, "other": OTHER})
LATENT, COUNTS = x + RNG.logistic(size=300), RNG.poisson(np.exp(x / 2))
TIMES = RNG.exponential(size=300) / np.exp(x)
SEPARATED = {
    "logistic": lambda **o: tso.Logistic(X, (LATENT > 0) | FLAG, **o),
    "multinomial": lambda **o: tso.Multinomial(X, np.digitize(LATENT, [-1, 1]) * ~FLAG, **o),
    "poisson": lambda **o: tso.Poisson(X, COUNTS * ~FLAG, **o),
    "cox": lambda **o: tso.Cox(X, TIMES, ~FLAG, **o),
}


@pytest.mark.parametrize("solver", ["auto", "omp", "htp"])
@pytest.mark.parametrize("name", SEPARATED)
def test_a_dummy_that_predicts_some_rows_perfectly_is_named(name, solver):
    with pytest.warns(tso.ConvergenceWarning, match="feature 'flag' predicts some rows"):
        tso.solve(SEPARATED[name](l2=0), 9, solver)
    assert tso.solve(SEPARATED[name](l2=1e-3), 9, solver).coef.abs().max() < 10


def test_several_dummies_and_the_reference_level_are_found():
    with pytest.warns(tso.ConvergenceWarning, match="features 'flag', 'other' predict"):
        tso.solve(tso.Logistic(X, ((LATENT > 0) | FLAG) & ~OTHER, l2=0), 3)
    with pytest.warns(tso.ConvergenceWarning, match="at size 2, feature 1 predicts"):
        tso.path(tso.Poisson(np.c_[x, ~FLAG * 1e4], COUNTS * ~FLAG, l2=0), range(3))


def test_only_a_bound_on_its_way_stops_a_coefficient():
    objective = SEPARATED["poisson"](l2=0)
    assert tso.solve(objective, tso.TopK(2, lower={"flag": -15})).coef[1] == pytest.approx(-15)
    with pytest.warns(tso.ConvergenceWarning, match="'flag'"):
        tso.solve(objective, tso.TopK(2, lower={"x": 0}, upper={"flag": 1}))


def test_a_huge_but_finite_effect_does_not_warn():
    y = np.where(FLAG, COUNTS, 10**7 + COUNTS)
    expected = np.log(y[FLAG].mean() / y[~FLAG].mean())
    assert tso.solve(tso.Poisson(X[["flag"]], y), 1).coef[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("p", [8, 60])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_budget_above_the_rank_of_tall_data_warns(p, dtype):
    rng = np.random.default_rng(1)
    A = (rng.normal(size=(300, 5)) @ rng.normal(size=(5, p))).astype(dtype)
    for objective in (tso.LeastSquares(A, LATENT), tso.Logistic(A, LATENT > 0)):
        with pytest.warns(tso.ConvergenceWarning, match=r"rank of X \(5 independent"):
            tso.solve(objective, 7, "omp")
        assert len(tso.solve(objective, 5, "omp").support) == 5
