"""Logistic regression on bags of words, beside release 0.1.0, abess and L0Learn."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.harness import DOCS, Settings, Skip, Table, Worker, benchmark, data, timed, verdict
from benchmarks.harness.comparison import Entry, run_peer
from benchmarks.harness.peers import ABESS, L0LEARN
from benchmarks.harness.reference import Task

RELEASE = "163a3a0"  # the commit of 0.1.0
SETS = "sms_counts", "polarity_counts", "trec_counts", "basehock", "dexter_train"
SIZES = {"counts": (5, 20, 100), "TF-IDF": (10, 50, 200)}
RIDGE = 1e-4
LIMIT = 5  # seconds for a peer


def tf_idf(counts: np.ndarray) -> np.ndarray:
    X = counts * (1 + np.log((1 + len(counts)) / (1 + np.count_nonzero(counts, axis=0))))
    return X / np.linalg.norm(X, axis=1, keepdims=True).clip(min=1e-12)


def tasks(settings: Settings) -> Iterator[tuple[str, str, Task]]:
    """The largest class against the rest. At unit variance, all libraries' ridges are the same."""
    for name in SETS[-1:] if settings.quick else SETS:
        arrays = data.load(settings, name)
        classes, sizes = np.unique(arrays["y"], return_counts=True)
        y = (arrays["y"] == classes[sizes.argmax()]).astype(float)
        counts = arrays["X"][:, np.ptp(arrays["X"], axis=0) > 0]
        for form, X in ("counts", counts), ("TF-IDF", tf_idf(counts)):
            task = Task("logistic", X / X.std(0), y, 0, RIDGE)
            for k in (5,) if settings.quick else SIZES[form]:
                yield name, form, replace(task, k=k)


def export_release(directory: str) -> None:
    command = ["git", "-C", str(DOCS.parent), "archive", RELEASE, "torchsparse_opt"]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError) as error:
        raise Skip(f"release 0.1.0 needs git and a clone that has commit {RELEASE}") from error
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(directory, filter="data")


def use_library(directory: str) -> None:
    """Make this process import the library from another directory."""
    for name in [name for name in sys.modules if name.partition(".")[0] == "torchsparse_opt"]:
        del sys.modules[name]
    sys.path.insert(0, directory)


def timed_fit(X: Any, y: np.ndarray, k: int) -> tuple[float, np.ndarray, float]:
    """Seconds, coefficients and intercept, by the library that this process imports."""
    import torchsparse_opt as tso

    def fit(k: int, **options: Any) -> Any:
        return tso.solve(tso.Logistic(X, y, l2=RIDGE), k, tso.Auto(**options))

    fit(2, effort=0)
    timing = timed(partial(fit, k), repeats=1, warmup=0)
    return timing.seconds, timing.value.coef.numpy(), float(timing.value.intercept)


@benchmark("words")
def words(settings: Settings) -> list[Table]:
    """Loss and time on five bags of words, as counts and TF-IDF, for k from 5 to 200."""
    rows, losses, times = [], [], []
    with tempfile.TemporaryDirectory() as directory, Worker() as old, Worker() as worker:
        export_release(directory)
        old.call(use_library, directory, limit=300)
        for name, form, task in tasks(settings):
            arguments = scipy.sparse.csr_array(task.X), task.y, task.k
            fits = timed_fit(*arguments), old.call(timed_fit, *arguments, limit=300)
            ours, release = (Entry("", task.loss(*fit), seconds) for seconds, *fit in fits)
            peers = [release, *(run_peer(worker, peer, task, LIMIT) for peer in (ABESS, L0LEARN))]
            losses.append(ours.loss / min(peer.loss for peer in peers))
            times.append((ours.seconds, release.seconds))
            cells = [entry.cell(4) for entry in (ours, *peers)]
            rows.append((name, form, task.k, *cells, f"{losses[-1]:.3f}", *times[-1]))
    columns = ("data", "as", "k", "Auto", "0.1.0", "abess", "L0Learn", "Auto ÷ best peer")
    method = (
        "The largest class against the rest. Constant columns are dropped and the others scaled to "
        f"unit variance, with an intercept and l2={RIDGE:g}. Both releases get a sparse matrix and "
        "run once, on the CPU. The supports of abess and L0Learn are refitted."
    )
    share = sum(ours for ours, _ in times) / sum(theirs for _, theirs in times)
    summary = [
        ("Auto ÷ best peer, geometric mean", geometric_mean(losses), None, None),
        ("Auto ÷ best peer, the worst", max(losses), "≤ 1.01", verdict(max(losses) <= 1.01)),
        ("total time ÷ 0.1.0's", share, "≤ 1", verdict(share <= 1)),
        ("rows slower than 0.1.0", sum(ours > theirs for ours, theirs in times), None, None),
    ]
    packages = [ABESS.package, L0LEARN.package]
    return [
        Table("Logistic loss on words", (*columns, "seconds", "0.1.0's"), rows, method, packages),
        Table("Summary", ("", "figure", "target", ""), summary),
    ]
