import math
from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.guards import device_guard
from torchsparse_opt import datasets

GENERATORS = {
    "regression": partial(datasets.regression, rho=0.7),
    "sdar_banded": datasets.sdar_banded,
    "sdar_autoregressive": datasets.sdar_autoregressive,
    "gaussian": datasets.sensing,
    "dct": partial(datasets.sensing, matrix="dct"),
    "logistic": partial(datasets.logistic, rho=0.5, intercept=True),
    "group_sparse": partial(datasets.group_sparse, group_size=1),
    "tree_sparse": datasets.tree_sparse,
}
every_generator = pytest.mark.parametrize("make", GENERATORS.values(), ids=GENERATORS)


@every_generator
def test_one_seed_is_one_problem_in_both_dtypes(make, device):
    state = torch.get_rng_state()
    wide = make(30, 40, 5, seed=3)
    with device_guard():
        narrow = make(30, 40, 5, seed=3, device=device, dtype=torch.float32)
    for name in ("X", "y", "coef"):
        expected = getattr(wide, name).to(device, torch.float32)
        assert_close(getattr(narrow, name), expected, rtol=1e-4, atol=1e-4)
    assert torch.equal(make(30, 40, 5, seed=3).y, wide.y)
    assert not torch.equal(make(30, 40, 5, seed=4).X, wide.X)
    assert torch.equal(torch.get_rng_state(), state)


@every_generator
@pytest.mark.parametrize("k", [0, 1, np.int64(7), 12])
def test_shapes_and_support_size(make, k):
    data = make(5, np.int64(12), k)
    assert (data.X.shape, data.y.shape, data.coef.shape) == ((5, 12), (5,), (12,))
    assert len(data.support) == k
    assert data.y.isfinite().all()


@every_generator
@pytest.mark.parametrize(
    ("name", "value"),
    [("n", 0), ("p", -1), ("k", 13), ("k", -1), ("k", 1.5), ("k", True), ("dtype", torch.int64)],
)
def test_bad_arguments_are_named(make, name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} must be"):
        make(**{"n": 5, "p": 12, "k": 3, name: value})


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (datasets.regression, "rho", 1.5),
        (datasets.regression, "snr", math.nan),
        (datasets.sdar_banded, "noise", 0.0),
        (datasets.sdar_autoregressive, "ratio", 0.5),
        (datasets.sensing, "matrix", "fft"),
        (datasets.group_sparse, "group_size", 5),
    ],
)
def test_bad_options_are_named(make, name, value):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        make(5, 12, 2, **{name: value})


@pytest.mark.parametrize("rho", [-0.5, 0.9, 1.0])
def test_columns_follow_the_autoregression(rho):
    expected = datasets.regression(4, 700, 1).X
    for j in range(1, 700):
        expected[:, j] = rho * expected[:, j - 1] + math.sqrt(1 - rho**2) * expected[:, j]
    assert_close(datasets.regression(4, 700, 1, rho=rho).X, expected)


def test_regression_has_the_stated_covariance_and_snr():
    data = datasets.regression(40000, 8, 4, rho=0.6, snr=2)
    lags = (torch.arange(8)[:, None] - torch.arange(8)).abs().double()
    assert_close(data.X.T.cov(), 0.6**lags, atol=0.03, rtol=0)
    signal = data.X @ data.coef
    assert signal.var() / (data.y - signal).var() == pytest.approx(2, rel=0.03)
    sizes = data.coef[data.support].abs()
    assert 1 <= sizes.min() <= sizes.max() <= 2


def test_sdar_banded_mixes_neighbours_of_length_root_n():
    base = datasets.sdar_banded(700, 400, 50, rho=0.0).X
    assert_close(base.norm(dim=0), torch.full_like(base[0], math.sqrt(700)))
    data = datasets.sdar_banded(700, 400, 50, rho=0.4, noise=2.0)
    assert_close(data.X[:, 1:-1], base[:, 1:-1] + 0.4 * (base[:, 2:] + base[:, :-2]))
    assert_close(data.X[:, [0, -1]], base[:, [0, -1]])
    values = data.coef[data.support] / (2 * math.sqrt(2 * math.log(400) / 700))
    assert 1 <= values.min() < 20 < 80 < values.max() <= 100
    assert (data.y - data.X @ data.coef).std() == pytest.approx(2, rel=0.1)


def test_sdar_autoregressive_spans_the_ratio():
    data = datasets.sdar_autoregressive(10, 50, 8, ratio=1000, noise=0)
    sizes = data.coef[data.support].abs()
    assert (sizes.min(), sizes.max()) == (1, 1000)
    assert_close(data.y, data.X @ data.coef)


@pytest.mark.parametrize("matrix", ["gaussian", "dct"])
def test_sensing_is_noiseless_with_unit_columns(matrix):
    data = datasets.sensing(16, 64, 4, matrix=matrix)
    assert_close(data.X.norm(dim=0), torch.ones(64).double())
    assert_close(data.y, data.X @ data.coef)


def test_dct_rows_are_cosines():
    X = datasets.sensing(16, 64, 4, matrix="dct").X
    # cos 2t = 2 cos² t − 1, so with a constant first column these three are dependent.
    assert_close(X[:, 0], torch.full_like(X[:, 0], 0.25))
    assert torch.linalg.matrix_rank(torch.stack([X[:, 0], X[:, 5] ** 2, X[:, 10]])) == 2


def test_logistic_labels_follow_the_model():
    from sklearn.linear_model import LogisticRegression

    data = datasets.logistic(20000, 4, 2, rho=0.5, intercept=True)
    model = LogisticRegression(C=1e6).fit(data.X, data.y)
    np.testing.assert_allclose(model.coef_[0], data.coef.numpy(), atol=0.1)
    assert model.intercept_[0] == pytest.approx(data.intercept, abs=0.1)
    assert data.intercept != datasets.logistic(5, 4, 2).intercept == 0


def test_logistic_independent_shifts_only_the_positive_rows(device):
    with device_guard():
        X, y = datasets.logistic_independent(400, 400, device=device)
    assert y.sum() == 200
    assert X[y == 0].mean(1).std().item() == pytest.approx(0.05, rel=0.2)
    assert X[y == 1].mean(1).std().item() == pytest.approx(1, rel=0.2)


def test_group_sparse_fills_whole_groups():
    data = datasets.group_sparse(5, 40, 3, group_size=5)
    assert data.labels[data.support].unique(return_counts=True)[1].tolist() == [5, 5, 5]


@pytest.mark.parametrize("seed", range(5))
def test_tree_sparse_is_a_rooted_subtree(seed):
    data = datasets.tree_sparse(5, 100, 20, seed=seed)
    assert data.parents[:4].tolist() == [-1, 0, 0, 1]
    assert set(data.parents[data.support].tolist()) <= {-1, *data.support.tolist()}
