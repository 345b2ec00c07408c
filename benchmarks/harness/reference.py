"""The referee: losses, refits and enumeration in numpy and scipy, sharing no code with ours."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

Family = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


def _squares(eta: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    return 0.5 * np.sum((eta - y) ** 2), eta - y


def _logistic(eta: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    return np.sum(np.logaddexp(0, eta) - y * eta), special.expit(eta) - y


def _poisson(eta: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Half the deviance."""
    return np.sum(np.exp(eta) - y * eta + special.xlogy(y, y) - y), np.exp(eta) - y


def _multinomial(eta: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    log_p = special.log_softmax(eta, axis=1)
    hot = np.eye(eta.shape[1])[y]
    return -np.sum(hot * log_p), np.exp(log_p) - hot


def _cox(eta: np.ndarray, y: np.ndarray) -> tuple[float, np.ndarray]:
    """Breslow's partial likelihood. The columns of y are time and event."""
    time, event = y[:, 0], y[:, 1] > 0
    at_risk = np.where(time >= time[event, None], eta, -np.inf)
    value = np.sum(special.logsumexp(at_risk, axis=1) - eta[event])
    return value, special.softmax(at_risk, axis=1).sum(0) - event


# Each gives the loss summed over rows, and its derivative in the linear predictor.
FAMILIES: dict[str, Family] = {
    "squares": _squares,
    "logistic": _logistic,
    "poisson": _poisson,
    "multinomial": _multinomial,
    "cox": _cox,
}


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise the mean loss over rows plus l2/2·‖coef‖², using at most k columns of X."""

    family: str
    X: np.ndarray
    y: np.ndarray
    k: int
    l2: float = 0.0
    intercept: bool = True

    def loss(self, coef: np.ndarray, intercept: np.ndarray | float = 0.0) -> float:
        """The loss of a model, which must be within the budget. `coef` is (p,) or (classes, p)."""
        support = np.flatnonzero(np.atleast_2d(coef).any(axis=0))
        eta = self._columns(support) @ coef[..., support].T + intercept
        total, _ = FAMILIES[self.family](eta, self.y)
        return float(total / len(eta) + self.l2 / 2 * np.sum(coef**2))

    def refit(self, support: np.ndarray) -> float:
        """The least loss on these columns."""
        A = self._columns(support)
        ridge = np.full(len(support), self.l2)
        if self.intercept:
            A, ridge = np.column_stack([A, np.ones(len(A))]), np.append(ridge, 0.0)
        if self.family == "multinomial":
            return self._minimize(A, ridge[:, None], np.zeros((len(ridge), self.y.max() + 1)))
        if self.family == "squares" and self.l2 == 0:
            return float(0.5 * np.mean((A @ np.linalg.lstsq(A, self.y)[0] - self.y) ** 2))
        return self._minimize(A, ridge, np.zeros_like(ridge))

    def optimum(self) -> float:
        """The least loss over all supports, by enumeration. For small least-squares tasks."""
        if self.family != "squares":
            raise ValueError(f"only least squares can be enumerated, not {self.family}")
        n, p = self.X.shape
        X, y = (a - a.mean(0) * self.intercept for a in (self.X, self.y))
        gram, b = X.T @ X / n + self.l2 * np.eye(p), X.T @ y / n
        supports = np.array(list(itertools.combinations(range(p), self.k)))
        coefs = np.linalg.solve(gram[supports[:, :, None], supports[:, None]], b[supports, None])
        return self.refit(supports[np.argmax(np.sum(coefs[..., 0] * b[supports], axis=1))])

    def _columns(self, support: np.ndarray) -> np.ndarray:
        if len(support) > self.k:
            raise ValueError(f"the model uses {len(support)} columns, but k is {self.k}")
        return self.X[:, support]

    def _minimize(self, A: np.ndarray, ridge: np.ndarray, start: np.ndarray) -> float:
        def value_and_gradient(flat: np.ndarray) -> tuple[float, np.ndarray]:
            coef = flat.reshape(start.shape)
            total, slope = FAMILIES[self.family](A @ coef, self.y)
            gradient = A.T @ slope / len(A) + ridge * coef
            return total / len(A) + np.sum(ridge * coef**2) / 2, gradient.ravel()

        options = {"ftol": 1e-15, "gtol": 1e-10, "maxcor": 30, "maxiter": 5000}
        result = optimize.minimize(
            value_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=options
        )
        return float(result.fun)
