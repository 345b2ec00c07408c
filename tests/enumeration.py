"""The best subset by brute force, in numpy, as an oracle that shares no code with the package."""

from itertools import combinations

import numpy as np
from scipy.optimize import minimize


def least_squares_loss(X, y, support):
    A = np.column_stack([np.asarray(X)[:, list(support)], np.ones(len(X))])
    residual = np.asarray(y) - A @ np.linalg.lstsq(A, np.asarray(y), rcond=None)[0]
    return (residual**2).sum() / (2 * len(X))


def logistic_loss(X, y, support, l2):
    A, sign = np.asarray(X)[:, list(support)], 2 * np.asarray(y, float) - 1

    def loss(theta):
        margin = sign * (A @ theta[1:] + theta[0])
        slope = -sign / (1 + np.exp(margin)) / len(A)
        value = np.logaddexp(0, -margin).mean() + l2 / 2 * theta[1:] @ theta[1:]
        return value, np.r_[slope.sum(), slope @ A + l2 * theta[1:]]

    return minimize(loss, np.zeros(len(support) + 1), jac=True, method="BFGS", tol=1e-9).fun


def best_subset(loss, p, k):
    return min((loss(support), support) for support in combinations(range(p), k))
