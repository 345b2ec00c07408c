"""`PerGroup(dim=0)` beyond plain sparse coding: bounds, a large dictionary, and logistic probes."""

import csv
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, peak_memory, timed
from benchmarks.pruning.transformer import PACKAGES, load_minilm

Probes = tuple[Tensor, Tensor]  # weights (classes, neurons) and biases
NEURONS, LAYER, RIDGE = 5, 3, 1e-4


def mixtures(width: int, atoms: int, count: int, k: int, signed: bool) -> tuple[Tensor, Tensor]:
    """A Gaussian dictionary of unit columns, and noisy mixtures of k of them, (width, count)."""
    rng = np.random.default_rng([width, atoms, k])
    D = rng.normal(size=(width, atoms))
    D /= np.linalg.norm(D, axis=0)
    chosen = np.stack([rng.choice(atoms, k, replace=False) for _ in range(count)])
    weights = rng.normal(size=(count, k))
    Y = np.einsum("nck,ck->nc", D[:, chosen], weights if signed else abs(weights))
    return torch.from_numpy(D), torch.from_numpy(Y + 0.01 * rng.normal(size=Y.shape))


def _codes(
    device: torch.device, D: Tensor, Y: Tensor, budget: tso.PerGroup, effort: float = 1
) -> Tensor:
    objective = tso.LeastSquares(D, Y, intercept=False, device=device)
    return tso.solve(objective, budget, tso.Auto(effort)).coef


def _error(D: Tensor, Y: Tensor, codes: Tensor) -> float:
    """The share of the signals' squares that the codes leave."""
    return float((codes.cpu().to(D) @ D.T - Y.T).square().sum() / Y.square().sum())


def nnls_pursuit(D: Tensor, Y: Tensor, k: int) -> Tensor:
    """For each signal, add the atom of the largest positive correlation and refit by `nnls`."""
    from scipy.optimize import nnls

    atoms, codes = np.ascontiguousarray(D.T), np.zeros((Y.shape[1], D.shape[1]))
    for y, code in zip(Y.T.contiguous().numpy(), codes, strict=True):
        support, x = np.zeros(0, int), np.zeros(0)
        for _ in range(3 * k):  # a refit may drop an atom, which frees its place
            scores = atoms @ (y - x @ atoms[support])
            if len(support) == k or scores.max() <= 1e-12:
                break
            support = np.append(support, scores.argmax())
            x = nnls(atoms[support].T, y)[0]
            support, x = support[x > 0], x[x > 0]
        code[support] = x
    return torch.from_numpy(codes)


@benchmark("non-negative-codes")
def non_negative_codes(settings: Settings) -> Table:
    """`PerGroup(8, dim=0, lower=0)` on 1000 signals, beside signed codes and an `nnls` pursuit."""
    (atoms, count), rows = (128, 20) if settings.quick else (1024, 1000), []
    time = partial(timed, repeats=1 if settings.quick else 9, budget=3, device=settings.device)
    for width in [32] if settings.quick else [64, 128, 384]:
        D, Y = mixtures(width, atoms, count, 8, signed=False)
        signed, ours = (
            time(partial(_codes, settings.device, D, Y, tso.PerGroup(8, dim=0, lower=lower)))
            for lower in (None, 0)
        )
        peer = time(partial(nnls_pursuit, D, Y, 8))
        times = [f"{timing.seconds / signed.seconds:.1f}×" for timing in (ours, peer)]
        error = _error(D, Y, ours.value) / _error(D, Y, peer.value)
        rows.append([width, f"{1e3 * signed.seconds:.0f} ms", *times, f"{error:.3f}"])
    return Table(
        "Non-negative codes: time as a multiple of the signed codes'",
        ["width", "signed", "`lower=0`", "`nnls` pursuit", "error, over the pursuit's"],
        rows,
        f"{count} signals, each 8 of {atoms} Gaussian atoms with positive weights, plus noise of "
        "0.01, in float64. The pursuit is a loop over the signals that adds the atom of the "
        "largest correlation and refits with scipy's `nnls`.",
        ["scipy"],
    )


def _batched_omp(D: Tensor, Y: Tensor, k: int, **options: object) -> Tensor:
    from orthogonal_matching_pursuit_gpu import run_omp

    return run_omp(D, Y.T.contiguous(), k, normalize=False, fit_intercept=False, **options)


@benchmark("large-dictionary")
def large_dictionary(settings: Settings) -> Table:
    """1000 signals on 32,768 atoms of width 512, beside a batched OMP: time, error and memory."""
    width, atoms, count, k = (64, 2500, 10, 4) if settings.quick else (512, 32768, 1000, 16)
    D, Y = (part.float() for part in mixtures(width, atoms, count, k, signed=True))
    ours = partial(_codes, settings.device, D, Y, tso.PerGroup(k, dim=0))
    peer = partial(_batched_omp, D, Y, k)
    methods = {
        "default": ours,
        "`effort=0`": partial(ours, effort=0),
        "batched OMP, its default": peer,
        "batched OMP, without a Gram matrix": partial(peer, alg="naive", precompute=None),
    }
    rows = []
    for name, fit in methods.items():
        once = partial(timed, fit, repeats=1, warmup=0, device=settings.device)
        memory, timing = peak_memory(once, None if "OMP" in name else settings.device)
        error = f"{100 * _error(D, Y, timing.value):.4f}%"
        rows.append([name, f"{timing.seconds:.1f} s", error, f"{memory / 1e9:.2f} GB"])
    return Table(
        "A dictionary too large for its Gram matrix",
        ["method", "time", "unexplained", "peak memory"],
        rows,
        f"{count} signals, each {k} of {atoms:,} Gaussian atoms of width {width}, plus noise of "
        "0.01, in float32. Each method runs once. Memory is beyond that of the data, and includes "
        "the dense codes. The batched OMP is `orthogonal-matching-pursuit-gpu`, on the CPU.",
        ["orthogonal-matching-pursuit-gpu"],
    )


@torch.no_grad()
def activations(settings: Settings, part: str, count: int) -> tuple[Tensor, Tensor]:
    """The MLP neurons of one block, averaged over each sentence; and the intents, one-hot."""
    model, tokenizer = load_minilm(settings)
    with settings.file(f"banking77_{part}.csv").open(encoding="utf-8") as file:
        rows = list(csv.reader(file))[1:]
    names = sorted({name for _, name in rows})
    rows = [rows[place * len(rows) // count] for place in range(count)]
    rows.sort(key=lambda row: len(tokenizer(row[0]).input_ids))  # for little padding
    model.encoder.layer, seen, means = model.encoder.layer[: LAYER + 1], [], []
    model.encoder.layer[LAYER].intermediate.register_forward_hook(lambda *io: seen.append(io[2]))
    for start in range(0, count, 64):
        texts = [text for text, _ in rows[start : start + 64]]
        batch = tokenizer(texts, padding=True, return_tensors="pt").to(settings.device)
        model(**batch)
        real = batch["attention_mask"][..., None]
        means.append((seen.pop() * real).sum(1) / real.sum(1))
    labels = torch.tensor([names.index(name) for _, name in rows], device=settings.device)
    return torch.cat(means), F.one_hot(labels, len(names)).float()


def _batch(X: Tensor, Y: Tensor, effort: float) -> Probes:
    fit = tso.solve(tso.Logistic(X, Y, l2=RIDGE), tso.PerGroup(NEURONS, dim=0), tso.Auto(effort))
    return fit.coef, fit.intercept


def _loop(X: Tensor, Y: Tensor) -> Probes:
    fits = [tso.solve(tso.Logistic(X, y, l2=RIDGE), NEURONS, tso.Auto(effort=0)) for y in Y.T]
    return torch.stack([fit.coef for fit in fits]), torch.stack([fit.intercept for fit in fits])


def _by_mean_difference(X: Tensor, Y: Tensor, standardized: bool) -> Probes:
    differences = (Y / Y.sum(0) - (1 - Y) / (1 - Y).sum(0)).T @ X
    chosen = (differences / (X.std(0) if standardized else 1)).abs().topk(NEURONS).indices
    keep = torch.zeros_like(differences, dtype=torch.bool).scatter_(1, chosen, True)
    fit = tso.solve(tso.Logistic(X, Y, l2=RIDGE), tso.PerGroup(0, dim=0, keep=keep))
    return fit.coef, fit.intercept


@benchmark("probes")
def probes(settings: Settings) -> Table:
    """77 logistic probes of 5 neurons in MiniLM, beside a loop and a ranking by mean difference."""
    sizes, classes = ((300, 100), 4) if settings.quick else ((4000, 3080), 77)
    (X, Y), (test_X, test_Y) = map(partial(activations, settings), ("train", "test"), sizes)
    Y, test_Y = Y[:, :classes], test_Y[:, :classes]
    methods: dict[str, Callable[[], Probes]] = {
        "a loop over the probes, `effort=0`": partial(_loop, X, Y),
        "one batch": partial(_batch, X, Y, 1),
        "one batch, `effort=0`": partial(_batch, X, Y, 0),
        "mean difference": partial(_by_mean_difference, X, Y, False),
        "mean difference over the deviation": partial(_by_mean_difference, X, Y, True),
    }
    log_loss, rows = F.binary_cross_entropy_with_logits, []
    for name, fit in methods.items():
        timing = timed(fit, repeats=1 if settings.quick else 3, device=settings.device)
        weight, bias = timing.value
        loss = log_loss(F.linear(X, weight, bias), Y) + RIDGE / 2 * weight.square().sum(1).mean()
        held_out = log_loss(F.linear(test_X, weight, bias), test_Y)
        rows.append([name, f"{timing.seconds:.2f} s", float(loss), float(held_out)])
    return Table(
        f"{classes} probes of {NEURONS} neurons each",
        ["method", "time", "loss", "held-out log loss"],
        rows,
        f"Each of Banking77's intents against the rest, from the {X.shape[1]} MLP neurons of "
        f"MiniLM's block {LAYER + 1}, averaged over the tokens of {len(X)} sentences; "
        f"{len(test_X)} are held out. Losses are means over the probes, and the first includes a "
        f"ridge of {RIDGE}. The rankings take the neurons whose means differ most, and refit.",
        PACKAGES,
    )
