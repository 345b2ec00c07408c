"""Huber's default delta."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsparse_opt as tso

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(300, 400)), RNG.normal(size=300)
CLEAN = 20 * X[:, 5:11].sum(1) + NOISE
Y = CLEAN + 1e4 * (np.arange(300) % 10 == 0)


def test_it_follows_the_noise_and_neither_signal_nor_outliers(device):
    assert tso.Huber(X, CLEAN, device=device).delta == pytest.approx(1.345, rel=0.2)
    assert tso.Huber(X, Y, device=device).delta == pytest.approx(1.5, rel=0.25)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_fit_is_blind_to_the_units_of_y(unit):
    plain, scaled = (tso.solve(tso.Huber(X, u * (Y + 50)), 6, "omp") for u in (1, unit))
    assert scaled.support.tolist() == list(range(5, 11))
    torch.testing.assert_close(scaled.coef / unit, plain.coef)


def test_weights_offsets_and_sparse_columns_count():
    counts, delta = np.arange(300) % 3, tso.Huber(X, Y).delta
    repeated = tso.Huber(X.repeat(counts, 0), Y.repeat(counts))
    assert tso.Huber(X, Y, weights=counts).delta == pytest.approx(repeated.delta)
    assert tso.Huber(X, Y + 1e3 * X[:, 0], offset=1e3 * X[:, 0]).delta == pytest.approx(delta)
    assert tso.Huber(scipy.sparse.csr_array(X), Y).delta == pytest.approx(delta)


@pytest.mark.parametrize("y", [np.zeros(300), np.full(300, 0.1), 2 * X[:, 1], 1.0 * (NOISE > 1)])
def test_responses_that_are_mostly_fitted_exactly(y):
    fit = tso.solve(tso.Huber(X[:, :5], y), 1)
    assert fit.converged and np.median(np.abs(fit.predict(X[:, :5]).numpy() - y)) < 1e-3


def test_a_given_delta_stands():
    assert tso.Huber(X, Y, delta=7).delta == 7
