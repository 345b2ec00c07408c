"""Losses that are only given as functions, beside skscope."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed, verdict
from benchmarks.harness.comparison import no_higher


@dataclass(frozen=True)
class Example:
    """`loss(xp, w, *data)` is written once, for `xp` = torch or jax.numpy."""

    name: str
    loss: Callable[..., Any]
    data: tuple[np.ndarray, ...]
    size: int
    k: int
    non_negative: bool = False
    kept: int = 0  # the first so many parameters are not counted
    start: np.ndarray | None = None


def examples(seed: int) -> Iterator[Example]:
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((500, 100))
    signal = 3 * X[:, :4].sum(1)
    flipped = (signal + rng.standard_normal(500)) * np.where(rng.random(500) < 0.2, -1, 1)
    yield Example(
        "median regression", lambda xp, w, X, y: xp.abs(y - X @ w).mean(), (X, flipped), 100, 5
    )

    def pinball(xp: Any, w: Any, X: Any, y: Any) -> Any:
        residual = y - w[0] - X @ w[1:]
        return xp.maximum(0.9 * residual, -0.1 * residual).mean()

    skewed = signal + np.exp(X[:, 7] / 2) * rng.exponential(size=500)
    yield Example("quantile regression", pinball, (X, skewed), 101, 5, kept=1)

    def huber(xp: Any, w: Any, X: Any, y: Any) -> Any:
        size = xp.abs(y - X @ w)
        return xp.where(size < 1, size**2 / 2, size - 0.5).mean()

    yield Example("Huber", huber, (X, signal + 3 * rng.standard_t(2, 500)), 100, 6)

    def squares(xp: Any, w: Any, X: Any, y: Any) -> Any:
        return ((y - X @ w) ** 2).mean()

    blur = np.exp(-((np.arange(200)[:, None] - np.arange(200)) ** 2) / 18)
    spikes = blur[:, rng.choice(200, 8, replace=False)] @ rng.uniform(1, 3, 8)
    data = blur, spikes + 0.05 * rng.standard_normal(200)
    yield Example("non-negative deconvolution", squares, data, 200, 8, non_negative=True)

    def factorization(xp: Any, w: Any, M: Any) -> Any:
        return ((M - w[:30].reshape(10, 3) @ w[30:].reshape(3, 5)) ** 2).sum()

    sources = rng.permutation(np.r_[rng.uniform(1, 100, 10), np.zeros(5)]).reshape(3, 5)
    mixed = rng.dirichlet(np.ones(3), 10) @ sources + 0.1 * rng.standard_normal((10, 5))
    start = np.r_[rng.random(30), np.zeros(15)]
    yield Example("sparse NMF", factorization, (mixed,), 45, 10, True, kept=30, start=start)

    def variance(xp: Any, w: Any, covariance: Any) -> Any:
        return w @ covariance @ w / 2 - w.sum()  # scaled to sum to 1, w has the least variance

    returns = rng.standard_normal((500, 3)) @ (0.5 + rng.standard_normal((3, 150)) / 2)
    returns += rng.standard_normal((500, 150)) * rng.uniform(0.5, 1.5, 150)
    yield Example("long-only portfolio", variance, (np.cov(returns.T),), 150, 10, non_negative=True)
    Z = rng.standard_normal((200, 2000))
    data = Z * 10 ** rng.uniform(-1, 1, 2000), Z[:, :8].sum(1) + 0.3 * rng.standard_normal(200)
    yield Example("units spread 100-fold, p=2000", squares, data, 2000, 8)


def ours(example: Example, device: torch.device) -> np.ndarray:
    data = [torch.as_tensor(array, device=device) for array in example.data]
    function = tso.Function(
        lambda w: example.loss(torch, w, *data), data[0].new_zeros(example.size)
    )
    lower = 0 if example.non_negative else None
    budget = tso.TopK(example.k, keep=range(example.kept), lower=lower)
    return tso.solve(function, budget, init=example.start, progress=False).coef.cpu().numpy()


def skscope(example: Example, jit: bool) -> np.ndarray:
    import jax
    from skscope import ScopeSolver, layer

    solver = ScopeSolver(
        example.size, example.k + example.kept, preselect=list(range(example.kept))
    )
    layers = [layer.NonNegative(example.size)] if example.non_negative else []
    with jax.enable_x64(True), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = [jax.numpy.asarray(array) for array in example.data]
        found = solver.solve(
            lambda w: example.loss(jax.numpy, w, *data),
            layers=layers,
            init_params=example.start,
            jit=jit,
        )
    return np.asarray(found)


@benchmark("gallery")
def gallery(settings: Settings) -> Table:
    """Seven losses given as functions to differentiate: kinks, bounds, saddles and mixed units."""
    rows = []
    for example in list(examples(seed=0))[: 1 if settings.quick else None]:
        calls = partial(ours, example, settings.device), partial(skscope, example, jit=True)
        mine, theirs = (timed(call, repeats=3, budget=1) for call in calls)
        loss, their_loss = (float(example.loss(np, t.value, *example.data)) for t in (mine, theirs))
        met = no_higher(loss, their_loss) and mine.seconds <= theirs.seconds
        cells = f"{loss:.6g}", f"{their_loss:.6g}", mine.seconds, theirs.seconds
        rows.append((example.name, *cells, verdict(met)))
    columns = ("problem", "loss", "skscope's", "seconds", "skscope's", "neither higher")
    method = (
        "Both get the same formula in float64. skscope is `ScopeSolver`, compiled by JAX, with its "
        "`NonNegative` layer for signs; its time includes the compiling, which every call repeats."
    )
    return Table("Functions", columns, rows, method, ["skscope"])
