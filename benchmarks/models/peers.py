"""Each model's loss and time, beside abess or skscope."""

import warnings
from functools import partial
from statistics import geometric_mean
from typing import Any
from unittest import mock

import numpy as np
import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, data, timed, verdict

from . import problems
from .problems import Problem

SEEDS = 4
EQUAL = 1e-6  # losses this close, relative to their size, count as equal


def _abess(name: str, problem: Problem) -> np.ndarray:
    import abess

    model = getattr(abess, name)(support_size=[problem.k], thread=torch.get_num_threads())
    return np.flatnonzero(model.fit(problem.X, problem.y).coef_)


def _skscope(name: str, problem: Problem) -> np.ndarray:
    import jax
    import skscope.layer

    (n, p), extras = problem.X.shape, problem.extras

    def loss(v: Any, X: Any) -> Any:
        return n * problem.loss(jax.numpy, X @ v[:p], v[p:])

    threads = torch.get_num_threads()
    with jax.enable_x64(True):
        layers = [skscope.layer.SimplexConstraint(p)] if problem.simplex else []
        free = list(range(p, p + extras))
        solver = getattr(skscope, name)(
            p + extras, problem.k + extras, n, preselect=free, random_state=0
        )
        found = solver.solve(loss, jax.numpy.asarray(problem.X), layers=layers, jit=True)
    torch.set_num_threads(threads)  # it sets OpenMP's count for the whole process
    return np.flatnonzero(found[:p])


def _eliminated(problem: Problem) -> np.ndarray:
    """Fit on the simplex, drop the tenth of least weight, and repeat."""
    from scipy.optimize import nnls

    A, b = np.vstack([problem.X, np.full(problem.X.shape[1], 1e4)]), np.r_[problem.y, 1e4]
    support = np.arange(A.shape[1])
    while len(support) > problem.k:
        weights = nnls(A[:, support], b, maxiter=10**5)[0]
        support = support[np.argsort(-weights)[: max(problem.k, int(0.9 * len(support)))]]
    return support


SCOPE = "skscope", partial(_skscope, "ScopeSolver")
ROWS = {  # the problem, our solver, and the peer
    "Ordinal": (problems.ordinal, "auto", "abess", partial(_abess, "OrdinalRegression")),
    "Cox": (problems.cox, "auto", "abess", partial(_abess, "CoxPHSurvivalAnalysis")),
    "Cox, strata and entry": (partial(problems.cox, follow_up=True), "auto", *SCOPE),
    "Quantile": (problems.quantile, "auto", *SCOPE),
    "NegativeBinomial": (problems.negative_binomial, "auto", *SCOPE),
    "Tweedie": (problems.tweedie, "auto", *SCOPE),
    "tracking on the simplex": (problems.portfolio, "auto", *SCOPE),
    "FoBa, least squares": (
        problems.least_squares,
        "foba",
        "skscope",
        partial(_skscope, "FobaSolver"),
    ),
    "tracking, other draws": (problems.portfolio, "auto", "backward elimination", _eliminated),
}


@benchmark("models")
def models(settings: Settings) -> Table:
    """Ordinal, Cox, quantile, count and portfolio models, and FoBa, beside abess or skscope."""
    rows, count = [], 1 if settings.quick else SEEDS
    for place, (name, (draw, solver, peer_name, peer)) in enumerate(ROWS.items()):
        losses, times = [], []
        with warnings.catch_warnings(action="ignore"):
            small = draw(0, True)
            small.ours(solver), peer(small)
            for seed in range(place * count, (place + 1) * count):
                problem = draw(seed, settings.quick)
                calls = partial(problem.ours, solver), partial(peer, problem)
                ours, theirs = (timed(call, warmup=0, repeats=1) for call in calls)
                losses.append(problem.judge(ours.value) / problem.refit(theirs.value))
                times.append((ours.seconds, theirs.seconds))
        ratios = [f"{ratio:.4f}" for ratio in (geometric_mean(losses), max(losses))]
        seconds = [round(geometric_mean(side), 3) for side in zip(*times, strict=True)]
        rows.append([name, peer_name, *ratios, verdict(max(losses) <= 1 + EQUAL), *seconds])
    method = (
        f"Geometric means over {count} random problems a row: 200–1000 rows, 50–500 AR(0–0.9) "
        "columns, 4–10 true features, and k guessed at 0.6–1.6 times that. The losses are computed "
        "in numpy; a peer is credited with the best fit on its support, which is not timed. abess "
        "has its defaults. skscope gets the loss in JAX, compiled for each problem, in float64. "
        "Backward elimination is our own, on scipy's non-negative least squares."
    )
    columns = ["model", "peer", "loss ÷ peer's", "at worst", "no higher", "ours (s)", "peer (s)"]
    return Table("Models beside their peers", columns, rows, method, ["abess", "skscope", "jax"])


def _abess_component(X: np.ndarray, k: int) -> np.ndarray:
    """From the covariance: given X itself with fewer rows than columns, it returns all ones."""
    from abess.decomposition import SparsePCA

    with mock.patch("numpy.linalg.eigvals", np.diag):  # spares it a check that takes seconds
        model = SparsePCA(support_size=k, thread=torch.get_num_threads())
        return model.fit(Sigma=np.cov(X.T), n=len(X)).coef_.ravel()


@benchmark("sparse-pca")
def sparse_pca(settings: Settings) -> Table:
    """The variance of the first sparse component, and its time, beside abess."""
    colon = data.load(settings, "colon")["X"][:, : 200 if settings.quick else None]
    sets = {"colon": colon, "colon, standardised": data.standardized(colon)}
    if not settings.quick:
        sets["mnist_5k"] = data.load(settings, "mnist_5k")["X"]
    rows = []
    for name, X in sets.items():
        for k in (5, 20, 100):
            ours = timed(partial(tso.sparse_pca, X, k), repeats=3, budget=1)
            peer = timed(partial(_abess_component, X, k), repeats=3, budget=1)
            variances = [
                (X @ w).var() / (w @ w) for w in (ours.value.components[0].numpy(), peer.value)
            ]
            gain, ratio = variances[0] / variances[1], ours.seconds / peer.seconds
            met = verdict(gain >= 1 - EQUAL and ratio <= 2)
            rows.append([name, k, f"{gain:.4f}", ours.seconds, peer.seconds, f"{ratio:.2f}", met])
    method = (
        "The target is at least abess's variance in at most twice its time. abess is given the "
        "covariance, whose time counts, and is spared its check of the eigenvalues."
    )
    columns = [
        "data",
        "k",
        "variance ÷ abess's",
        "ours (s)",
        "abess (s)",
        "time ÷ abess's",
        "target",
    ]
    return Table("The first sparse component", columns, rows, method, ["abess"])
