"""Every solver, objective and constraint: a good feasible fit, or a refusal that names others.

By default every pair of the three meets at least once. TSO_FULL_GRID=1 runs all the triples.
"""

import math
import os
import re
from functools import cache

import numpy as np
import pytest
import torch

import torchsparse_opt as tso
from tests.constraints.test_properties import Window
from tests.objectives.glm.test_families import Probit
from torchsparse_opt.solvers.registry import SOLVERS

N, P = 60, 8
rng = np.random.default_rng(0)
Z = rng.normal(size=(N, P)) + rng.normal(size=(N, 1)) / 2
X = Z * [1, 3, 0.5, 1, 2, 0.5, 1, 0.3]
SIGNAL = Z @ [0, 0, 0.3, 0, 0.9, 0.7, 0, -0.6]
REAL = SIGNAL + rng.normal(size=N) / 2
BINARY = SIGNAL + rng.logistic(size=N) / 2 > 0
CLASSES = (SIGNAL[:, None] * [-2, 0, 2] + rng.gumbel(size=(N, 3))).argmax(1)
COUNTS, POSITIVE = rng.poisson(np.exp(SIGNAL)), rng.gamma(4, np.exp(SIGNAL) / 4)
TIMES = rng.exponential(np.exp(-SIGNAL)).round(1)


def log_cosh(w):
    return (torch.tensor(X) @ w - torch.tensor(REAL)).cosh().log().mean()


OBJECTIVES = {
    "LeastSquares": lambda: tso.LeastSquares(X + 5, REAL + 3),
    "two outputs": lambda: tso.LeastSquares(X, np.column_stack([REAL, Z[:, 4] - REAL / 2])),
    "Logistic": lambda: tso.Logistic(X.astype(np.float32), BINARY, l2=1e-3),
    "Multinomial": lambda: tso.Multinomial(X, CLASSES, l2=1e-2),
    "Poisson": lambda: tso.Poisson(X, COUNTS, offset=Z[:, 0] / 9),
    "Gamma": lambda: tso.Gamma(X, POSITIVE, weights=np.arange(N) % 4),
    "Huber": lambda: tso.Huber(X, REAL, delta=0.5),
    "Cox": lambda: tso.Cox(X, TIMES, TIMES < 3, ties="efron"),
    "own family": lambda: tso.GLM(X, BINARY, family=Probit(), l2=1e-3),
    "Quadratic": lambda: tso.Quadratic(X.T @ X, X.T @ REAL),
    "Function": lambda: tso.Function(log_cosh, torch.zeros(P, dtype=torch.float64)),
}
CONSTRAINTS = {
    "TopK": tso.TopK(3),
    "keep": tso.TopK(2, keep=[0]),
    "non-negative": tso.TopK(3, lower=0),
    "radius": tso.TopK(3, radius=0.5),
    "box and radius": tso.TopK(3, lower=-0.2, upper=0.4, radius=0.5),
    "Groups": tso.Groups(2, labels=list("abcabdcd"), keep=[1]),
    "within": tso.Groups(2, labels=list("aabbcccc"), within=2),
    "PerGroup": tso.PerGroup(1, labels=list("abcabcab")),
    "NM": tso.NM(1, 4, upper=0.5),
    "Tree": tso.Tree(3, [4, 0, 4, 1, -1, 0, 2, 5]),
    "Supports": tso.Supports([[0, 1, 2], [3, 4, 5], [2, 6, 7]]),
    "own constraint": Window(3),
}
QUICK = {  # by default these two spend long on a problem whose answer is in doubt
    "auto": {"solver": tso.Auto(effort=0.1)},
    "arht": {"solver": tso.ARHT(restarts=1), "tol": 0.5},
}
GRID = [
    (solver, objective, constraint)
    for i, solver in enumerate(SOLVERS)
    for j, objective in enumerate(OBJECTIVES)
    for k, constraint in enumerate(CONSTRAINTS)
    if os.environ.get("TSO_FULL_GRID") or (i + k) % len(OBJECTIVES) == j
]


@cache
def yardsticks(objective_name, constraint_name):
    """The loss with nothing but what is free, and that of the dense fit, cut and refitted."""
    objective, constraint = OBJECTIVES[objective_name](), CONSTRAINTS[constraint_name]
    start, everything = objective.zeros(), torch.ones(objective.size, dtype=torch.bool)
    dense = tso.Problem(objective, tso.TopK(objective.size)).refit(everything, start)
    problem = tso.Problem(objective, constraint)
    support = problem.select(problem.worth(dense.x))
    return problem.refit(~everything, start).value, problem.refit(support, start).value


@pytest.mark.parametrize(("solver", "objective_name", "constraint_name"), GRID)
def test_solves_or_refuses(solver, objective_name, constraint_name):
    objective, constraint = OBJECTIVES[objective_name](), CONSTRAINTS[constraint_name]
    iterates = []
    try:
        fit = tso.solve(
            objective, constraint, callback=iterates.append, **QUICK.get(solver, {"solver": solver})
        )
    except ValueError as error:
        refusal = re.fullmatch(r"\w+ cannot handle .+: use (.+)", str(error))
        if not refusal or solver == "auto" or iterates:
            raise
        named = re.split(", | or ", refusal[1])
        assert "Auto" in named
        assert not any(
            SOLVERS[name.lower()]().objection(tso.Problem(objective, constraint)) for name in named
        )
        return
    assert fit.converged
    assert all(constraint.contains(point.coef) for point in [*iterates, fit])
    assert all(map(math.isfinite, fit.history))
    assert objective.at(objective.encode(fit.coef, fit.intercept)).value == pytest.approx(fit.loss)
    empty, projected = yardsticks(objective_name, constraint_name)
    assert projected < empty - 1e-3
    assert empty - fit.loss >= (0.999 if solver == "auto" else 0.5) * (empty - projected)
