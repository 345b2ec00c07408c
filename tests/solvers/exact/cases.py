"""Seeded problems, awkward ones included, with the loss of every support from numpy and scipy."""

from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import torchsparse_opt as tso

DEFECTS = (
    "none",
    "correlated",
    "duplicated",
    "dependent",
    "nearly dependent",
    "scaled",
    "shifted",
    "constant",
    "wide",
    "noiseless",
)
LOSSES = {  # each row's loss, and its slope
    "Logistic": lambda eta, y: (np.logaddexp(0, eta) - y * eta, expit(eta) - y),
    "Poisson": lambda eta, y: (np.exp(eta) - y * eta, np.exp(eta) - y),
    "Gamma": lambda eta, y: (y * np.exp(-eta) + eta, 1 - y * np.exp(-eta)),
    "Huber": lambda eta, y: ((c := np.clip(eta - y, -1, 1)) * (eta - y - c / 2), c),
}


@dataclass
class Case:
    family: str
    defect: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    intercept: bool
    l2: float
    k: int
    labels: np.ndarray | None
    keep: list[int]
    init: np.ndarray

    def objective(self):
        if self.family == "Quadratic":
            X, shares = self.X, self.weights / self.weights.sum()
            H = X.T * shares @ X + self.l2 * np.eye(X.shape[1])
            return tso.Quadratic(H, X.T * shares @ self.y)
        kind = partial(tso.Huber, delta=1) if self.family == "Huber" else getattr(tso, self.family)
        return kind(self.X, self.y, weights=self.weights, intercept=self.intercept, l2=self.l2)

    def constraint(self):
        if self.labels is None:
            return tso.TopK(self.k, keep=self.keep or None)
        return tso.Groups(self.k, labels=self.labels, keep=self.keep or None)

    def best(self):
        labels = np.arange(self.X.shape[1]) if self.labels is None else self.labels
        units = np.unique(np.delete(labels, self.keep))
        return min(
            self.minimum(np.union1d(np.flatnonzero(np.isin(labels, chosen)), self.keep).astype(int))
            for chosen in combinations(units, min(self.k, len(units)))
        )

    def minimum(self, support):
        X, y, shares = self.X[:, support], self.y, self.weights / self.weights.sum()
        X = X[:, np.ptp(X[shares > 0], axis=0) > 0] if self.intercept else X
        X = X - self.intercept * (shares @ X)
        lengths = np.sqrt(shares @ X**2 + self.l2)
        lengths += lengths == 0
        A = np.column_stack([X / lengths, np.full(len(X), float(self.intercept))])
        ridge = np.r_[self.l2 / lengths**2, 0]
        if self.family in LOSSES:

            def loss(x):
                with np.errstate(all="ignore"):
                    values, slopes = LOSSES[self.family](A @ x, y)
                    return shares @ values + ridge @ x**2 / 2, shares * slopes @ A + ridge * x

            return minimize(loss, np.zeros(len(ridge)), jac=True, method="BFGS", tol=1e-8).fun
        y = y - self.intercept * (shares @ y)
        A = np.vstack([A * np.sqrt(shares)[:, None], np.diag(np.sqrt(ridge))])
        target = np.r_[y * np.sqrt(shares), 0 * ridge]
        residual = target - A @ np.linalg.lstsq(A, target, rcond=1e-12)[0]
        return (residual @ residual - (self.family == "Quadratic") * target @ target) / 2


def draw(seed):
    rng = np.random.default_rng(seed)
    defect = DEFECTS[seed % len(DEFECTS)]
    family = str(rng.choice(["LeastSquares"] * 11 + ["Quadratic"] * 3 + list(LOSSES)))
    quadratic = family not in LOSSES
    if family == "Quadratic" and defect in ("nearly dependent", "shifted"):
        defect = "correlated"  # forming H would round away what the oracle sees in X
    p = int(rng.integers(4, 12 if quadratic else 8))
    n = int(rng.integers(4, p + 2) if defect == "wide" else rng.integers(15, 60))
    X = rng.normal(size=(n, p)) + rng.normal(size=(n, 1)) * (10 if defect == "correlated" else 1)
    signal = X @ (rng.normal(size=p) * (rng.random(p) < 0.5))
    signal /= signal.std() or 1
    if defect == "duplicated":
        X[:, 1], X[:, -1] = X[:, 0], -3 * X[:, 2]
    if defect == "dependent":
        X[:, 0] = X[:, 1] - 2 * X[:, 2]
    if defect == "nearly dependent":
        X[:, 0] = X[:, 1] + 10 ** rng.uniform(-8, -2) * rng.normal(size=n)
    if defect == "scaled":
        X *= 10 ** rng.uniform(-5, 5, p)
    if defect == "shifted":
        X += 1000
    if defect == "constant":
        X[:, 0], X[:, 1] = 0, 2
    y = signal + (defect != "noiseless") * rng.normal(size=n) * rng.choice([0.05, 1, 3])
    if family == "Logistic":
        y = (y > np.median(y)).astype(float)
    elif family in ("Poisson", "Gamma"):
        y = np.exp(y / (y.std() or 1))
    elif quadratic:
        y = y * 10 ** rng.uniform(-6, 6) if defect == "scaled" else y + 1e4 * (defect == "shifted")
    weights = rng.integers(0, 4, n) if rng.random() < 0.3 and defect != "wide" else np.ones(n)
    return Case(
        family,
        defect,
        X,
        y,
        weights.astype(float),
        intercept=family != "Quadratic" and rng.random() < 0.8,
        l2=0.0
        if quadratic and rng.random() < 0.5
        else 10 ** rng.uniform(-7 if quadratic else -3, 0),
        k=int(rng.integers(1, 6 if quadratic else 4)),
        labels=rng.integers(0, p, p) if rng.random() < 0.3 else None,
        keep=rng.permutation(p)[: rng.choice([0, 0, 0, 1, 2])].tolist(),
        init=rng.normal(size=p) * (rng.random(p) < 0.3) * 1e-6,
    )
