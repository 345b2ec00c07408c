from math import erf, log, sqrt

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from scipy.optimize import brentq

import torchsparse_opt as tso
from tests.selection.quick import quick_path
from torchsparse_opt import datasets

N, P = 60, 12
DATA = datasets.regression(N, P, 3, snr=10, seed=0)
X, Y = DATA.X.numpy(), DATA.y.numpy()


def squares(fit, y=Y):
    return (fit.predict(X).numpy() - y) ** 2


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("aic", lambda rss, k: N * log(rss / N) + 2 * k),
        ("bic", lambda rss, k: N * log(rss / N) + k * log(N)),
        ("ebic", lambda rss, k: N * log(rss / N) + k * log(N) + 2 * k * log(P)),
        ("gic", lambda rss, k: N * log(rss / N) + k * log(P) * log(log(N))),
        ("hbic", lambda rss, k: log(rss / N) + k * log(P) * log(log(N)) / N),
    ],
)
@pytest.mark.parametrize("l2", [0, 0.1])
def test_criteria_match_their_formulas(name, formula, l2):
    path = quick_path(tso.LeastSquares(X, Y, l2=l2), range(1, 11), criterion=name)
    expected = [formula(squares(fit).sum(), k) for k, fit in path.items()]
    np.testing.assert_allclose(path.scores, expected)
    assert path.k == 1 + np.argmin(expected) and path.criterion == name


@pytest.mark.parametrize("name", ["Logistic", "Poisson", "Gamma"])
def test_deviances_match_statsmodels(name):
    rng, eta = np.random.default_rng(0), X @ DATA.coef.numpy() / 3
    y, family = {
        "Logistic": (rng.random(N) < 1 / (1 + np.exp(-eta)), sm.families.Binomial()),
        "Poisson": (rng.poisson(np.exp(eta)), sm.families.Poisson()),
        "Gamma": (rng.gamma(5, np.exp(eta)), sm.families.Gamma(sm.families.links.Log())),
    }[name]
    path = quick_path(getattr(tso, name)(X, y), range(4), criterion="aic")
    for score, (k, fit) in zip(path.scores.tolist(), path.items(), strict=True):
        design = np.column_stack([np.ones(N), X[:, fit.support.numpy()]])
        deviance = sm.GLM(y.astype(float), design, family).fit().deviance
        assert score == pytest.approx(
            2 * k + (N * log(deviance / N) if name == "Gamma" else deviance)
        )


@pytest.mark.parametrize("delta", [1.0, 0.05])
def test_gross_outliers_do_not_hide_the_support_from_huber(delta):
    data = datasets.regression(200, P, 3, snr=10, seed=0)
    y = data.y.numpy() + 1e4 * (np.arange(200) % 10 == 0)
    path = tso.path(tso.Huber(data.X, y, delta=delta), range(5), tso.Auto(effort=0))
    assert torch.equal(path.best.support, data.support)
    r2 = (path[3].predict(data.X).numpy() - y) ** 2
    variance = brentq(lambda v: np.minimum(r2, 4 * v).mean() - v, 1e-3, 1e9)
    phi = np.minimum(r2, delta**2).mean() / erf(delta / sqrt(2 * variance))
    expected = 400 * path.losses.numpy() / phi + np.arange(5) * log(200 * P**2)
    np.testing.assert_allclose(path.scores, expected)


def test_groups_pay_for_their_coefficients_and_for_their_choice():
    groups = tso.Groups(1, labels=np.arange(P) // 3, keep=[0])
    path = quick_path(tso.LeastSquares(X, Y), [2], constraint=groups)
    d = len(path[2].support)
    expected = N * log(squares(path[2]).mean()) + d * log(N) + 2 * 2 * log(4)
    assert d > 2 and float(path.scores[0]) == pytest.approx(expected)


def test_several_outputs_each_have_their_own_variance():
    y = np.column_stack([Y, X[:, 0] + Y[::-1]])
    path = quick_path(tso.LeastSquares(X, y), [4], criterion="aic")
    unexplained = squares(path[4], y).mean(0) / y.var(0)
    assert float(path.scores[0]) == pytest.approx(N * np.log(unexplained).sum() + 8)


def test_a_feature_of_three_classes_has_two_free_coefficients():
    labels = np.digitize(Y + 2 * Y[::-1], [-2, 2])
    by_feature = tso.Groups(1, dim=1)
    path = quick_path(
        tso.Multinomial(X, labels, l2=0.01), [2], constraint=by_feature, criterion="aic"
    )
    likelihood = path[2].predict(X)[np.arange(N), labels].log().sum()
    assert float(path.scores[0]) == pytest.approx(-2 * float(likelihood) + 2 * 4)


def test_whole_weights_are_repeated_rows():
    weights = np.arange(N) % 4
    with pytest.warns(tso.ConvergenceWarning, match="read as counts"):
        weighted = quick_path(tso.LeastSquares(X, Y, weights=weights), range(5), criterion="ebic")
    repeated = quick_path(tso.LeastSquares(X.repeat(weights, 0), Y.repeat(weights)), range(5))
    torch.testing.assert_close(weighted.scores, repeated.scores)


def test_fractional_weights_count_as_their_effective_number():
    weights = np.linspace(0.1, 1, N)
    n = weights.sum() ** 2 / (weights**2).sum()
    path = quick_path(tso.LeastSquares(X, Y, weights=weights / 1000), [3], criterion="bic")
    expected = n * log(np.average(squares(path[3]), weights=weights)) + 3 * log(n)
    assert float(path.scores[0]) == pytest.approx(expected)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("options", [{"criterion": "aic"}, {"cv": 3}])
def test_the_smallest_exact_model_wins(dtype, options):
    X = DATA.X.to(dtype)
    assert quick_path(tso.LeastSquares(X, X @ DATA.coef.to(dtype) + 5), range(8), **options).k == 3
    assert quick_path(tso.LeastSquares(X, np.full(N, 0.1)), range(4), **options).k == 0


def test_sizes_that_could_fit_anything_are_missing_and_never_win():
    data = datasets.regression(24, 60, 2, snr=100, seed=1)
    objective = tso.LeastSquares(data.X, data.y)
    with pytest.warns(tso.ConvergenceWarning, match="at size 30, .* exceeds the rank") as caught:
        path = quick_path(objective, [0, 1, 2, 13, 22, 23, 30], criterion="ebic")
    assert len(caught) == 1 and path.k == 2
    assert path.scores.isnan().tolist() == [False] * 3 + [True] * 4
    with pytest.raises(ValueError, match="no size from 20 to 22 has a finite score"):
        _ = quick_path(objective, [20, 22]).best


def test_a_function_scores_each_fit_and_its_missing_scores_never_win():
    scores = [np.nan, 2.0, torch.tensor(1.0), -np.inf, 1.0]
    path = quick_path(tso.LeastSquares(X, Y), range(5), criterion=lambda f: scores[len(f.support)])
    assert path.k == 2
