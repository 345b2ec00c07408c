import numpy as np
import pytest
import torch
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from torch.testing import assert_close

import torchsparse_opt as tso

A = torch.randn(30, 50, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
y = A[:, [4, 9]] @ torch.tensor([2.0, -1.0]).double()


def test_scipy_operator():
    fit = tso.solve(tso.LeastSquares(aslinearoperator(A.numpy()), y), 2, "htp")
    assert_close(fit.coef, tso.solve(tso.LeastSquares(A, y), 2, "htp").coef)


def test_float32_functions_give_float32_results():
    single = A.float()
    X = tso.Operator(A.shape, lambda v: single @ v, lambda r: r @ single)
    assert_close(
        tso.solve(tso.LeastSquares(X, y), 2, "htp").coef[[4, 9]], torch.tensor([2.0, -1.0])
    )


def test_functions_may_spoil_their_argument_and_reuse_their_result():
    def wasteful(matrix):
        result = matrix.new_empty(len(matrix))
        return lambda v: (torch.mv(matrix, v, out=result), v.zero_())[0]

    X = tso.Operator(A.shape, wasteful(A), wasteful(A.T))
    assert tso.solve(tso.LeastSquares(X, y), 2, "htp").support.tolist() == [4, 9]


def test_estimated_deviations_are_close_and_repeatable():
    rng = np.random.default_rng(0)
    B = torch.from_numpy(rng.normal(size=(1500, 1500)) * np.logspace(-3, 3, 1500) + 1e3)
    B[:, 0] = 5
    rows = []
    X = tso.Operator(B.shape, lambda v: v @ B.T, lambda r: rows.extend(r) or r @ B, batched=True)
    weights = B.new_tensor(1 / 1500)
    mean, deviation = X.moments(weights)
    assert len(rows) < 100
    assert_close(mean, B.mean(0))
    assert_close(deviation, B.std(0, correction=0), rtol=0.4, atol=0)
    assert torch.equal(deviation, X.moments(weights)[1])


def test_recovers_thousands_of_coefficients_in_fewer_products_than_that():
    rng, p, n, k = np.random.default_rng(0), 2**15, 2**14, 2000
    rows, truth, calls = rng.choice(p, n, replace=False), np.zeros(p), []
    truth[rng.choice(p, k, replace=False)] = rng.uniform(1, 2, k) * rng.choice([-1, 1], k)

    def measure(v):
        calls.append(None)
        return dct(np.asarray(v), norm="ortho")[rows]

    def spread(r):
        return idct(np.bincount(rows, r, p), norm="ortho")

    X = tso.Operator((n, p), measure, spread)
    fit = tso.solve(tso.LeastSquares(X, measure(truth), intercept=False), k, "htp")
    assert_close(fit.coef, torch.from_numpy(truth), rtol=0, atol=1e-6)
    assert len(calls) < k


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((30, A.mv, A.T.mv), TypeError, "shape must be"),
        (((30, 50.0), A.mv, A.T.mv), TypeError, r"shape\[1\]"),
        (((30, 50), A.mv, None), TypeError, "rmatvec must be a function"),
        (((30, 50), lambda v: v, A.T.mv), ValueError, r"matvec must return shape \(30,\)"),
        (((30, 50), A.mv, lambda r: 2 * r @ A), ValueError, "must be the transpose"),
        (((30, 50), lambda v: A @ v / 0, A.T.mv), ValueError, "must be finite"),
        (((30, 50), lambda v: A @ v * 1j, A.T.mv), TypeError, "result of matvec must be real"),
    ],
)
def test_bad_operators(arguments, error, message):
    with pytest.raises(error, match=message):
        tso.Operator(*arguments)


def test_scipy_operator_without_a_transpose():
    with pytest.raises(TypeError, match="no rmatvec"):
        tso.LeastSquares(LinearOperator(A.shape, A.numpy().dot, dtype=float), y)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_constant_columns_of_a_tall_operator_are_never_selected(dtype):
    B = torch.randn(30_000, 80, generator=torch.Generator().manual_seed(0), dtype=dtype)
    B[:, 2:] = torch.linspace(1, 9, 78)
    X = tso.Operator(B.shape, lambda v: v @ B.T, lambda r: r @ B, dtype=dtype, batched=True)
    assert not X.moments(torch.tensor(1 / len(B), dtype=torch.float64))[1][2:].any()
    fit = tso.solve(tso.LeastSquares(X, B[:, 0] + B[:, 1].sin()), 4, "htp")
    assert fit.support.tolist() == [0, 1]
