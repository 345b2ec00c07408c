"""Running this library and its peers on the same `Task`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

import numpy as np
import torch

import torchsparse_opt as tso
from benchmarks.harness.core import timed
from benchmarks.harness.peers import Peer
from benchmarks.harness.reference import Task
from benchmarks.harness.worker import Crash, TimeLimit, Worker
from torchsparse_opt.datasets import Dataset


@dataclass(frozen=True)
class Entry:
    """One method's loss and time. Both are infinite if it was stopped, and `note` says so."""

    name: str
    loss: float
    seconds: float
    note: str = ""

    def cell(self, digits: int = 6) -> str:
        return self.note or f"{self.loss:.{digits}g}"


def no_higher(loss: float, other: float) -> bool:
    """Losses within a millionth of each other count as equal."""
    return loss <= other + 1e-6 * abs(other)


def as_task(family: str, data: Dataset, **options: Any) -> Task:
    """A synthetic problem as numpy arrays, with k the true count."""
    return Task(family, data.X.numpy(), data.y.numpy(), len(data.support), **options)


def solve(task: Task, device: torch.device, solver: str | None = None) -> Any:
    """What a user with numpy arrays would write."""
    X = task.X if device.type == "cpu" else torch.as_tensor(task.X, device=device)
    if task.family == "cox":
        return tso.solve(tso.Cox(X, *task.y.T, l2=task.l2, ties="breslow"), task.k, solver)
    name = "LeastSquares" if task.family == "squares" else task.family.title()
    objective = getattr(tso, name)(X, task.y, l2=task.l2, intercept=task.intercept)
    budget = tso.Groups(task.k, dim=1) if task.family == "multinomial" else task.k
    return tso.solve(objective, budget, solver)


def loss_of(fit: Any, task: Task) -> float:
    """The referee's loss of our coefficients as they are, with no refit."""
    intercept = torch.as_tensor(fit.intercept).cpu().numpy() if task.intercept else 0.0
    return task.loss(fit.coef.cpu().numpy(), intercept)


def time_ours(
    task: Task, device: torch.device, solver: str | None = None, budget: float = 1.0
) -> Entry:
    timing = timed(lambda: solve(task, device, solver), repeats=15, budget=budget, device=device)
    return Entry(solver.upper() if solver else "Auto", loss_of(timing.value, task), timing.seconds)


def run_peer(worker: Worker, peer: Peer, task: Task, limit: float, budget: float = 0.0) -> Entry:
    """Run a peer once, or for about `budget` seconds to take the median time."""
    # fastsparsegams now and then reads out of bounds, and then succeeds in a new process.
    for _ in range(3):
        try:
            worker.call(_warm_up, peer, _miniature(task), limit=300)
            seconds, supports = worker.call(_time_peer, peer, task, budget, limit=limit)
        except TimeLimit as stop:
            return Entry(peer.name, np.inf, np.inf, str(stop))
        except Crash:
            continue
        return Entry(peer.name, min(map(task.refit, supports)), seconds)
    return Entry(peer.name, np.inf, np.inf, "crashed three times")


def mean_entry(entries: Sequence[Entry]) -> Entry:
    loss, seconds = fmean(e.loss for e in entries), fmean(e.seconds for e in entries)
    return Entry(entries[0].name, loss, seconds, max(e.note for e in entries))


def fastest_peer(peers: Sequence[Entry]) -> Entry:
    """The fastest of those that reach the best peer's loss."""
    best = min(peer.loss for peer in peers)
    return min((p for p in peers if no_higher(p.loss, best)), key=lambda peer: peer.seconds)


def _miniature(task: Task) -> Task:
    """A task of the same kind. A slice of X could have constant columns, which abess refuses."""
    y = task.y[:: max(1, len(task.y) // 100)].copy()
    return replace(task, X=np.random.default_rng(0).normal(size=(len(y), 20)), y=y, k=2)


def _warm_up(peer: Peer, task: Task) -> None:
    peer.supports(task)


def _time_peer(peer: Peer, task: Task, budget: float) -> tuple[float, list[np.ndarray]]:
    timing = timed(lambda: peer.supports(task), warmup=0, repeats=15, budget=budget)
    return timing.seconds, timing.value
