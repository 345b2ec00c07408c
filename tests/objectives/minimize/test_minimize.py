import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torchsparse_opt as tso
from torchsparse_opt.linalg.cg import conjugate_gradient
from torchsparse_opt.linalg.cholesky import solve_symmetric
from torchsparse_opt.objectives.minimize.newton import minimize

DATA = tso.datasets.regression(60, 8, 4, rho=0.8, snr=2, seed=0)
X, y = DATA.X * torch.logspace(-1, 1, 8), DATA.y


@pytest.mark.parametrize("blank", [0, 600], ids=["Cholesky", "conjugate gradients"])
@pytest.mark.parametrize(
    "limits", [{"lower": -0.3, "upper": 0.5}, {"radius": 0.6}, {"lower": 0, "radius": 0.4}]
)
def test_bounds_and_radius_agree_with_scipy(limits, blank):
    sign = np.where(y > 0, 1, -1)
    expected = scipy.optimize.minimize(
        lambda b: np.logaddexp(0, -sign * (X.numpy() @ b[1:] + b[0])).mean(),
        np.zeros(9),
        bounds=[(None, None)] + [(limits.get("lower"), limits.get("upper"))] * 8,
        constraints={
            "type": "ineq",
            "fun": lambda b: limits.get("radius", 99) ** 2 - b[1:] @ b[1:],
        },
        tol=1e-14,
        options={"maxiter": 500},
    )
    padded = torch.nn.functional.pad(X, (0, blank))
    problem = tso.Problem(tso.Logistic(padded, y > 0), tso.TopK(8 + blank, **limits))
    point = problem.refit(torch.ones_like(problem.free), problem.start.x)
    assert point.value == pytest.approx(expected.fun, rel=1e-7)
    assert problem.objective.decode(point.x)[0][:8].numpy() == pytest.approx(
        expected.x[1:], abs=1e-3
    )


def test_least_absolute_deviations_agree_with_linear_programming():
    n, p = X.shape
    program = scipy.optimize.linprog(
        np.r_[np.zeros(p), np.ones(2 * n) / n],
        A_eq=np.c_[X, np.eye(n), -np.eye(n)],
        b_eq=y.numpy(),
        bounds=[(None, None)] * p + [(0, None)] * (2 * n),
    )
    objective = tso.Function(lambda b: (X @ b - y).abs().mean(), X[0])
    assert minimize(objective, objective.zeros()).value == pytest.approx(program.fun, rel=1e-5)


def test_a_singular_quadratic_gives_a_finite_minimiser():
    twins = tso.LeastSquares(torch.cat([X, X], 1), y)
    single = tso.LeastSquares(X, y)
    assert minimize(twins, twins.zeros()).value == pytest.approx(
        minimize(single, single.zeros()).value
    )


def test_an_indefinite_matrix_still_gives_a_descent_direction():
    H, b = torch.tensor([[1.0, 3], [3, 1]]).double(), torch.tensor([1.0, -1]).double()
    assert_close(solve_symmetric(H, b), b / 2)


def test_conjugate_gradients_solve_a_batch():
    H, b = X.T @ X, torch.stack([X.T @ y, X[0], 0 * X[0]])
    found = conjugate_gradient(lambda v: v @ H, b, diagonal=H.diagonal(), tol=1e-13)
    assert_close(found, torch.linalg.solve(H, b.T).T)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.cosh()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, grad):
        return grad * ctx.saved_tensors[0].sinh()


def test_a_function_without_second_derivatives():
    objective = tso.Function(lambda b: Once.apply(b - X[0]).sum(), X[0])
    assert_close(minimize(objective, objective.zeros()).x, X[0], atol=1e-5, rtol=0)


def test_a_loose_fit_that_the_radius_holds_back_counts_as_on_it():
    for seed in range(60):
        data = tso.datasets.regression(30, 4, 4, rho=0.7, seed=seed)
        problem = tso.Problem(tso.LeastSquares(data.X, data.y), tso.TopK(4, radius=0.8))
        fit = problem.refit(torch.ones_like(problem.free), problem.start.x, tol=1e-3)
        assert problem.region.ridge(fit.x, fit.gradient).any()
