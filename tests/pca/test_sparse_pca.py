import math
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.decomposition import PCA
from sklearn.utils import estimator_checks

import torchsparse_opt as tso
from tests.guards import device_guard
from torchsparse_opt.pca.search import MAX_ENUMERATED_ENTRIES
from torchsparse_opt.sklearn import SparsePCA


def draw(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, p)) + rng.normal(size=(n, 3)) @ rng.normal(size=(3, p)) / 2 + 5


def by_enumeration(S, k):
    sets = np.array(list(combinations(range(len(S)), k)))
    return np.linalg.eigvalsh(S[sets[:, :, None], sets[:, None, :]])[:, -1].max()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("enumerated", [True, False], ids=["enumeration", "search"])
def test_small_problems_reach_the_optimum(seed, enumerated):
    p, k = (14, 1 + seed) if enumerated else [(24, 5), (20, 6), (18, 7), (17, 8)][seed % 4]
    assert (math.comb(p, k) * k * k <= MAX_ENUMERATED_ENTRIES) == enumerated
    X = draw(10 + 5 * seed, p, seed)
    found = tso.sparse_pca(X, k)
    assert float(found.explained_variance) == pytest.approx(by_enumeration(np.cov(X.T), k))
    assert float(found.transform(X).var()) == pytest.approx(float(found.explained_variance))
    assert found.components.count_nonzero() == k and found.components.norm() == pytest.approx(1)


@pytest.mark.parametrize("n", [8, 50])
def test_without_a_limit_it_is_pca(n):
    X = draw(n, 12)
    model, peer = SparsePCA(99, 3).fit(X), PCA(3).fit(X)
    np.testing.assert_allclose(model.components_, peer.components_, atol=1e-9)
    np.testing.assert_allclose(model.explained_variance_ratio_, peer.explained_variance_ratio_)
    scores = model.transform(X)
    np.testing.assert_allclose(model.inverse_transform(scores), peer.inverse_transform(scores))


def test_later_components_are_credited_only_with_what_is_new():
    X = draw(20, 60)
    found = tso.sparse_pca(X, [8, 3, 5], 3)
    R = np.linalg.qr(found.transform(X).numpy())[1]
    np.testing.assert_allclose(found.explained_variance, R.diagonal() ** 2 / 19)
    assert found.components.count_nonzero(1).tolist() == [8, 3, 5]
    given = tso.sparse_pca(np.cov(X.T), [8, 3, 5], 3, covariance=True)
    torch.testing.assert_close(given.components, found.components)


@pytest.mark.parametrize(
    "convert", [scipy.sparse.csr_array, pd.DataFrame, np.float32, lambda X: X * 1e-100]
)
@pytest.mark.parametrize("n", [20, 80])
def test_containers_and_units_give_the_same_components(convert, n):
    X = draw(n, 50) * (draw(n, 50, 1) > 5)
    found, plain = tso.sparse_pca(convert(X), 6, 2), tso.sparse_pca(X, 6, 2)
    np.testing.assert_allclose(found.components, plain.components, atol=1e-5)


def test_it_follows_its_input(device):
    X = torch.tensor(draw(20, 50), dtype=torch.float32, device=device)
    with device_guard():
        scores = tso.sparse_pca(X, 6, 2).transform(X)
    assert (scores.dtype, scores.device, scores.shape) == (X.dtype, X.device, (20, 2))


def test_components_beyond_the_rank_are_zero_and_warn():
    with pytest.warns(tso.ConvergenceWarning, match="no variance left after 2"):
        found = tso.sparse_pca(draw(3, 30), 8, 4)
    assert found.components.any(1).tolist() == [True, True, False, False]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X: tso.sparse_pca(X, 0), "k must be at least 1"),
        (lambda X: tso.sparse_pca(X, [2, 2]), "2 counts"),
        (lambda X: tso.sparse_pca(X, 2, 6), "only 5"),
        (lambda X: tso.sparse_pca(X[:1], 2), "two rows"),
        (lambda X: tso.sparse_pca(X * np.nan, 2), "must be finite"),
        (lambda X: tso.sparse_pca(X[:5], 2, covariance=True), "symmetric"),
        (
            lambda X: tso.sparse_pca(pd.DataFrame(X), 2).transform(pd.DataFrame(X).iloc[:, ::-1]),
            "order",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(draw(9, 5))


@estimator_checks.parametrize_with_checks([SparsePCA(2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)
