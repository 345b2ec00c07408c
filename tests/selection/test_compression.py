"""Folds that are made from shared moments, against the rows for which they stand."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsparse_opt as tso
from tests.selection.quick import quick_path
from torchsparse_opt.selection import compression

N, P = 33_000, 8
ROWS = np.arange(N)
FOLDS = {
    "partition": [(ROWS[fold != ROWS % 3], ROWS[fold::3]) for fold in range(3)],
    "expanding": [(ROWS[:stop], ROWS[stop : stop + 50]) for stop in (50, 150, N - 50)],
    "repeats": [(np.r_[ROWS[:200], ROWS[:70]], ROWS[200:]), (ROWS[100:], ROWS[:100])],
}


class ByRows(tso.LeastSquares):
    """A subclass may change the loss, so its folds keep their rows."""


def data(outputs=()):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(N, P)) + rng.normal(size=(N, 1))
    y = X[:, :3] @ rng.normal(size=(3, *outputs)) + rng.normal(size=(N, *outputs)) + 7
    return X * np.logspace(-2, 2, P) + 50, y


def compressed(objective, folds):
    weights = torch.ones(N).double() if objective.weights is None else objective.weights
    training = [torch.as_tensor(train) for train, _ in folds]
    return compression.compressed_folds(objective, weights, training)


@pytest.mark.parametrize("folds", FOLDS.values(), ids=FOLDS)
@pytest.mark.parametrize("outputs", [(), (2,)])
@pytest.mark.parametrize(
    "options",
    [{}, {"intercept": False, "l2": 0.3}, {"weights": ROWS % 4, "offset": np.sin(ROWS)}],
    ids=["plain", "ridge", "weighted"],
)
def test_a_fold_has_the_fits_of_its_rows(folds, outputs, options):
    X, y = data(outputs)
    X[:, 5] = 2  # it stands in for the intercept where there is none
    parts = compressed(tso.LeastSquares(X, y, **options), folds)
    for part, (train, _) in zip(parts, folds, strict=True):
        own = {name: v[train] if np.ndim(v) else v for name, v in options.items()}
        expected, fit = (
            tso.solve(tso.LeastSquares(X[train], y[train], **own), 3),
            tso.solve(part, 3),
        )
        assert part.rows <= P + 3 and fit.loss == pytest.approx(expected.loss, rel=1e-9)
        torch.testing.assert_close(fit.coef, expected.coef, rtol=1e-7, atol=1e-9)
        torch.testing.assert_close(fit.intercept, expected.intercept, rtol=1e-7, atol=1e-7)


def test_folds_that_would_lose_digits_keep_their_rows():
    (X, y), folds = data(), FOLDS["partition"]
    rare, outlier, twin = X.copy(), y.copy(), X.copy()
    rare[:, 0], outlier[1], twin[:, 0] = ROWS == 0, 1e9, X[:, 1]
    for problem, kept in [
        ((rare, y), [True, False, False]),
        ((X, outlier), [False, True, False]),
        ((twin, y), [True] * 3),
        ((X, X[:, 2] - X[:, 3]), [True] * 3),
    ]:
        assert [part is None for part in compressed(tso.LeastSquares(*problem), folds)] == kept
    assert compressed(ByRows(X, y), folds) == [None] * 3


@pytest.mark.parametrize("l2", [None, [tso.StandardizedRidge(1e-5), tso.StandardizedRidge(1)]])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_path_is_that_without_sharing(l2, dtype, device):
    X, y = data()
    X = pd.DataFrame(X.astype(dtype), columns=list("abcdefgh"))
    options = {"constraint": tso.TopK(1, keep=["h"], lower=-20), "cv": 3, "l2": l2}
    shared = quick_path(tso.LeastSquares(X, y, device=device), [0, 3], **options)
    plain = quick_path(ByRows(X.astype(np.float64), y, device=device), [0, 3], **options)
    torch.testing.assert_close(shared.scores, plain.scores, rtol=1e-6, atol=0)
    assert shared.l2 == plain.l2 and torch.equal(shared.best.support, plain.best.support)
