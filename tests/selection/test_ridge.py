import numpy as np
import pytest
import torch
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, cross_val_score

import torchsparse_opt as tso
from tests.selection.quick import QUICK, quick_path
from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

RNG = np.random.default_rng(0)
X = RNG.normal(size=(45, 12))
Y = X.sum(1) / 3 + RNG.normal(size=45) * 1.2  # weak, and spread over all the features
FOLDS, GRID = KFold(3), [0, 0.3, 30]


def test_the_ridges_scores_are_scikit_learns():
    path = quick_path(tso.LeastSquares(X, Y, l2=5), [12], l2=GRID, cv=FOLDS)
    for l2 in GRID:
        scores = cross_val_score(Ridge(30 * l2), X, Y, cv=FOLDS, scoring="neg_mean_squared_error")
        assert path.ridges[l2] == (12, pytest.approx(-scores.mean() / 2))
    assert path.l2 == 0.3 and "l2=0.3" in repr(path)
    np.testing.assert_allclose(path.best.coef, Ridge(45 * 0.3).fit(X, Y).coef_)


def test_it_chooses_as_separate_paths_would():
    paths = {l2: quick_path(tso.LeastSquares(X, Y, l2=l2), range(5), cv=FOLDS) for l2 in GRID}
    joint = quick_path(tso.LeastSquares(X, Y), range(5), l2=np.array(GRID), cv=FOLDS)
    assert joint.l2 == min(paths, key=lambda l2: paths[l2].scores.min())
    torch.testing.assert_close(joint.scores, paths[joint.l2].scores)


def test_auto_ignores_units_and_shrinks_only_weak_signals():
    units, options = np.logspace(-4, 4, 12), {"l2": "auto", "cv": FOLDS, "solver": QUICK}
    plain, scaled = (SparseRegressor(**options).fit(A, Y) for A in (X, X * units))
    np.testing.assert_allclose(scaled.coef_ * units, plain.coef_, rtol=1e-6)
    strong = SparseRegressor(**options).fit(X, X[:, 3] + Y / 100)
    assert plain.l2_ >= 0.1 and strong.l2_ <= 0.01


def test_an_estimator_with_a_given_k_still_chooses_its_ridge():
    model = SparseClassifier(3, l2=[1e-3, 0.1], solver=QUICK).fit(X, Y > 0)
    same = SparseClassifier(3, l2=model.l2_, solver=QUICK).fit(X, Y > 0)
    assert model.k_ == 3 and model.path_.fold_scores.shape == (5, 1)
    np.testing.assert_allclose(model.coef_, same.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l2": GRID, "criterion": "bic"}, "cannot choose among ridges"),
        ({"l2": []}, "l2 is empty"),
        ({"l2": [1, -1]}, "non-negative"),
        ({"l2": "best"}, "or 'auto'"),
    ],
)
def test_bad_ridges_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        tso.path(tso.LeastSquares(X, Y), **options)
