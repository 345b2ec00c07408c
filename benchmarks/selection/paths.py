"""Choosing k, beside abess and the cross-validated lasso."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np
import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, data, timed, verdict
from torchsparse_opt import datasets

FOLDS = 5
RULES = {"EBIC": False, f"{FOLDS}-fold cross-validation": True}
WIDE = (
    "Least squares, 1000×10000, 50 true coefficients, AR(0.5) columns, signal-to-noise ratio 10; "
    "every size from 0 to 100. Both libraries use the same EBIC and the same folds."
)
Split = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


def _wide(settings: Settings, seed: int) -> tuple[np.ndarray, np.ndarray, range, list[int]]:
    n, p, k = (100, 200, 4) if settings.quick else (1000, 10000, 50)
    problem = datasets.regression(n, p, k, rho=0.5, snr=10, seed=seed)
    return problem.X.numpy(), problem.y.numpy(), range(2 * k + 1), problem.support.tolist()


def _ours(X: np.ndarray, y: np.ndarray, sizes: range, cv: bool, device: torch.device) -> list[int]:
    fold = np.arange(len(y)) % FOLDS
    folds = [(fold != part, fold == part) for part in range(FOLDS)] if cv else None
    objective = tso.LeastSquares(torch.as_tensor(X, device=device), y)
    return tso.path(objective, sizes, cv=folds, progress=False).best.support.tolist()


def _abess(X: np.ndarray, y: np.ndarray, sizes: range, cv: bool) -> list[int]:
    import abess

    threads = torch.get_num_threads()
    model = abess.LinearRegression(support_size=sizes, cv=FOLDS if cv else 1, thread=threads)
    model.fit(X, y, cv_fold_id=np.arange(len(y)) % FOLDS if cv else None)
    return np.flatnonzero(model.coef_).tolist()


@benchmark("path-speed")
def path_speed(settings: Settings) -> Table:
    """The time of a whole path, with EBIC and with cross-validation, beside abess."""
    X, y, sizes, _ = _wide(settings, 0)
    _abess(X[:50, :20], y[:50], range(3), cv=True)
    rows = []
    for (rule, cv), target in zip(RULES.items(), (5, 3), strict=True):
        call = partial(_ours, X, y, sizes, cv, settings.device)
        ours = timed(call, warmup=0 if cv else 1, repeats=3, budget=3, device=settings.device)
        peer = timed(partial(_abess, X, y, sizes, cv), warmup=0, repeats=1)
        ratio = peer.seconds / ours.seconds
        chosen = f"{len(ours.value)}, {len(peer.value)}"
        met = verdict(ratio >= target)
        rows.append(
            [rule, ours.seconds, peer.seconds, chosen, f"{ratio:.1f}×", f"≥ {target}×", met]
        )
    columns = ["choice by", "ours (s)", "abess (s)", "k: ours, abess", "speed-up", "target", ""]
    method = f"{WIDE} Time runs from the numpy arrays to the chosen model, on all cores."
    return Table("The time to choose k", columns, rows, method, ["abess"])


@benchmark("path-recovery")
def path_recovery(settings: Settings) -> Table:
    """How often the chosen support is the true one, beside abess."""
    seeds = range(2 if settings.quick else 10)
    found: dict[str, list[tuple[list[int], ...]]] = {rule: [] for rule in RULES}
    for seed in seeds:
        X, y, sizes, truth = _wide(settings, seed)
        for rule, cv in RULES.items():
            supports = _ours(X, y, sizes, cv, settings.device), _abess(X, y, sizes, cv)
            found[rule].append((truth, *supports))
    rows = []
    for rule, runs in found.items():
        ours, peer = (sum(run[who] == run[0] for run in runs) for who in (1, 2))
        means = [fmean(len(run[who]) for run in runs) for who in (1, 2)]
        rows.append([rule, ours, peer, *means, verdict(ours >= peer)])
    columns = ["choice by", "ours", "abess", "mean k, ours", "mean k, abess", "at least as often"]
    return Table(f"Exact recoveries in {len(seeds)} seeds", columns, rows, WIDE, ["abess"])


@benchmark("held-out")
def held_out(settings: Settings) -> Table:
    """Held-out error and model size on real data, beside abess and the lasso."""
    rows = []
    for name in ("riboflavin", "leukemia", "arcene")[: 1 if settings.quick else None]:
        classify, splits = name != "riboflavin", list(_splits(settings, name))
        found = {}
        for method, build in _models(classify, settings.device).items():
            errors, sizes = zip(
                *(_judge(build(), split, classify) for split in splits), strict=True
            )
            errors = np.concatenate(errors)
            spread = errors.std(ddof=1) / np.sqrt(len(errors))
            found[method] = errors.mean(), spread, fmean(sizes)
        lasso = found["lasso, cross-validated"]
        for method, (error, spread, size) in found.items():
            met = verdict(error <= lasso[0] + lasso[1] and size < lasso[2])
            target = met if method == "ours, with the ridge" else None
            rows.append([name, method, f"{error:.3f} ± {spread:.3f}", size, target])
    method = (
        "The error is the mean squared error for riboflavin and the share of wrong labels for the "
        "others, with its standard error over the held-out rows. ARCENE is trained on its training "
        "set and tested on its validation set; the others go through five outer folds. Columns are "
        "standardised on the training rows. Every method has its default sizes and ridge, and "
        "five inner folds where it cross-validates; the lasso for classes minimises the log-loss. "
        'With the ridge, `l2="auto"` is chosen too; its target is an error within one standard '
        "error of the lasso's, with fewer features."
    )
    columns = ["data", "method", "held-out error", "mean features", "target"]
    return Table("Held-out error", columns, rows, method, ["abess", "scikit-learn"])


def _splits(settings: Settings, name: str) -> Iterator[Split]:
    from sklearn.model_selection import KFold, StratifiedKFold

    if name == "arcene":
        train, valid = (data.load(settings, f"arcene_{part}") for part in ("train", "valid"))
        yield train["X"], train["y"] > 0, valid["X"], valid["y"] > 0
        return
    arrays = data.load(settings, name)
    X, y = arrays["X"][:, : 100 if settings.quick else None], arrays["y"]
    splitter = KFold if name == "riboflavin" else StratifiedKFold
    for train, test in splitter(2 if settings.quick else 5, shuffle=True, random_state=0).split(
        X, y
    ):
        yield X[train], y[train], X[test], y[test]


def _models(classify: bool, device: torch.device) -> dict[str, Callable[[], Any]]:
    import abess
    from sklearn.linear_model import LassoCV, LogisticRegressionCV
    from sklearn.model_selection import KFold, StratifiedKFold

    ours = tso.sklearn.SparseClassifier if classify else tso.sklearn.SparseRegressor
    peer = abess.LogisticRegression if classify else abess.LinearRegression
    folds = (StratifiedKFold if classify else KFold)(FOLDS, shuffle=True, random_state=0)
    logistic = {
        "l1_ratios": [1],
        "solver": "liblinear",
        "scoring": "neg_log_loss",
        "random_state": 0,
    }
    return {
        "ours, default": partial(ours, device=device),
        "ours, cross-validated": partial(ours, cv=folds, device=device),
        "ours, with the ridge": partial(ours, l2="auto", cv=folds, device=device),
        "abess, EBIC": peer,
        "abess, cross-validated": partial(peer, cv=FOLDS),
        "lasso, cross-validated": partial(LogisticRegressionCV, cv=folds, **logistic)
        if classify
        else partial(LassoCV, cv=folds),
    }


def _judge(model: Any, split: Split, classify: bool) -> tuple[np.ndarray, int]:
    """The error on each test row, and the number of features in the model."""
    X, y, X_test, y_test = split
    varying = np.ptp(X, axis=0) > 0
    X, X_test = X[:, varying], X_test[:, varying]
    mean, deviation = X.mean(0), X.std(0)
    with warnings.catch_warnings(action="ignore"):
        model.fit((X - mean) / deviation, y.astype(int if classify else float))
    predicted = model.predict((X_test - mean) / deviation)
    errors = (predicted != y_test).astype(float) if classify else (predicted - y_test) ** 2
    return errors, np.count_nonzero(model.coef_)
