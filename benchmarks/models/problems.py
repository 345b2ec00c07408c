"""Randomly drawn problems for each model, with a loss that shares no code with the library.

A loss takes the array module (numpy or JAX's), the predictor, and the parameters beside the
coefficients, so that it serves both the referee and skscope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.optimize import minimize

import torchsparse_opt as tso
from torchsparse_opt import datasets


@dataclass(frozen=True)
class Problem:
    X: np.ndarray
    y: np.ndarray
    k: int
    objective: Callable[[], tso.Objective]
    loss: Callable[[Any, Any, Any], Any]
    extras: int = 1
    read_extras: Callable[[tso.Result], Any] = lambda fit: [float(fit.intercept)]
    simplex: bool = False
    quantile: float | None = None

    def ours(self, solver: str) -> tso.Result:
        budget = tso.TopK(self.k, lower=0, total=1) if self.simplex else self.k
        return tso.solve(self.objective(), budget, solver, progress=False)

    def judge(self, fit: tso.Result) -> float:
        return self.loss(np, self.X @ fit.coef.numpy(), np.asarray(self.read_extras(fit)))

    def refit(self, support: np.ndarray) -> float:
        """The least loss on a support, by scipy."""
        A, m = self.X[:, support], len(support)
        if self.quantile is not None:
            from sklearn.linear_model import QuantileRegressor

            exact = QuantileRegressor(quantile=self.quantile, alpha=0).fit(A, self.y)
            return self.loss(np, A @ exact.coef_, [exact.intercept_])
        options: dict[str, Any] = {}
        if self.simplex:
            invested = {"type": "eq", "fun": lambda w: w.sum() - 1}
            options = {"bounds": [(0, 1)] * m, "constraints": invested, "tol": 1e-13}
        start = np.r_[np.full(m, self.simplex / m), np.zeros(self.extras)]
        return minimize(lambda v: self.loss(np, A @ v[:m], v[m:]), start, **options).fun


def _draw(seed: int, quick: bool) -> tuple[np.random.Generator, np.ndarray, np.ndarray, int]:
    """Columns, a predictor of unit variance, and a guess at k."""
    rng = np.random.default_rng(seed)
    n, p = (
        (80, 12)
        if quick
        else np.geomspace([200, 50], [1000, 500])[rng.integers(50, size=2), [0, 1]]
    )
    true = 3 if quick else int(rng.integers(4, 11))
    data = datasets.regression(int(n), int(p), true, rho=rng.uniform(0, 0.9), seed=seed)
    eta = (data.X @ data.coef).numpy()
    return rng, data.X.numpy(), eta / eta.std(), round(true * rng.uniform(0.6, 1.6))


def least_squares(seed: int, quick: bool) -> Problem:
    rng, X, eta, k = _draw(seed, quick)
    y = eta + rng.normal(size=len(X)) / 2

    def loss(xp: Any, eta: Any, extra: Any) -> Any:
        return ((eta + extra[0] - y) ** 2).mean() / 2

    return Problem(X, y, k, lambda: tso.LeastSquares(X, y), loss)


def ordinal(seed: int, quick: bool) -> Problem:
    rng, X, eta, k = _draw(seed, quick)
    y = np.digitize(2 * eta + rng.logistic(size=len(X)), [-2, 0, 1.5])

    def loss(xp: Any, eta: Any, extra: Any) -> Any:
        thresholds = xp.cumsum(xp.concatenate([extra[:1], xp.exp(extra[1:])]))
        edges = xp.concatenate([xp.array([-300.0]), thresholds, xp.array([300.0])])
        below, above = (1 / (1 + xp.exp(eta - edges[at])) for at in (y, y + 1))
        return -xp.log(above - below).mean()

    def extras(fit: tso.Result) -> np.ndarray:
        return np.r_[fit.thresholds[0], fit.thresholds.diff().log()]

    return Problem(X, y, k, lambda: tso.Ordinal(X, y), loss, 3, extras)


def quantile(seed: int, quick: bool) -> Problem:
    rng, X, eta, k = _draw(seed, quick)
    y, level = eta + rng.standard_t(3, len(X)) / 2, float(rng.uniform(0.1, 0.9))

    def loss(xp: Any, eta: Any, extra: Any) -> Any:
        residuals = y - eta - extra[0]
        return xp.maximum(level * residuals, (level - 1) * residuals).mean()

    return Problem(X, y, k, lambda: tso.Quantile(X, y, quantile=level), loss, quantile=level)


def negative_binomial(seed: int, quick: bool) -> Problem:
    rng, X, eta, k = _draw(seed, quick)
    size = rng.uniform(1, 5)
    y = rng.negative_binomial(size, size / (size + np.exp(1 + eta)))

    def loss(xp: Any, eta: Any, extra: Any) -> Any:
        from jax.scipy.special import gammaln

        lgamma, eta, r = special.gammaln if xp is np else gammaln, eta + extra[0], xp.exp(-extra[1])
        choose = lgamma(y + r) - lgamma(r) - special.gammaln(y + 1)
        return -(choose + y * eta - r * extra[1] - (y + r) * xp.log(r + xp.exp(eta))).mean()

    def extras(fit: tso.Result) -> list[float]:
        return [float(fit.intercept), float(fit.dispersion.log())]

    return Problem(X, y, k, lambda: tso.NegativeBinomial(X, y), loss, 2, extras)


def tweedie(seed: int, quick: bool) -> Problem:
    rng, X, eta, k = _draw(seed, quick)
    y = rng.gamma(rng.poisson(2 * np.exp(eta / 2)), np.exp(eta / 2) / 2)

    def loss(xp: Any, eta: Any, extra: Any) -> Any:
        root = xp.exp((eta + extra[0]) / 2)
        return (2 * root + 2 * y / root - 4 * np.sqrt(y)).mean()

    return Problem(X, y, k, lambda: tso.Tweedie(X, y, power=1.5), loss)


def cox(seed: int, quick: bool, follow_up: bool = False) -> Problem:
    rng, X, eta, k = _draw(seed, quick)
    strata, entry = rng.integers(4, size=len(X)) * follow_up, rng.random(len(X)) * follow_up
    time, event = entry + rng.exponential(np.exp(strata / 2 - eta)), rng.random(len(X)) < 0.7
    at = time[event, None]
    at_risk = 1.0 * ((strata[event, None] == strata) & (entry < at) & (at <= time))
    options = {"strata": strata, "entry": entry} if follow_up else {}

    def loss(xp: Any, eta: Any, extra: Any) -> Any:
        return (xp.log(at_risk @ xp.exp(eta)) - eta[event]).sum() / len(X)

    y = np.c_[time, event]
    return Problem(X, y, k, lambda: tso.Cox(X, time, event, **options), loss, 0, lambda fit: [])


def portfolio(seed: int, quick: bool) -> Problem:
    rng, X, _, k = _draw(seed, quick)
    n, p = X.shape
    X = (X + rng.normal(size=(n, 3)) @ rng.normal(0.5, 0.5, (3, p))) * rng.uniform(0.5, 2, p)
    y = X @ rng.dirichlet(np.full(p, 0.3))

    def loss(xp: Any, eta: Any, extra: Any) -> Any:
        return ((eta - y) ** 2).mean() / 2

    def objective() -> tso.Objective:
        return tso.LeastSquares(X, y, intercept=False)

    return Problem(X, y, k, objective, loss, 0, lambda fit: [], simplex=True)
