"""The default solver on randomly drawn problems of ordinary size, and the default estimators."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from statistics import geometric_mean
from typing import Any

import numpy as np
import torch

from benchmarks.harness import Settings, Table, TimeLimit, Worker, benchmark, timed, verdict
from benchmarks.harness.comparison import as_task, loss_of, no_higher, solve
from benchmarks.harness.peers import abess_supports
from benchmarks.harness.reference import Task
from torchsparse_opt import datasets

BRIEFLY: dict[str, Any] = {"repeats": 3, "budget": 0.3}


def problems(count: int, seed: int = 0) -> Iterator[Task]:
    """Every third is logistic. k is a guess at the true count."""
    rng = np.random.default_rng(seed)

    def log_uniform(low: float, high: float) -> float:
        return math.exp(rng.uniform(math.log(low), math.log(high)))

    for index in range(count):
        n, p = round(log_uniform(100, 4000)), round(log_uniform(16, 3000))
        true = int(rng.integers(3, min(25, p // 2) + 1))
        rho, snr = rng.uniform(0, 0.9), log_uniform(0.6, 16)
        data = datasets.regression(n, p, true, rho=rho, snr=snr, seed=int(rng.integers(2**31)))
        task = replace(as_task("squares", data), k=max(1, round(true * rng.uniform(0.6, 1.6))))
        if index % 3 == 2:
            task = replace(task, family="logistic", y=(task.y > 0).astype(float), l2=1e-3)
        yield task


@benchmark("everyday")
def everyday(settings: Settings) -> list[Table]:
    """Sixty random problems with a guessed k, on one thread, beside abess."""
    rows: dict[str, list[tuple[float, float, float, float]]] = {}
    with one_thread():
        for task in problems(3 if settings.quick else 60):
            ours = timed(partial(solve, task, settings.device), warmup=not rows, **BRIEFLY)
            peer = timed(partial(abess_supports, task, threads=1), warmup=not rows, **BRIEFLY)
            losses = loss_of(ours.value, task), task.refit(peer.value[0])
            rows.setdefault(task.family, []).append((ours.seconds, peer.seconds, *losses))
    table = []
    for name, runs in [*rows.items(), ("all", list(chain(*rows.values())))]:
        seconds, theirs, loss, their_loss = np.array(runs).T
        ratio = geometric_mean(seconds / np.maximum(theirs, 0.02))
        worst = float((seconds / np.maximum(theirs, 0.1)).max())
        higher = sum(not no_higher(*pair) for pair in zip(loss, their_loss, strict=True))
        lower = sum(not no_higher(*pair) for pair in zip(their_loss, loss, strict=True))
        medians = float(np.median(seconds)), float(np.median(theirs))
        means = f"{loss.mean():.5f}", f"{their_loss.mean():.5f}"
        table.append((name, len(runs), *medians, *means, lower, higher))
    columns = ("loss", "problems", "Auto, median s", "abess, median s", "Auto, mean loss")
    columns += ("abess, mean loss", "Auto lower", "Auto higher")
    checks = [
        ("time ÷ max(abess's, 20 ms), geometric mean", ratio, "≤ 1.5", verdict(ratio <= 1.5)),
        ("time ÷ max(abess's, 0.1 s), the worst", worst, "≤ 3", verdict(worst <= 3)),
        ("problems with a higher loss than abess's", higher, "0", verdict(not higher)),
    ]
    method = (
        "n is log-uniform from 100 to 4000 and p from 16 to 3000, with 3 to 25 true features, "
        "AR(0 to 0.9) and snr 0.6 to 16. k is 0.6 to 1.6 times the truth. Logistic labels are the "
        "signs of such a response, with l2=0.001. Times are medians of up to three calls."
    )
    return [
        Table("Everyday problems", columns, table, packages=["abess"]),
        Table("Targets", ("", "figure", "target", ""), checks, method),
    ]


@benchmark("estimators")
def estimators(settings: Settings) -> Table:
    """The default estimators, which choose k, on scikit-learn's own data sets, beside abess."""
    import abess
    from sklearn import datasets as bundled

    from torchsparse_opt.sklearn import SparseClassifier, SparseRegressor

    cases: list[tuple[str, Any, Any, float]] = [
        ("diabetes", SparseRegressor, abess.LinearRegression, 0.5),
        ("wine", SparseClassifier, abess.MultinomialRegression, 0.5),
        ("breast_cancer", SparseClassifier, abess.LogisticRegression, 0.5),
        ("digits", SparseClassifier, abess.MultinomialRegression, 15),
    ]
    rows = []
    for name, kind, peer_kind, target in cases[: 1 if settings.quick else None]:
        X, y = getattr(bundled, f"load_{name}")(return_X_y=True)
        ours = timed(partial(kind(device=settings.device).fit, X, y), warmup=target < 1, **BRIEFLY)
        with Worker() as worker:
            worker.call(_abess_default, peer_kind, X[::9, -5:], y[::9], range(2), limit=120)
            try:
                peer = worker.call(_abess_default, peer_kind, X, y, None, limit=max(5, target))
            except TimeLimit as stop:
                peer = str(stop), None, None
        cells = ours.seconds, peer[0], ours.value.k_, peer[1], ours.value.score(X, y), peer[2]
        rows.append((name, *cells, f"≤ {target} s", verdict(ours.seconds <= target)))
    columns = ("data", "seconds", "abess's", "k", "abess's", "score", "abess's", "target", "")
    method = "Default settings and raw columns. The score is the training R² or accuracy."
    return Table("The default estimators", columns, rows, method, ["abess", "scikit-learn"])


def _abess_default(kind: Any, X: np.ndarray, y: np.ndarray, sizes: Any) -> tuple[Any, Any, Any]:
    """Its seconds, its k and its score. It refuses constant columns."""
    X = X[:, X.std(0) > 0]
    fit = timed(partial(kind(support_size=sizes, thread=0).fit, X, y), warmup=0, **BRIEFLY)
    used = int(fit.value.coef_.reshape(X.shape[1], -1).any(1).sum())
    return fit.seconds, used, fit.value.score(X, y)


@contextmanager
def one_thread() -> Iterator[None]:
    from threadpoolctl import threadpool_limits

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
