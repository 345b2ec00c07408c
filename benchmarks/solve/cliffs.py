"""The default solver as one size grows over three decades, across all the changes of its route."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed, verdict

STEPS = 5  # sizes in a decade


class Case(NamedTuple):
    """A problem, and the mask of the coefficients that made its data, if the budget holds it."""

    objective: tso.Objective
    constraint: tso.Constraint
    planted: Tensor | None = None


class Fit(NamedTuple):
    """`excess` is the loss above that of a known fit, as a share of what that one explains."""

    size: int
    seconds: float
    excess: float


def _linear(n: int, p: int, outputs: int, each: int, shared: bool) -> tuple[Tensor, Tensor, Tensor]:
    """X with AR(0.95) columns, the mask of `each` coefficients an output, and unit predictors."""
    X = tso.datasets.regression(n, p, 1, rho=0.95, seed=p).X.double()
    generator = torch.Generator().manual_seed(outputs)
    ranks = torch.rand(1 if shared else outputs, p, generator=generator).argsort(1)
    mask = (ranks < each).expand(outputs, p)
    eta = X @ (torch.randn(outputs, p, generator=generator, dtype=X.dtype) * mask).T
    return X, mask, eta / eta.std()


def squares(n: int, p: int, outputs: int, each: int, shared: bool, device: torch.device) -> Case:
    X, mask, eta = _linear(n, p, outputs, each, shared)
    noise = torch.randn(eta.shape, generator=torch.Generator().manual_seed(0), dtype=eta.dtype)
    budget = tso.Groups(each, dim=-1) if shared else tso.TopK(outputs * each)
    objective = tso.LeastSquares(X, (eta + 0.1 * noise).squeeze(1), device=device)
    return Case(objective, budget, mask.squeeze(0))


def logistic(n: int, p: int, classes: int, each: int, shared: bool, device: torch.device) -> Case:
    """Two classes have one predictor. Every class gets at least two rows."""
    outputs = 1 if classes == 2 else classes
    X, mask, eta = _linear(n, p, outputs, each, shared)
    logits = 3 * (eta if classes > 2 else torch.cat([0 * eta, eta], 1))
    y = torch.multinomial(logits.softmax(1), 1, generator=torch.Generator().manual_seed(0))[:, 0]
    y[: 2 * classes] = torch.arange(2 * classes) % classes
    budget = tso.Groups(each, dim=-1) if shared else tso.TopK(outputs * each)
    loss = tso.Multinomial if classes > 2 else tso.Logistic
    return Case(loss(X, y, l2=1e-3, device=device), budget, mask.squeeze(0))


def by_budget(case: Case) -> Callable[[int], Case]:
    return lambda k: Case(case.objective, tso.TopK(k))


def sweeps(on: torch.device) -> Iterator[tuple[str, str, int, Callable[[int], Case]]]:
    """Each problem, the size that grows, its first value, and the problem at a value."""
    many, one = squares(400, 200, 20, 75, False, on), squares(1500, 1200, 1, 300, False, on)
    yield "least squares, 400×200, 20 outputs", "k", 3, by_budget(many)
    yield "least squares, 1500×1200", "k", 1, by_budget(one)
    yield (
        "least squares, 200×100, 10 shared features",
        "outputs",
        1,
        lambda outputs: squares(200, 100, outputs, 10, True, on),
    )
    yield (
        "least squares, 300 rows, 20 outputs, k=160",
        "features",
        10,
        lambda p: squares(300, p, 20, 8, False, on),
    )
    one, many = logistic(1500, 1100, 2, 200, False, on), logistic(1500, 250, 10, 30, False, on)
    yield "logistic, 1500×1100", "k", 1, by_budget(one)
    yield "multinomial, 1500×250, 10 classes", "k", 2, by_budget(many)
    yield (
        "multinomial, 2500×40, 5 shared features",
        "classes beyond the first",
        1,
        lambda others: logistic(2500, 40, others + 1, 5, True, on),
    )
    yield (
        "multinomial, 500 rows, 10 classes, k=80",
        "features",
        10,
        lambda p: logistic(500, p, 10, 8, False, on),
    )


def fits(first: int, case_at: Callable[[int], Case], settings: Settings) -> Iterator[Fit]:
    """The known fit is that on the planted support, or else that of the size before."""
    sizes = first * np.logspace(0, 3, 3 * STEPS + 1)[: 4 if settings.quick else None]
    known = None
    for size in np.unique(sizes.round().astype(int)).tolist():
        objective, constraint, planted = case_at(size)
        solve = partial(tso.solve, objective, progress=False)
        timing = timed(partial(solve, constraint), repeats=1, warmup=0, device=settings.device)
        if planted is not None:
            known = solve(tso.TopK(0, keep=planted)).loss
        loss, empty = timing.value.loss, solve(0).loss
        yield Fit(size, timing.seconds, 0.0 if known is None else (loss - known) / (empty - known))
        known = loss


@benchmark("cliffs")
def cliffs(settings: Settings) -> Table:
    """Loss and time as k, the outputs, the classes and the features each grow a thousandfold."""
    tso.solve(*squares(50, 20, 20, 10, False, settings.device)[:2])  # a warm-up
    rows = []
    for problem, grows, first, case_at in sweeps(settings.device):
        found = list(fits(first, case_at, settings))
        ratio, before, after = max(
            (max(a.seconds / b.seconds, b.seconds / a.seconds), a, b) for a, b in pairwise(found)
        )
        excess = max(0.0, *(fit.excess for fit in found))
        step = f"{before.size} to {after.size}: {before.seconds:.2f} to {after.seconds:.2f} s"
        rows.append(
            [
                problem,
                f"{grows}, {first} to {found[-1].size}",
                f"{100 * excess:.2f}",
                max(fit.seconds for fit in found),
                f"{ratio:.1f}×",
                step,
                verdict(excess <= 0.02 and ratio <= 3),
            ]
        )
    measures = ["most excess loss, %", "longest, s", "largest step in time", "at", "target"]
    return Table(
        "The default solver as one size grows",
        ["problem", "size", *measures],
        rows,
        f"Neighbouring columns correlate by 0.95. A decade has {STEPS} sizes, with one run "
        "each. The excess is a share of the explained loss: above the fit with the next smaller k, "
        "or, where the data changes, above the fit on the planted support. Target: at most 2%, and "
        "no step in time beyond 3×.",
    )
