"""Random small problems, each solved by enumeration with scipy, sharing no code with the package.

`python -m tests.solvers.auto.differential 0 2000` tries those seeds and prints the failures.
"""

import sys
import warnings
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from itertools import combinations, product
from unittest import mock

import numpy as np
import torch
from scipy import optimize, special

import torchsparse_opt as tso
from torchsparse_opt.solvers.auto import search, solver
from torchsparse_opt.solvers.auto.constants import DEFAULT_GAIN
from torchsparse_opt.solvers.registry import SOLVERS


def cox(eta, y):
    at_risk = np.where(y[:, 0] >= y[y[:, 1] > 0, :1], eta, -np.inf)
    value = (special.logsumexp(at_risk, axis=1) - eta[y[:, 1] > 0]).sum()
    return value, special.softmax(at_risk, axis=1).sum(0) - y[:, 1]


def multinomial(eta, y):
    log_p, hot = special.log_softmax(eta, axis=1), np.eye(3)[y]
    return -(hot * log_p).sum(), np.exp(log_p) - hot


def tweedie(eta, y):
    up, down = np.exp(eta / 2), y * np.exp(-eta / 2)
    return 2 * (up + down).sum(), up - down


# The loss summed over rows, and its derivative in the predictor.
LOSSES = {
    "LeastSquares": lambda e, y: (((e - y) ** 2).sum() / 2, e - y),
    "Logistic": lambda e, y: ((np.logaddexp(0, e) - y * e).sum(), special.expit(e) - y),
    "Poisson": lambda e, y: ((np.exp(e) - y * e).sum(), np.exp(e) - y),
    "Gamma": lambda e, y: ((y * np.exp(-e) + e).sum(), 1 - y * np.exp(-e)),
    "Huber": lambda e, y: (special.huber(1, e - y).sum(), np.clip(e - y, -1, 1)),
    "Quantile": lambda e, y: (np.maximum(0.7 * (y - e), 0.3 * (e - y)).sum(), (e > y) - 0.7),
    "Tweedie": tweedie,
    "Multinomial": multinomial,
    "Cox": cox,
}
LOSSES["Quadratic"] = LOSSES["Function"] = LOSSES["LeastSquares"]
CONSTRAINTS = ["TopK", "keep", "sign", "box", "radius", "Groups", "within", "PerGroup", "NM"]
CONSTRAINTS += ["Tree", "Supports", "TopK"]


@dataclass
class Case:
    family: str
    X: np.ndarray
    y: np.ndarray
    l2: float
    constraint: tso.Constraint
    supports: list
    label: str

    @property
    def intercept(self):
        return self.family not in ("Cox", "Quadratic", "Function")

    def objective(self):
        X, y = self.X, self.y
        if self.family == "Quadratic":
            return tso.Quadratic(X.T @ X / len(X), X.T @ y / len(X))
        if self.family == "Function":
            X, y = torch.tensor(X), torch.tensor(y)
            return tso.Function(lambda w: (X @ w - y).square().mean() / 2, X[0])
        if self.family == "Cox":
            return tso.Cox(X, *y.T, l2=self.l2)
        options = {"Quantile": {"quantile": 0.7}, "Huber": {"delta": 1}}.get(self.family, {})
        return getattr(tso, self.family)(X, y, l2=self.l2, **options)

    def loss(self, fit):
        coef = fit.coef.numpy()
        eta = self.X @ coef.T + (fit.intercept.numpy() if self.intercept else 0)
        return LOSSES[self.family](eta, self.y)[0] / len(eta) + self.l2 / 2 * (coef**2).sum()

    def minimum(self, support):
        """The loss at a feasible point that scipy takes for the best on these columns."""
        A, n, k = self.X[:, list(support)], len(self.X), len(support)
        A = A - A.mean(0) * (self.intercept or self.family == "Cox")
        limits, outputs = self.constraint, 3 if self.family == "Multinomial" else 1
        bounded = limits.lower is not None or limits.radius is not None
        level = np.abs(self.y).mean() if self.family in LINEAR else 1.0
        unit = level / np.sqrt((A**2).mean(0) + self.l2)
        T = np.diag(unit)  # from the variables that scipy sees to the coefficients
        if not bounded and k:
            stacked = np.vstack([A / n**0.5, self.l2**0.5 * np.eye(k)]) @ T / level
            _, values, vectors = np.linalg.svd(stacked, full_matrices=False)
            T = T @ vectors[values > 1e-9].T / values[values > 1e-9]
        size, origin = T.shape[1] * outputs, 0.0
        if self.intercept and self.family in ("Poisson", "Gamma", "Tweedie"):
            origin = np.log(self.y.mean())

        def split(z):
            return T @ z[:size].reshape(-1, outputs), level * z[size:] * self.intercept + origin

        def evaluate(z):
            coef, intercept = split(z)
            value, slope = LOSSES[self.family]((A @ coef + intercept).squeeze(), self.y)
            slope = slope.reshape(n, outputs) / n
            gradient = T.T @ (A.T @ slope + self.l2 * coef), level * slope.sum(0) * self.intercept
            return value / n + self.l2 / 2 * (coef**2).sum(), np.append(*gradient)

        z = np.zeros(size + outputs)
        scale = abs(evaluate(z)[0]) if self.family in LINEAR else max(1, np.exp(origin))
        options = {"method": "BFGS", "options": {"gtol": 1e-7}}
        if bounded:
            sides = [-np.inf if limits.lower is None else limits.lower, limits.upper or np.inf]
            box = [np.divide(sides, u) for u in unit.repeat(outputs)] + [(None, None)] * outputs
            inside = {
                "type": "ineq",
                "fun": lambda z: 1 - (split(z)[0] ** 2).sum() / limits.radius**2,
            }
            options = {"method": "SLSQP", "bounds": box, "tol": 1e-11}
            options["constraints"] = [inside] if limits.radius else []
        z = optimize.minimize(lambda z: [v / scale for v in evaluate(z)], z, jac=True, **options).x
        if limits.radius:
            z[:size] /= max(1, np.linalg.norm(split(z)[0]) / limits.radius)
        return np.nan_to_num(evaluate(z)[0], nan=np.inf)


LINEAR = ("LeastSquares", "Huber", "Quantile", "Quadratic", "Function")


def draw(seed):
    rng = np.random.default_rng(seed)
    family, kind = list(LOSSES)[seed % len(LOSSES)], CONSTRAINTS[seed % len(CONSTRAINTS)]
    n, p, k = int(rng.integers(25, 120)), int(rng.choice([4, 6, 8])), int(rng.integers(1, 5))
    rho = rng.choice([0, 0.5, 0.9, 0.999])
    Z = rho**0.5 * rng.normal(size=(n, 1)) + (1 - rho) ** 0.5 * rng.normal(size=(n, p))
    gap = rng.choice([None, None, None, 0.0, 1e-4])
    if gap is not None:
        Z[:, -1] = Z[:, 0] + gap * rng.normal(size=n)
    signal = Z @ (rng.normal(size=p) * (rng.random(p) < 0.6))
    signal *= rng.choice([0.3, 1, 2]) / (signal.std() or 1)
    units = 10 ** (rng.uniform(-1, 1, p) * rng.choice([0, 0, 1, 3]))
    y_scale = rng.choice([1, 1, 1e-4, 30, 1e4])
    X = (Z + rng.choice([0, 0, 100]) * (family not in ("Quadratic", "Function"))) * units
    y = {
        "Logistic": lambda: (signal + rng.logistic(size=n) > 0) * 1.0,
        "Multinomial": lambda: (signal[:, None] * [-1, 0, 1] + rng.gumbel(size=(n, 3))).argmax(1),
        "Poisson": lambda: rng.poisson(np.exp(signal / 2) * max(1, y_scale)) * 1.0,
        "Gamma": lambda: rng.gamma(2, np.exp(signal / 2)) * y_scale,
        "Tweedie": lambda: rng.gamma(2, np.exp(signal / 2)) * (rng.random(n) < 0.7) * y_scale,
        "Cox": lambda: np.c_[rng.exponential(np.exp(-signal)), rng.random(n) < 0.7],
    }.get(family, lambda: (signal + rng.standard_t(4, n) / 2) * y_scale)()
    l2 = rng.choice([0, 1e-3]) * (family not in ("Quadratic", "Function"))
    if family in ("Logistic", "Multinomial", "Cox"):  # a loss with no minimum proves nothing
        l2 = 1e-3 * min(1, units.min()) ** 2
    if family == "Multinomial":
        y[:3] = range(3)
    size = 0.5 * (y_scale if family in LINEAR else 1) / np.median(units)
    constraint, supports = _constraint(rng, kind, p, k, size, family == "Multinomial")
    label = f"{family}, {constraint}, {n}×{p}, rho {rho}, gap {gap}, y×{y_scale:g}, l2 {l2:g}"
    return Case(
        family, X, y, l2, constraint, supports, f"{label}, units {np.ptp(np.log10(units)):.0f}"
    )


def _constraint(rng, kind, p, k, size, by_feature):
    """A constraint, and its maximal supports."""
    labels, limits = rng.permutation(np.append(np.arange(3), rng.integers(3, size=p - 3))), {}
    groups = [np.flatnonzero(labels == label) for label in range(3)]
    if kind == "Groups":
        pairs = combinations(groups, 1 + k % 2)
        return tso.Groups(1 + k % 2, labels=labels), [np.concatenate(pair) for pair in pairs]
    if kind in ("sign", "box", "radius"):
        box = {"lower": -size / 2, "upper": size}
        limits = {"sign": {"lower": 0}, "box": box, "radius": {"radius": size}}[kind]
    if by_feature or limits or kind == "TopK":
        constraint = tso.Groups(k, dim=1, **limits) if by_feature else tso.TopK(k, **limits)
        return constraint, list(combinations(range(p), k))
    if kind == "keep":
        return tso.TopK(k - 1, keep=[0]), [(0, *rest) for rest in combinations(range(1, p), k - 1)]
    if kind == "within":
        pairs = combinations(groups, 2)
        return tso.Groups(2, labels=labels, within=1), [s for pair in pairs for s in product(*pair)]
    if kind == "PerGroup":
        return tso.PerGroup(1, labels=labels), list(product(*groups))
    if kind == "NM":
        return tso.NM(1, 2), list(product(*np.arange(p).reshape(-1, 2)))
    if kind == "Tree":
        parents = [-1] + [int(rng.integers(node)) for node in range(1, p)]
        rooted = [s for s in combinations(range(p), k) if all(parents[i] in (-1, *s) for i in s)]
        return tso.Tree(k, parents), rooted
    sets = [sorted(rng.choice(p, rng.integers(1, k + 1), replace=False)) for _ in range(4)]
    return tso.Supports(sets), sets


@contextmanager
def searching():
    """These problems are small enough to enumerate. Make the solver search them instead."""
    with (
        mock.patch.object(search, "best_of_all", return_value=None),
        mock.patch.object(solver, "estimate_gain", return_value=DEFAULT_GAIN),
    ):
        yield


def failure(seed):
    """What is wrong with the default solver's answer to this problem, if anything."""
    case = draw(seed)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        objective = case.objective()
        fit = tso.solve(objective, case.constraint)
        best, empty = min(map(case.minimum, case.supports)), case.minimum(())
        rivals = {"enumeration": best}
        named = [name for name in SOLVERS if name not in ("auto", "exact")]
        name = named[seed % len(named)]
        if name != "arht" and not SOLVERS[name]().objection(
            tso.Problem(objective, case.constraint)
        ):
            rivals[name] = case.loss(tso.solve(objective, case.constraint, name, max_iter=20))
    loss, nonsmooth = case.loss(fit), case.family in ("Huber", "Quantile")
    slack = (1e-4 if nonsmooth else 1e-6) * (
        empty - best + min(abs(empty), 1 if case.family not in LINEAR else np.inf)
    ) + 1e-12 * abs(empty)
    constant = (case.y**2).mean() / 2 if case.family == "Quadratic" else 0
    faults = [
        f"above {n} by {(loss - v) / slack:.3g}× the slack"
        for n, v in rivals.items()
        if loss > v + slack
    ]
    faults += ["the reported loss is wrong"] * (not abs(fit.loss + constant - loss) <= slack)
    faults += ["infeasible"] * (not case.constraint.contains(fit.coef))
    faults += [fit.status.name] * (not fit.converged)
    return f"seed {seed}: {case.label}: {'; '.join(faults)}" if faults else None


if __name__ == "__main__":
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            with searching() if "--search" in sys.argv else nullcontext():
                message = failure(seed)
        except Exception as error:
            message = f"seed {seed}: {draw(seed).label}: {error!r}"
        if message:
            print(message, flush=True)
