"""Other libraries for best-subset selection, behind one signature.

A peer takes a `Task` and returns the supports it proposes. It is credited with the best of them
after `Task.refit`, which is not timed. Each may use every core, and is given the task's ridge in
its own units.
"""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from benchmarks.harness.reference import FAMILIES, Task


@dataclass(frozen=True)
class Peer:
    name: str
    package: str
    supports: Callable[[Task], list[np.ndarray]]


def abess_supports(
    task: Task, *, path: bool = False, threads: int | None = None
) -> list[np.ndarray]:
    """Splicing at size k, or with `path` along all sizes up to k, with the finer exchange rule."""
    import abess

    model_class = {
        "squares": abess.LinearRegression,
        "logistic": abess.LogisticRegression,
        "poisson": abess.PoissonRegression,
        "multinomial": abess.MultinomialRegression,
        "cox": abess.CoxPHSurvivalAnalysis,
    }[task.family]
    if task.l2 and task.family == "squares":
        raise ValueError("abess's ridge is matched to ours only for likelihoods")
    alpha = task.l2 / 2 * len(task.y)  # it adds alpha·‖coef‖² to the sum over rows
    options: dict[str, Any] = {
        "support_size": task.k,
        "alpha": alpha,
        "thread": threads or os.cpu_count(),
    }
    if task.family != "cox":
        options["fit_intercept"] = task.intercept
    if path:
        options |= {"support_size": np.arange(1, task.k + 1), "splicing_type": 1, "ic_type": "loss"}
    coef = model_class(**options).fit(task.X, task.y).coef_
    return [np.flatnonzero(coef.reshape(task.X.shape[1], -1).any(axis=1))]


def _l0learn(task: Task, *, swaps: bool) -> list[np.ndarray]:
    """The last models of the penalty path. It may step over k: larger ones are cut to k."""
    import fastsparsegams

    # Its ridge, gamma·‖coef‖², acts on columns of unit length; ours have unit variance.
    ridge = {"penalty": "L0L2", "gamma_min": task.l2 / 2, "gamma_max": task.l2 / 2}
    # Version 0.2.0 still calls np.product, which numpy 2 has dropped.
    with mock.patch.object(np, "product", np.prod, create=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "num_gamma")
        model = fastsparsegams.fit(
            np.require(task.X, requirements="FWO"),
            task.y.astype(np.float64),
            loss={"squares": "SquaredError", "logistic": "Logistic"}[task.family],
            algorithm="CDPSI" if swaps else "CD",
            max_support_size=task.k,
            num_lambda=max(100, 2 * task.k),
            intercept=task.intercept,
            **(ridge if task.l2 else {}),
        )
    path = model.coeffs[0][:, -5:].toarray().T
    return [np.argsort(-np.abs(coef))[: min(task.k, np.count_nonzero(coef))] for coef in path]


def _omp(task: Task) -> list[np.ndarray]:
    """Least squares on y, whatever the family."""
    from sklearn.linear_model import OrthogonalMatchingPursuit

    model = OrthogonalMatchingPursuit(n_nonzero_coefs=task.k, fit_intercept=task.intercept)
    return [np.flatnonzero(model.fit(task.X, task.y).coef_)]


def _skscope(task: Task) -> list[np.ndarray]:
    """With a written gradient and a loss that skips zeros, which is quicker than with JAX."""
    from skscope import ScopeSolver

    (n, p), family = task.X.shape, FAMILIES[task.family]
    columns = np.vstack([task.X.T, np.ones((int(task.intercept), n))])
    ridge = n * task.l2 * (np.arange(len(columns)) < p)

    def evaluate(coef: np.ndarray) -> tuple[float, np.ndarray]:
        used = np.flatnonzero(coef)
        return family(coef[used] @ columns[used], task.y)

    solver = ScopeSolver(len(columns), task.k + task.intercept, n, preselect=[p] * task.intercept)
    coef = solver.solve(
        lambda coef: float(evaluate(coef)[0] + ridge @ coef**2 / 2),
        gradient=lambda coef: columns @ evaluate(coef)[1] + ridge * coef,
    )
    return [np.flatnonzero(coef[:p])]


def _skscope_autograd(task: Task) -> list[np.ndarray]:
    """Plain least squares, differentiated and compiled by JAX."""
    import jax
    from skscope import ScopeSolver

    def loss(coef: jax.Array, data: tuple[jax.Array, jax.Array]) -> jax.Array:
        residual = data[0] @ coef - data[1]
        return 0.5 * ((residual - task.intercept * residual.mean()) ** 2).sum()

    n, p = task.X.shape
    with jax.enable_x64(True):
        data = jax.numpy.asarray(task.X), jax.numpy.asarray(task.y)
        return [np.flatnonzero(ScopeSolver(p, task.k, n).solve(loss, data, jit=True))]


ABESS = Peer("abess", "abess", partial(abess_supports, path=False))
ABESS_PATH = Peer("abess, path", "abess", partial(abess_supports, path=True))
L0LEARN = Peer("L0Learn", "fastsparsegams", partial(_l0learn, swaps=False))
L0LEARN_SWAPS = Peer("L0Learn, swaps", "fastsparsegams", partial(_l0learn, swaps=True))
OMP = Peer("OMP (scikit-learn)", "scikit-learn", _omp)
SKSCOPE = Peer("skscope", "skscope", _skscope)
SKSCOPE_AUTOGRAD = Peer("skscope, JAX", "skscope", _skscope_autograd)
PEERS = (OMP, ABESS, ABESS_PATH, L0LEARN, L0LEARN_SWAPS, SKSCOPE)
