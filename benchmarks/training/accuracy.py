"""Accuracy after training under a budget, beside gradual magnitude pruning and RigL."""

import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, verdict
from benchmarks.training import tasks
from benchmarks.training.baselines import GradualMagnitude, RigL

Build = Callable[[Settings, int], tasks.Task]

DENSE, OURS = "dense", "Constrained"
GRADUAL, RIGL = "gradual magnitude pruning", "RigL (our implementation)"


class Score(NamedTuple):
    """Means over the seeds, on held-out data."""

    accuracy: float
    spread: float
    loss: float
    rate: str

    def cells(self) -> list[str]:
        return [self.rate, f"{self.accuracy:.2f} ± {self.spread:.2f}", f"{self.loss:.3f}"]


def run(task: tasks.Task, method: str, sparsity: float | str, rate: str) -> tuple[float, float]:
    """Train by one method, check that it met the budget, and evaluate."""
    optimizer, after_step = task.optimizer(), None
    constraint = tso.NM(2, 4) if sparsity == "2:4" else tso.TopK(sparsity=sparsity)
    if method == GRADUAL:
        after_step = GradualMagnitude(task.layers, sparsity, task.steps)
    elif method == RIGL:
        after_step = RigL(task.layers, sparsity, task.steps, optimizer)
    elif method != DENSE:
        optimizer = tso.optim.Constrained(optimizer, constraint, total_steps=task.steps)
    task.train(optimizer, rate, after_step)
    weights = [layer.weight for layer in task.layers]
    if sparsity != "2:4":
        weights = [torch.cat([weight.flatten() for weight in weights])]
    if not all(map(constraint.contains, weights)):
        raise AssertionError(f"{method} did not meet {constraint}")
    return task.evaluate()


def score(
    settings: Settings, build: Build, seeds: int, method: str, sparsity: float | str
) -> Score:
    """At the better of two learning rate schedules: a decay can slow recovery from pruning."""
    scores, chosen = [], range(1 if settings.quick else seeds)
    torch.set_flush_denormal(True)  # the moments of dead units decay into slow subnormal numbers
    try:
        for rate in ("constant", "cosine"):
            runs = [run(build(settings, seed), method, sparsity, rate) for seed in chosen]
            accuracies, losses = zip(*runs, strict=True)
            spread = statistics.stdev(accuracies) if len(runs) > 1 else 0.0
            scores.append(Score(statistics.mean(accuracies), spread, statistics.mean(losses), rate))
    finally:
        torch.set_flush_denormal(False)
    return max(scores, key=lambda result: result.accuracy)


@benchmark("mlp")
def mlp(settings: Settings) -> Table:
    """Accuracy of a 784-300-100-10 network on MNIST at 99% and 99.7% zeros."""
    cases = [(0.0, DENSE), (0.99, OURS), (0.997, OURS), (0.997, GRADUAL)]
    scores = {case: score(settings, tasks.mlp, 5, case[1], case[0]) for case in cases}
    to_dense = scores[0.99, OURS].accuracy - scores[0.0, DENSE].accuracy
    to_gradual = scores[0.997, OURS].accuracy - scores[0.997, GRADUAL].accuracy
    targets = {
        (0.99, OURS): f"{to_dense:+.2f} on dense, ≥ −0.5: {verdict(to_dense >= -0.5)}",
        (0.997, OURS): f"{to_gradual:+.2f} on gradual pruning, ≥ +2: {verdict(to_gradual >= 2)}",
    }
    return Table(
        "A 784-300-100-10 network on MNIST",
        ["zeros", "method", "rate", "accuracy, %", "loss", "target, in points"],
        [[f"{c[0]:.1%}", c[1], *scores[c].cells(), targets.get(c)] for c in cases],
        "4000 training and 1000 held-out digits; AdamW at 3e-3; 1200 steps "
        "of 100. Mean and standard deviation over 5 seeds, which also shuffle the split. Gradual "
        "pruning is global, by `torch.nn.utils.prune`, on a cubic ramp over the same steps.",
    )


@benchmark("others")
def others(settings: Settings) -> Iterator[Table]:
    """A convolutional net and a character transformer at 90% zeros and at 2:4."""
    yield _comparison(
        settings,
        tasks.transformer,
        "A character transformer on Shakespeare",
        "Two blocks of width 32, with dense embeddings; AdamW at 1e-2; 600 "
        "steps of 20 × 16 characters.",
    )
    yield _comparison(
        settings,
        tasks.convnet,
        "A convolutional net on MNIST",
        "Two convolutions, of which the first stays dense, and two linear layers; AdamW at 3e-3; "
        "500 steps of 50.",
    )


def _comparison(settings: Settings, build: Build, title: str, setup: str) -> Table:
    rows = [["0%", DENSE, *score(settings, build, 3, DENSE, 0.0).cells(), None]]
    for label, sparsity in (("90%", 0.9), ("2:4", "2:4")):
        scores = {way: score(settings, build, 3, way, sparsity) for way in (OURS, GRADUAL, RIGL)}
        ours, *peers = scores.values()
        met = all(ours.accuracy >= peer.accuracy and ours.loss <= peer.loss for peer in peers)
        for way, result in scores.items():
            rows.append([label, way, *result.cells(), verdict(met) if way == OURS else None])
    return Table(
        title,
        ["zeros", "method", "rate", "accuracy, %", "loss", "no worse than either, in both"],
        rows,
        f"{setup} Held-out mean and standard deviation over 3 seeds.",
    )
