"""Tweedie and Quantile against scikit-learn, and the newer models under every solver."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest
from sklearn.linear_model import QuantileRegressor, TweedieRegressor
from sklearn.metrics import mean_pinball_loss

import torchsparse_opt as tso
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt.sklearn import SparseRegressor
from torchsparse_opt.solvers.registry import SOLVERS

N = 200
RNG = np.random.default_rng(0)
X, WEIGHTS = RNG.normal(size=(N, 6)) * [1, 3, 0.2, 1, 1, 5], RNG.uniform(0.5, 2, N)
ETA = X[:, 0] - 0.8 * X[:, 3]
REAL = ETA + RNG.standard_t(2, N) / 2
CLAIMS = 900 * RNG.gamma(RNG.poisson(np.exp(ETA / 2)), np.exp(ETA / 2))  # many are exactly 0


@pytest.mark.parametrize("power", [1, 1.2, 1.5, 2, 3])
def test_tweedie_matches_scikit_learn(power):
    y = CLAIMS / 900 + (power >= 2)
    peer = TweedieRegressor(power=power, link="log", alpha=0.01, tol=1e-12, max_iter=500)
    fit = tso.solve(tso.Tweedie(X, y, power=power, l2=0.01, weights=WEIGHTS), 6)
    np.testing.assert_allclose(fit.predict(X), peer.fit(X, y, WEIGHTS).predict(X), rtol=1e-5)


@pytest.mark.parametrize(("level", "k"), [(0.5, 3), (0.9, 3), (0.05, 2), (0.7, 6)])
def test_quantile_finds_the_best_subset_by_linear_programs(level, k):
    def by_program(support):
        peer = QuantileRegressor(quantile=level, alpha=0).fit(X[:, support], REAL, WEIGHTS)
        return mean_pinball_loss(
            REAL, peer.predict(X[:, support]), sample_weight=WEIGHTS, alpha=level
        )

    fit = tso.solve(tso.Quantile(X, REAL, quantile=level, weights=WEIGHTS), k)
    assert fit.loss == pytest.approx(min(map(by_program, combinations(range(6), k))), rel=1e-6)


@pytest.mark.parametrize(
    ("options", "y"),
    [({"loss": "tweedie"}, CLAIMS), ({"loss": "quantile", "quantile": 0.8}, REAL)],
)
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_the_choice_of_k_ignores_the_units_of_y(options, y, unit):
    model = SparseRegressor(solver=QUICK, **options).fit(X, y * unit)
    assert model.get_support(indices=True).tolist() == [0, 3] and model.score(X, y * unit) > 0.2


MODELS = {
    "ordinal": lambda: tso.Ordinal(X, np.digitize(REAL, [-1, 0, 1])),
    "negative binomial": lambda: tso.NegativeBinomial(X, (CLAIMS / 300).round()),
    "tweedie": lambda: tso.Tweedie(X, CLAIMS),
    "quantile": lambda: tso.Quantile(X, REAL, quantile=0.3),
    "cox": lambda: tso.Cox(
        X, np.exp(-REAL), WEIGHTS > 0.7, strata=X[:, 4] > 0, entry=np.exp(-REAL) - 2 * WEIGHTS
    ),
}


@cache
def chosen(name):
    return quick_path(MODELS[name](), range(3), cv=2).best


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name not in ("arht", "exact")])
@pytest.mark.parametrize("name", MODELS)
def test_every_solver_fits_every_model(name, solver):
    fit = tso.solve(MODELS[name](), 2, solver)
    assert fit.support.tolist() == chosen(name).support.tolist() == [0, 3]
    assert fit.loss == pytest.approx(chosen(name).loss, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tso.Tweedie(X, REAL), "be non-negative"),
        (lambda: tso.Tweedie(X, CLAIMS, power=2.5), "be positive"),
        (lambda: tso.Tweedie(X, CLAIMS, power=0.5), "at least 1"),
        (lambda: tso.Quantile(X, REAL, quantile=90), "between 0 and 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
