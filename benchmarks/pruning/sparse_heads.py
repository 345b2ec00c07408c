"""Interpretable heads for Banking77, beside the elastic net of `glm_saga` (Wong et al., 2021)."""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Skip, Table, benchmark, timed
from benchmarks.pruning.heads import LAST_STEPS, banking_head, ours, refit
from benchmarks.pruning.networks import Data, accuracy
from benchmarks.pruning.transformer import PACKAGES

RATE, BATCH, EPOCHS = 0.5, 256, 25
RATIO, BISECTIONS = 0.7, 3  # between the penalties of the path, and around each budget
EACH, SHARED = (5, 10), 50


def linear(weight: Tensor, bias: Tensor) -> nn.Linear:
    head = nn.Linear(*weight.T.shape, device=weight.device).requires_grad_(False)
    head.load_state_dict({"weight": weight, "bias": bias})
    return head


def saga_path(data: Data, sizes: Sequence[int], group: bool, epochs: int) -> list[nn.Linear]:
    """For each rising size, the sparsest lasso found with at least so many weights or features."""
    try:
        from glm_saga.elasticnet import maximum_reg_loader, train_saga
    except ImportError as error:
        raise Skip("glm_saga is not installed; it is in the `bench` extra") from error
    X, y = data
    order = torch.randperm(len(X), generator=torch.Generator().manual_seed(0))
    batches = [(X[rows], y[rows], rows) for rows in order.split(BATCH)]
    classes = int(y.max()) + 1
    head, state = linear(X.new_zeros(classes, X.shape[1]), X.new_zeros(classes)), None
    options = {"group": group, "n_ex": len(X), "n_classes": classes, "logger": lambda _: None}

    def size_at(penalty: float) -> int:
        nonlocal state
        with warnings.catch_warnings(action="ignore"):  # of a softmax without `dim`
            state = train_saga(head, batches, RATE, epochs, penalty, 1.0, state=state, **options)
        used = head.weight.abs() > 1e-5  # its own test of a zero
        return int((used.any(0) if group else used).sum())

    with redirect_stdout(None):
        above, found = maximum_reg_loader(batches, group=group), []
    for size in sizes:
        while size_at(below := RATIO * above) < size:
            above = below
        best = copy.deepcopy(head)
        for _ in range(BISECTIONS):
            if size_at(middle := math.sqrt(above * below)) < size:
                above = middle
            else:
                below, best = middle, copy.deepcopy(head)
        found.append(linear(best.weight * (best.weight.abs() > 1e-5), best.bias))
    return found


def saga_on_shared(data: Data, weights: int, epochs: int) -> nn.Linear:
    """The group lasso chooses the features, and the lasso the weights among them."""
    X, y = data
    norms = saga_path(data, [SHARED], True, epochs)[0].weight.norm(dim=0)
    features = norms.topk(SHARED).indices
    (narrow,) = saga_path((X[:, features], y), [weights], False, epochs)
    weight = X.new_zeros(len(narrow.weight), X.shape[1]).index_copy_(1, features, narrow.weight)
    return linear(weight, narrow.bias)


def solved(data: Data, constraint: tso.Constraint) -> nn.Linear:
    fit = tso.solve(tso.Multinomial(*data), constraint, progress=False)
    assert fit.intercept is not None
    return linear(fit.coef, fit.intercept)


def rows_of(dense: nn.Linear, data: Data, test: Data, quick: bool) -> Iterator[list[Any]]:
    device, classes, epochs = dense.weight.device, len(dense.weight), 1 if quick else EPOCHS
    host = data[0].cpu(), data[1].cpu()

    def once(call: Callable[[], Any]) -> tuple[Any, float]:
        timing = timed(call, repeats=1, warmup=0, device=device)
        return timing.value, timing.seconds

    def row(method: str, head: nn.Linear, seconds: float) -> list[Any]:
        used = head.weight != 0
        counts = int(used.sum()), int(used.sum(1).max()), int(used.any(0).sum())
        return [method, *counts, accuracy(head, test), seconds]

    lassos, path = once(partial(saga_path, host, [k * classes for k in EACH], False, epochs))
    peers = {tso.PerGroup(k, dim=0): (head, path) for k, head in zip(EACH, lassos, strict=True)}
    shared = tso.PerGroup(EACH[0], dim=0, shared=SHARED)
    peers[shared] = once(partial(saga_on_shared, host, EACH[0] * classes, epochs))
    for budget, (lasso, seconds) in list(peers.items())[: 1 if quick else None]:
        lasso = lasso.to(device)
        refitted, more = once(partial(refit, lasso, data, lasso.weight != 0, LAST_STEPS))
        yield [f"`{budget}`", *row("`glm_saga`", lasso, seconds)]
        yield [None, *row("`glm_saga`, refitted", refitted, seconds + more)]
        yield [None, *row("`prune.head`", *once(partial(ours, dense, data, budget)))]
        yield [None, *row("`solve(Multinomial)`", *once(partial(solved, data, budget)))]


@benchmark("sparse-heads")
def sparse_heads(settings: Settings) -> Table:
    """Banking77 at 5 and 10 weights a class, and from 50 shared features, beside `glm_saga`."""
    dense, (X, y), (held_out, labels) = banking_head(settings)
    mean, spread = X.mean(0), X.std(0)
    dense = linear(dense.weight * spread, dense.bias + dense.weight @ mean)
    data, test = ((X - mean) / spread, y), ((held_out - mean) / spread, labels)
    columns = ["weights", "most in a class", "features", "test accuracy, %", "seconds"]
    return Table(
        f"Sparse heads for Banking77 on a frozen MiniLM (dense: {accuracy(dense, test):.1f}%)",
        ["budget", "method", *columns],
        list(rows_of(dense, data, test, settings.quick)),
        f"A 77×384 head on the standardised, mean-pooled outputs for {len(X)} sentences (Casanueva "
        "et al., 2020); one run. `prune.head` starts from the trained dense head, `solve` from "
        f"nothing. `glm_saga` runs the lasso at the rate {RATE:g}, with up to {EPOCHS} epochs for "
        "each penalty, down a path that is bisected around each budget; its time is that of the "
        "path to both. It gets at least as many weights, however they fall among the classes. For "
        "shared features its group lasso first chooses those.",
        [*PACKAGES, "glm_saga"],
    )
