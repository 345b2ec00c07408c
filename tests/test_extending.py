"""An objective, a constraint and a solver of one's own, and the mistakes that are easy to make."""

from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchsparse_opt as tso

DATA = tso.datasets.regression(60, 6, 2, rho=0.6, snr=3, seed=0)
X, y = DATA.X, DATA.y


class PseudoHuberAt(tso.Point):
    @property
    def residuals(self):
        return X @ self.x - y

    @property
    def value(self):
        return self.objective.unit * float((1 + self.residuals**2).sqrt().mean())

    @property
    def gradient(self):
        return self.objective.unit * (self.residuals / (1 + self.residuals**2).sqrt()) @ X / len(X)

    def hvp(self, v):
        return self.objective.unit * ((v @ X.T) * (1 + self.residuals**2) ** -1.5) @ X / len(X)


def objective(point=None, **attributes):
    kind = type("MineAt", (PseudoHuberAt,), point or {})
    given = {"shape": torch.Size([6]), "size": 6, "dtype": X.dtype, "device": X.device, "unit": 1}
    members = {**given, "convex": True, "at": lambda self, x: kind(self, x), **attributes}
    return type("Mine", (tso.Objective,), members)()


def test_a_size_may_be_a_numpy_integer():
    assert tso.solve(objective(size=np.int64(6)), 2).loss == tso.solve(objective(), 2).loss


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
@pytest.mark.parametrize("lower", [None, 0])
def test_a_right_objective_is_solved_as_by_enumeration(unit, lower):
    def best_on(support):
        def loss(w):
            return ((1 + (X[:, support].numpy() @ w - y.numpy()) ** 2) ** 0.5).mean()

        return minimize(loss, [0.0, 0.0], bounds=[(lower, None)] * 2, tol=1e-13).fun

    fit = tso.solve(objective(unit=unit), tso.TopK(2, lower=lower))
    assert fit.loss / unit == pytest.approx(min(map(best_on, combinations(range(6), 2))))


def times(factor):
    return {"gradient": property(lambda self: factor * PseudoHuberAt.gradient.fget(self))}


@pytest.mark.parametrize(
    "mine, message",
    [
        (objective(times(-1)), "gradient of Mine is not that of its value"),
        (objective(times(60)), "gradient of Mine is not that of its value"),
        (objective({"hvp": lambda self, v: -v}), "hvp of Mine has the wrong sign"),
        (objective({"hvp": lambda self, v: X.T @ (X @ v)}), "must take a batch"),
        (objective({"diagonal": lambda self: self.x}), r"MineAt\.diagonal must be a property"),
        (objective({"hessian": lambda self, rows, cols: None}), "None stands for all"),
        (objective({"hessian": lambda self, rows=None, cols=None: X[:1, :1]}), r"got \(1, 1\)"),
        (objective(floor=float("nan")), r"Mine\.floor must be a finite lower bound"),
        (objective(floor=1e3), r"Mine\.floor must be a finite lower bound"),
        (objective(quadratic=True), "its Hessian varies"),
        (objective(shape=(6,)), r"Mine\.shape is \(6,\)"),
        (objective({"value": lambda self: 0.0}), r"MineAt\.value must be a property"),
        (objective({"gradient": torch.ones(6, 1)}), r"MineAt\.gradient must be .* \(6,\)"),
    ],
)
def test_a_wrong_objective_is_refused(mine, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        tso.solve(mine, 2)


class Largest(tso.Constraint):
    def __init__(self, k, **options):
        super().__init__(**options)
        self.k = k

    def select(self, scores):
        return tso.TopK(self.k).select(scores)

    def count(self, shape):
        return self.k

    def resized(self, k):
        return Largest(k)


def test_a_resized_constraint_inherits_the_options():
    options = {"lower": -0.1, "upper": 0.1, "keep": [5]}
    mine, known = (
        tso.path(tso.LeastSquares(X, y), range(3), constraint=kind(1, **options))
        for kind in (Largest, tso.TopK)
    )
    torch.testing.assert_close(mine.losses, known.losses)
    assert mine[2].coef.abs().max() <= 0.1


@pytest.mark.parametrize(
    "returned",
    [lambda x: x, lambda x: tso.State(x.x), lambda x: tso.State(x, status="converged")],
)
def test_a_step_that_returns_no_proper_state_is_named(returned):
    class Mine(tso.Solver):
        def init(self, problem):
            return tso.State(problem.start)

        def step(self, problem, state):
            return returned(state.point)

    with pytest.raises(TypeError, match="Mine must return a State"):
        tso.solve(tso.LeastSquares(X, y), 2, Mine())
