"""Designs that are not a dense array in memory: sparse text, and a file on disk."""

import math
import os
import tempfile
import threading
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import scipy.sparse
import torch
from scipy import special

import torchsparse_opt as tso
from benchmarks.harness import (
    Settings,
    Skip,
    Table,
    Timing,
    Worker,
    benchmark,
    data,
    timed,
    verdict,
)
from benchmarks.harness.comparison import Entry, loss_of, run_peer
from benchmarks.harness.peers import ABESS, Peer
from benchmarks.harness.reference import FAMILIES, Task

GB = 1e9
PATIENCE = 5  # a peer is stopped at this many times our time, which settles the target


@dataclass(frozen=True, eq=False)
class SparseTask(Task):
    """A logistic task whose X is a scipy matrix."""

    def refit(self, support: np.ndarray) -> float:
        from sklearn.linear_model import LogisticRegression

        model = LogisticRegression(C=1 / (len(self.y) * self.l2), solver="newton-cg", tol=1e-8)
        coef = np.zeros(self.X.shape[1])
        coef[support] = model.fit(self.X[:, support], self.y).coef_[0]
        return self.loss(coef, model.intercept_[0])


def text(n: int, p: int, words: int, k: int) -> tuple[SparseTask, np.ndarray]:
    """Documents of `words` words drawn by Zipf's law, and the k words that decide their labels.

    Entries are log(1 + count). The deciding words are among the 10k most frequent.
    """
    rng = np.random.default_rng(0)
    ranks = ((p + 1) ** rng.random(n * words)).astype(np.int32) - 1
    names = rng.permutation(p).astype(np.int32)
    starts = np.arange(0, n * words + 1, words)
    X = scipy.sparse.csr_matrix((np.ones(n * words), names[ranks], starts), shape=(n, p))
    X.sum_duplicates()
    X.data = np.log1p(X.data)
    support = names[rng.choice(10 * k, k, replace=False)]
    eta = X[:, support] @ (rng.uniform(1, 2, k) * rng.choice([-1, 1], k))
    y = rng.random(n) < special.expit(eta - eta.mean())
    return SparseTask("logistic", X, y.astype(np.int64), k, l2=1e-4), support


def _l0learn(task: Task) -> list[np.ndarray]:
    """Its ridge acts on columns of unit length, so it is matched to the frequent columns."""
    import fastsparsegams

    X = scipy.sparse.csc_matrix(task.X)
    squares = np.sort(np.asarray(X.multiply(X).sum(0)).ravel())[-10 * task.k :]
    gamma = float(len(task.y) * task.l2 / 2 / np.median(squares))
    with mock.patch.object(np, "product", np.prod, create=True), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "num_gamma")
        ridge = {"penalty": "L0L2", "gamma_min": gamma, "gamma_max": gamma}
        y = task.y.astype(np.float64)
        model = fastsparsegams.fit(X, y, loss="Logistic", max_support_size=task.k, **ridge)
    path = model.coeffs[0][:, -2:].toarray().T
    return [np.argsort(-np.abs(coef))[: min(task.k, np.count_nonzero(coef))] for coef in path]


def _skscope(task: Task) -> list[np.ndarray]:
    from skscope import ScopeSolver

    n, p = task.X.shape
    X = scipy.sparse.hstack([scipy.sparse.csc_matrix(task.X), np.ones((n, 1))], format="csc")
    ridge = n * task.l2 * (np.arange(p + 1) < p)

    def evaluate(coef: np.ndarray) -> tuple[float, np.ndarray]:
        used = np.flatnonzero(coef)
        return FAMILIES["logistic"](X[:, used] @ coef[used], task.y)

    coef = ScopeSolver(p + 1, task.k + 1, n, preselect=[p]).solve(
        lambda coef: float(evaluate(coef)[0] + ridge @ coef**2 / 2),
        gradient=lambda coef: X.T @ evaluate(coef)[1] + ridge * coef,
    )
    return [np.flatnonzero(coef[:p])]


PEERS = (ABESS, Peer("L0Learn", "fastsparsegams", _l0learn), Peer("skscope", "skscope", _skscope))


def peak_of(key: str, call: Callable[[], Timing[tso.Result]]) -> tuple[int, Timing[tso.Result]]:
    """The highest value in bytes that a line of /proc/self/status has while `call` runs."""
    status, seen, done = Path("/proc/self/status"), [], threading.Event()
    if not status.exists():
        raise Skip("measuring a process's memory needs Linux's /proc")

    def look() -> None:
        seen.append(int(status.read_text().partition(f"{key}:")[2].split()[0]) * 1024)

    def watch() -> None:
        while not done.wait(0.005):
            look()

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        value = call()
    finally:
        done.set()
        watcher.join()
    look()
    return max(seen), value


def _solve_text(task: Task, device: torch.device) -> tuple[Entry, int]:
    def solve(task: Task) -> tso.Result:
        return tso.solve(tso.Logistic(task.X, task.y, l2=task.l2, device=device), task.k)

    solve(text(200, 1000, 20, 3)[0])
    memory, timing = peak_of("VmHWM", lambda: timed(lambda: solve(task), warmup=0, device=device))
    return Entry("Auto", loss_of(timing.value, task), timing.seconds), memory


@benchmark("sparse")
def sparse(settings: Settings) -> Table:
    """Logistic regression on synthetic text of the size of the NHTP paper's largest problem."""
    task, truth = text(500, 5000, 30, 5) if settings.quick else text(20000, 1355191, 585, 500)
    with Worker() as worker:
        ours, memory = worker.call(_solve_text, task, settings.device, limit=600)
        limit = max(30, math.ceil(PATIENCE * ours.seconds))
        peers = [run_peer(worker, peer, task, limit) for peer in PEERS]
    rows: list[list[object]] = [
        ["Auto", ours.loss, ours.seconds, f"{memory / GB:.2f} GB", "≤ 3 GB", verdict(memory <= 3e9)]
    ]
    for peer in peers:
        ratio = peer.seconds / ours.seconds
        outcome = [peer.seconds, f"{ratio:.1f}× Auto's time", "≥ 5×", verdict(ratio >= 5)]
        rows.append([peer.name, peer.cell(4), *([None] * 4 if peer.note else outcome)])
    rows.append(["the true support", task.refit(truth), *[None] * 4])
    n, p = task.X.shape
    return Table(
        f"Sparse logistic regression: {n:,} × {p:,}, {task.X.nnz:,} entries, k = {task.k}",
        ["method", "loss", "seconds", "figure", "target", ""],
        rows,
        "From a scipy CSR matrix with Zipf-distributed columns, l2 = 1e-4. Memory is the peak of "
        "the whole process, with torch and the data. Peers' supports are refitted, untimed. "
        f"They are stopped at {PATIENCE} times Auto's time, or 30 s if that is more. "
        "scikit-learn's OMP takes no sparse input.",
        ["scipy", *(peer.package for peer in PEERS)],
    )


@benchmark("sparse-text")
def sparse_text(settings: Settings) -> Table:
    """The fits to real text, given as a sparse and as a dense matrix."""
    rows = []
    cases = [("dexter_train", 5), ("dexter_train", 10), ("dexter_train", 20), ("basehock", 20)]
    for name, k in cases[:1] if settings.quick else cases:
        arrays = data.load(settings, name)
        fits = [
            tso.solve(tso.Logistic(X, arrays["y"], l2=1e-4, device=settings.device), k)
            for X in (arrays["X"], scipy.sparse.csr_array(arrays["X"]))
        ]
        same = torch.equal(fits[0].support, fits[1].support)
        gap = float((fits[0].coef - fits[1].coef).abs().max())
        rows.append([name, k, *(f"{fit.loss:.8f}" for fit in fits), verdict(same), f"{gap:.0e}"])
    columns = ["data", "k", "dense loss", "sparse loss", "same support", "largest gap in `coef`"]
    return Table("Sparse against dense input", columns, rows, "Logistic, l2 = 1e-4, raw counts.")


def _write(file: Path, n: int, p: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform float32 entries in a .npy file; y at a signal-to-noise ratio of 10; its support."""
    rng = np.random.default_rng(0)
    X = np.lib.format.open_memmap(file, "w+", np.float32, (n, p))
    for start in range(0, n, 1000):
        rng.random(dtype=np.float32, out=X[start : start + 1000])
    support = np.sort(rng.choice(p, k, replace=False))
    y = X[:, support] @ (rng.uniform(1, 2, k) * rng.choice([-1, 1], k))
    return y + rng.normal(size=n) * y.std() / 10**0.5, support


def _solve_file(file: Path, y: np.ndarray, truth: np.ndarray, device: torch.device) -> list[object]:
    X = np.load(file, mmap_mode="r")

    def solve() -> tso.Result:
        return tso.solve(tso.LeastSquares(X, y, device=device), len(truth))

    tso.solve(tso.LeastSquares(X[:100, :100], y[:100], device=device), 1)
    memory, timing = peak_of("RssAnon", lambda: timed(solve, warmup=0, repeats=1, device=device))
    one_pass = timed(lambda: y.astype(np.float32) @ X, warmup=0, repeats=2).seconds
    found = len(np.intersect1d(timing.value.support.cpu().numpy(), truth))
    times = [timing.seconds, f"{timing.seconds / one_pass:.0f}"]
    return [f"{found}/{len(truth)}", *times, f"{memory / GB:.2f} GB", verdict(memory < GB)]


@benchmark("memory-map")
def memory_map(settings: Settings) -> Table:
    """Least squares on a memory-mapped file of 4 GB, which is written to a temporary directory."""
    n, p, k = (3000, 2000, 5) if settings.quick else (100_000, 10_000, 50)
    with tempfile.TemporaryDirectory() as directory, Worker() as worker:
        file = Path(directory) / "X.npy"
        y, truth = _write(file, n, p, k)
        figures = worker.call(_solve_file, file, y, truth, settings.device, limit=3600)
        size = os.path.getsize(file)
    return Table(
        f"A memory map: {n:,} × {p:,} float32, k = {k}",
        ["file", "true columns found", "seconds", "in passes", "private memory", "< 1 GB"],
        [[f"{size / GB:.2f} GB", *figures]],
        "Private memory is the process's peak of anonymous pages, torch included, sampled every "
        "5 ms. A pass is numpy's `r @ X`. The file had just been written, so the system's page "
        "cache held it; from a cold disk each pass takes the time to read the file.",
    )
