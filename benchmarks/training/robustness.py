"""Default settings on many kinds of network, beside two other ways to split a budget."""

import itertools
import multiprocessing
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, verdict
from benchmarks.harness.simulation import call_in_child
from benchmarks.training.baselines import LAMP
from benchmarks.training.networks import NETWORKS

STEPS, BATCH, SEEDS = 400, 64, 2
NEURONS = "75% of neurons"
BUDGETS = {"90%": 0.9, "98%": 0.98, "99%": 0.99, NEURONS: 0.75}
METHODS = "default", '`scope="tensor"`', "LAMP"
CURVATURE = "`curvature=True`"
OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "AdamW": partial(torch.optim.AdamW, lr=3e-3, fused=True),
    "SGD": partial(torch.optim.SGD, lr=0.05, momentum=0.9, fused=True),
}


class Cell(NamedTuple):
    network: str
    norm: str
    optimizer: str
    budget: str
    ramp: bool


@cache
def digits(settings: Settings) -> tuple[Tensor, Tensor]:
    with np.load(settings.file("mnist_5k.npz")) as file:
        X, y = torch.tensor(file["X"]).view(-1, 1, 28, 28) / 255, torch.tensor(file["y"]).long()
    return F.avg_pool2d(X.float(), 2).to(settings.device), y.to(settings.device)


def accuracy(settings: Settings, cell: Cell, method: str, seed: int) -> float:
    """Train by one method, and give the held-out accuracy in `eval()`, in percent."""
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    (X, y), order = digits(settings), torch.randperm(5000)
    model = NETWORKS[cell.network](cell.norm).to(settings.device)
    steps, share = 10 if settings.quick else STEPS, BUDGETS[cell.budget]
    optimizer, after_step = OPTIMIZERS[cell.optimizer](model.parameters()), None
    rates = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    if method == "LAMP":
        weights = [x.weight for x in model.modules() if isinstance(x, nn.Linear | nn.Conv2d)]
        by_rows = cell.budget == NEURONS
        after_step = LAMP(weights[: -1 if by_rows else None], share, steps * cell.ramp, by_rows)
    else:
        budget = tso.Groups(sparsity=share, dim=0) if cell.budget == NEURONS else None
        optimizer = tso.optim.Constrained(
            optimizer,
            budget or tso.TopK(sparsity=share),
            total_steps=steps if cell.ramp else None,
            scope="tensor" if method == METHODS[1] else "global",
            model=model,
            curvature=method == CURVATURE,
        )
    for step in range(1, steps + 1):
        rows = order[torch.randint(4000, (BATCH,))]
        optimizer.zero_grad()
        F.cross_entropy(model(X[rows]), y[rows]).backward()
        optimizer.step()
        rates.step()
        if after_step is not None:
            after_step(step)
    with torch.no_grad():
        held_out = order[4000:]
        return 100 * float((model.eval()(X[held_out]).argmax(1) == y[held_out]).float().mean())


def cells(settings: Settings) -> list[Cell]:
    norms = "batch", "layer", "none"
    every = itertools.product(NETWORKS, norms, OPTIMIZERS, BUDGETS, (True, False))
    return list(map(Cell._make, every))[:: 50 if settings.quick else 1]


def _scores(
    settings: Settings, methods: Sequence[str], seeds: int, cell: Cell, device: torch.device
) -> list[list[float]]:
    return [[accuracy(settings, cell, method, seed) for seed in range(seeds)] for method in methods]


def _runs(settings: Settings, methods: Sequence[str], seeds: int) -> list[list[list[float]]]:
    """The accuracy for each cell, method and seed."""
    digits(settings)
    with ProcessPoolExecutor(torch.get_num_threads(), multiprocessing.get_context("spawn")) as pool:
        score = partial(call_in_child, _scores, settings, methods, seeds)
        return list(pool.map(score, cells(settings), itertools.repeat(settings.device)))


@benchmark("robustness-curvature")
def with_curvature(settings: Settings) -> Table:
    """The cells of `robustness`, with `curvature=True` and without."""
    runs = zip(cells(settings), _runs(settings, [METHODS[0], CURVATURE], 1), strict=True)
    kinds: dict[tuple[str, str], list[list[float]]] = defaultdict(list)
    for cell, run in sorted(runs, key=lambda item: not item[0].ramp):
        kinds["with" if cell.ramp else "without", cell.budget].append([x for (x,) in run])
    rows = []
    for kind, pairs in kinds.items():
        gains = np.diff(pairs)[:, 0]
        gain = f"{gains.mean():+.1f} ± {gains.std() / len(gains) ** 0.5:.1f}"
        counts = int((gains > 2).sum()), int((gains < -2).sum()), f"{gains.min():+.1f}"
        rows.append([*kind, *(f"{x:.1f}" for x in np.mean(pairs, 0)), gain, *counts])
    return Table(
        "Mean held-out accuracy with and without curvature, %",
        ["ramp", "zeros", "default", CURVATURE, "gain", "cells 2 ahead", "2 behind", "worst"],
        rows,
        "A row has the 24 networks, norms and optimizers of the tables above, with one seed each; "
        "± is the standard error over those.",
    )


@benchmark("robustness")
def robustness(settings: Settings) -> Iterator[Table]:
    """Four networks under three norms, two optimizers and four budgets, with and without a ramp."""
    grid, runs = cells(settings), _runs(settings, METHODS, 1 if settings.quick else SEEDS)
    means = {cell: list(map(statistics.mean, run)) for cell, run in zip(grid, runs, strict=True)}
    yield _summary(means, statistics.median(np.ptp(x) / 2 for run in runs for x in run))
    for ramp in True, False:
        rows: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
        for cell, scores in means.items():
            if cell.ramp == ramp:
                rows[cell[:3]][cell.budget] = " / ".join(f"{score:.0f}" for score in scores)
        yield Table(
            f"{'With' if ramp else 'Without'} a ramp: {' / '.join(METHODS)}",
            ["network", "norm", "optimizer", *BUDGETS],
            [[*key, *map(row.get, BUDGETS)] for key, row in rows.items()],
        )


def _summary(means: dict[Cell, list[float]], error: float) -> Table:
    rows = []
    for ramp, neurons in itertools.product((True, False), (False, True)):
        some = [
            x for cell, x in means.items() if (cell.ramp, cell.budget == NEURONS) == (ramp, neurons)
        ]
        if not some:
            continue
        averages, gaps = np.mean(some, 0), [ours - max(others) for ours, *others in some]
        behind = sum(gap < -2 for gap in gaps)
        met = verdict(not behind and averages[0] > max(averages[1:]))
        kind = "with" if ramp else "without", "neurons" if neurons else "entries", len(some)
        rows.append([*kind, *(f"{x:.1f}" for x in averages), behind, f"{min(gaps):+.1f}", met])
    return Table(
        "Mean held-out accuracy, %",
        ["ramp", "budget", "cells", *METHODS, "cells 2 points behind", "worst gap", "target"],
        rows,
        f"mnist_5k at 14×14 pixels, 4000 rows to train on; {STEPS} steps of {BATCH} under a cosine "
        "decay; AdamW at 3e-3, or SGD at 0.05 with momentum. A cell is "
        f"the mean of {SEEDS} seeds, and its standard error is {error:.1f} in the median. Gaps are "
        "to the better of the other two methods. LAMP (Lee et al., 2021) is our implementation of "
        "gradual pruning by that score; without a ramp it prunes at the first step.",
    )
