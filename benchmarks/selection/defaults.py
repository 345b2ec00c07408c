"""The estimators with k left out: how well they predict, and how long they take to choose."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed, verdict
from benchmarks.selection.tables import SAMPLES, TABLES, Task, samples, table

FOLDS = 5
DATA = (
    "Words are one-hot encoded, and each source column is one group and counts as one feature. "
    "Salaries and prices are logged; adult is a sample of 9000 rows."
)


def ours(task: Task, settings: Settings, **options: Any) -> Any:
    """The default estimator."""
    kind = tso.sklearn.SparseClassifier if task.classify else tso.sklearn.SparseRegressor
    return kind(groups=task.groups, device=settings.device, **options)


def l1(task: Task) -> Any:
    """The lasso or L1 logistic regression on standardised columns, tuned on the judged loss."""
    from sklearn.linear_model import LassoCV, LogisticRegressionCV
    from sklearn.model_selection import KFold, StratifiedKFold
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    folds = (StratifiedKFold if task.classify else KFold)(FOLDS, shuffle=True, random_state=0)
    if not task.classify:
        return make_pipeline(StandardScaler(), LassoCV(cv=folds, max_iter=5000))
    binary = len(np.unique(task.y)) == 2
    model = LogisticRegressionCV(
        Cs=np.logspace(-2, 1.5, 11),
        l1_ratios=[1],
        solver="liblinear" if binary else "saga",
        intercept_scaling=10,
        tol=1e-3,
        max_iter=200,
        scoring=_log_likelihood,
        cv=folds,
        random_state=0,
    )
    return make_pipeline(StandardScaler(), model)


def judge(build: Callable[[], Any], task: Task) -> tuple[np.ndarray, list[Any]]:
    """The loss on each held-out row, and the model of each split."""
    losses, models = [], []
    for train, test in task.splits:
        with warnings.catch_warnings(action="ignore"):
            models.append(model := build().fit(task.X[train], task.y[train]))
        losses.append(_losses(model, task.X[test], task.y[test]))
    return np.concatenate(losses), models


@benchmark("chosen-k")
def chosen_k(settings: Settings) -> Table:
    """Held-out loss and features of the default estimators, beside cross-validated L1."""
    from sklearn.dummy import DummyClassifier, DummyRegressor

    rows = []
    for task in _tasks(settings):
        constant, _ = judge(DummyClassifier if task.classify else DummyRegressor, task)
        own, models = judge(partial(ours, task, settings), task)
        peer, pipelines = judge(partial(l1, task), task)
        error = peer.std(ddof=1) / np.sqrt(len(peer))
        features = fmean(task.features(model.coef_) for model in models)
        peer_features = fmean(task.features(pipeline[-1].coef_) for pipeline in pipelines)
        rows.append(
            [
                task.name,
                float(constant.mean()),
                float(own.mean()),
                f"{peer.mean():.4g} ± {error:.2g}",
                f"{features:.0f}, {peer_features:.0f}",
                " or ".join(sorted({model.path_.criterion for model in models})),
                verdict(own.mean() <= constant.mean()),
                verdict(own.mean() <= peer.mean() + error and features < peer_features),
            ]
        )
    columns = ["data", "constant", "ours", "L1", "features: ours, L1", "chosen by"]
    columns += ["target: the constant", "target: L1"]
    method = (
        "The held-out mean squared error or log loss, with its standard error over the rows. "
        "Tables of under 500 rows go through five outer folds, the others hold out a third, and "
        f"the samples are tested on their other rows. {DATA} L1 has standardised columns, and its "
        "strength is chosen by five inner folds on the same loss; the target is a loss within one "
        "standard error of it, with fewer features, on most rows."
    )
    return Table("Held-out loss with k left out", columns, rows, method, ["scikit-learn"])


@benchmark("time-to-choose")
def time_to_choose(settings: Settings) -> Table:
    """The default estimators' time, beside that with sizes that end soon after their choice."""
    rows = []
    tasks = [table(settings, name) for name in TABLES[: 1 if settings.quick else None]]
    for task in [*tasks, _many_classes(settings)]:
        train = task.splits[0][0]
        X, y = task.X[train], task.y[train]
        clock = partial(timed, warmup=0, repeats=5, budget=3, device=settings.device)
        default = clock(partial(ours(task, settings).fit, X, y))
        k, last = default.value.k_, default.value.path_.sizes[-1]
        short = clock(partial(ours(task, settings, sizes=range(k + 6)).fit, X, y))
        with warnings.catch_warnings(action="ignore"):
            peer = clock(partial(l1(task).fit, X, y))
        ratio = default.seconds / short.seconds
        met = verdict(ratio <= 2 if task.name in TABLES else default.seconds <= 3)
        times = default.seconds, short.seconds, f"{ratio:.1f}×", peer.seconds
        rows.append([task.name, k, last, *times, met])
    columns = ["data", "k", "largest size", "default (s)", "up to k + 5 (s)", "ratio", "L1 (s)", ""]
    method = (
        "One fit on the training rows of `chosen-k`, with its L1. The second time is with "
        "`sizes=range(k + 6)`, for the k that the default chose. The 30 classes depend on 3 of 50 "
        "normal features, in 1000 rows. The target is a ratio of 2 on the tables, and 3 s on those."
    )
    return Table("The time of the default estimators", columns, rows, method, ["scikit-learn"])


def _tasks(settings: Settings) -> Iterator[Task]:
    for name in TABLES[: 1 if settings.quick else None]:
        yield table(settings, name)
    for name in () if settings.quick else SAMPLES:
        yield from samples(settings, name, (60, 300))


def _many_classes(settings: Settings) -> Task:
    n, p, classes = (300, 8, 3) if settings.quick else (1000, 50, 30)
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, p))
    y = (X[:, :3] @ rng.normal(size=(3, classes)) + rng.gumbel(size=(n, classes))).argmax(1)
    return Task(f"{classes} classes", X, y, True, [(np.arange(n), np.arange(0))])


def _losses(model: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Each row's squared error, or its log loss if the model has its class."""
    if not hasattr(model, "classes_"):
        return (model.predict(X) - y) ** 2
    chances = model.predict_proba(X)[y[:, None] == model.classes_]
    return -np.log(chances.clip(1e-15))


def _log_likelihood(model: Any, X: np.ndarray, y: np.ndarray) -> float:
    """As `neg_log_loss`, which refuses a fold that lacks a class."""
    return -float(_losses(model, X, y).mean())
