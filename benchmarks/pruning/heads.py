"""Pruning classifiers' heads, against magnitude pruning in one step and in many."""

import copy
import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, peak_memory, timed, verdict
from benchmarks.pruning.networks import NET, Data, accuracy, seeds, trained_mlp
from benchmarks.pruning.transformer import PACKAGES, load_minilm

STAGES, STEPS, LAST_STEPS = 12, 15, 60
DIGIT_SEEDS = 10
ITERATIVE = (
    f"Iterative magnitude pruning has {STAGES} geometric stages, with {STEPS} steps of L-BFGS "
    f"after each and {LAST_STEPS} after the last. Its ridge is 4/n of the median variance."
)


class Head(NamedTuple):
    """A trained head, with its features and labels."""

    dense: nn.Linear
    train: Data
    test: Data


def default_ridge(X: Tensor) -> float:
    """The baselines' ridge."""
    variances = X.var(0, correction=0)
    return 4 * float(variances[variances > 0].median()) / len(X)


def refit(head: nn.Linear, data: Data, mask: Tensor, steps: int) -> nn.Linear:
    """A copy of the head, trained inside the mask by torch's L-BFGS on standardized features."""
    (X, y), l2 = data, default_ridge(data[0])
    mean, spread = X.mean(0), X.std(0).clamp(min=1e-3)
    Z = (X - mean) / spread
    values = (head.weight * spread)[mask].detach().requires_grad_()
    bias = (head.bias + head.weight @ mean).detach().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [values, bias], max_iter=steps, history_size=10, line_search_fn="strong_wolfe"
    )

    def weight() -> Tensor:
        return torch.zeros_like(head.weight).masked_scatter(mask, values)

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(F.linear(Z, W := weight(), bias), y)
        loss = loss + l2 / 2 * (W / spread).square().sum()
        loss.backward()
        return loss.detach()

    optimizer.step(closure)
    fitted, W = copy.deepcopy(head), weight().detach() / spread
    fitted.load_state_dict({"weight": W, "bias": bias - W @ mean})
    return fitted.requires_grad_(False)


def iterative(head: nn.Linear, data: Data, constraint: tso.Constraint) -> nn.Linear:
    """Iterative magnitude pruning: drop the smallest weights, refit, and repeat."""
    shape = head.weight.shape
    k, excess = constraint.count(shape), shape.numel() / constraint.capacity(shape)
    for left in reversed(range(STAGES)):
        mask = constraint.resized(round(k * excess ** (left / STAGES))).mask(head.weight)
        head = refit(head, data, mask, STEPS if left else LAST_STEPS)
    return head


def ours(
    head: nn.Linear, data: Data, constraint: tso.Constraint, l2: float | None = None
) -> nn.Linear:
    head = copy.deepcopy(head)
    tso.prune.head(head, "", [data], constraint, l2=l2, progress=False)
    return head


def train(model: nn.Module, data: Data, epochs: int, rate: float, batch: int = 128) -> None:
    X, y = data
    optimizer = torch.optim.AdamW(model.parameters(), rate, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for rows in torch.randperm(len(X)).split(batch):
            optimizer.zero_grad()
            F.cross_entropy(model(X[rows]), y[rows]).backward()
            optimizer.step()
        schedule.step()
    model.requires_grad_(False)


def head_of(model: nn.Sequential, *parts: Data) -> Head:
    return Head(model[-1], *((model[:-1](X), y) for X, y in parts))


@torch.no_grad()
def banking_features(settings: Settings) -> Iterator[Data]:
    """MiniLM's mean-pooled outputs for the training and the test sentences."""
    model, tokenizer = load_minilm(settings)
    for part in ("train", "test"):
        with settings.file(f"banking77_{part}.csv").open(encoding="utf-8") as file:
            rows = list(csv.reader(file))[1 :: 30 if settings.quick else 1]
        if part == "train":
            names = sorted({name for _, name in rows})
        rows.sort(key=lambda row: len(tokenizer(row[0]).input_ids))  # for little padding
        means = []
        for start in range(0, len(rows), 64):
            texts = [text for text, _ in rows[start : start + 64]]
            batch = tokenizer(texts, padding=True, return_tensors="pt").to(settings.device)
            real = batch["attention_mask"][..., None]
            means.append((model(**batch)[0] * real).sum(1) / real.sum(1))
        labels = [names.index(name) for _, name in rows]
        yield torch.cat(means), torch.tensor(labels, device=settings.device)


def banking_head(settings: Settings) -> Head:
    data, test = banking_features(settings)
    torch.manual_seed(0)
    train(dense := nn.Linear(384, 77, device=settings.device), data, 30, 1e-2)
    return Head(dense, data, test)


def letter_head(settings: Settings) -> Head:
    arrays = np.load(settings.file("letter.npz"))
    X = torch.tensor(arrays["X"]).float().to(settings.device)
    X = (X - X.mean(0)) / X.std(0)
    y = torch.tensor(np.unique(arrays["y"], return_inverse=True)[1], device=settings.device)
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(16, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 26)
    ).to(settings.device)
    rows = 500 if settings.quick else 16000
    train(model, (X[:rows], y[:rows]), 15, 5e-3)
    return head_of(model, (X[: rows // 2], y[: rows // 2]), (X[16000:], y[16000:]))


def next_word_head(settings: Settings) -> Head:
    """Which of the 1000 commonest words and marks follows three others."""
    text = settings.file("tinyshakespeare.txt").read_text().lower()
    words = re.findall(r"[a-z']+|[^\sa-z']", text)
    known = {word: index for index, (word, _) in enumerate(Counter(words).most_common(1000))}
    runs = torch.tensor([known.get(word, 1000) for word in words]).unfold(0, 4, 1)
    torch.manual_seed(0)
    runs = runs[runs[:, 3] < 1000]
    runs = runs[torch.randperm(len(runs))].to(settings.device)
    X, y = runs[:, :3], runs[:, 3]
    model = nn.Sequential(
        nn.Embedding(1001, 32), nn.Flatten(), nn.Linear(96, 64), nn.GELU(), nn.Linear(64, 1000)
    ).to(settings.device)
    train(model, (X[:-10000], y[:-10000]), 3, 8e-3, 512)
    return head_of(model, (X[:6000], y[:6000]), (X[-10000:], y[-10000:]))


def mnist_head(settings: Settings, seed: int) -> Head:
    return head_of(*trained_mlp(settings, seed))


@benchmark("prune-real-head")
def real_head(settings: Settings) -> Table:
    """MiniLM's head for Banking77: accuracy and time, against iterative magnitude pruning."""
    dense, data, test = banking_head(settings)
    once = partial(timed, repeats=1, warmup=0, device=settings.device)
    ours(dense, (data[0][::20], data[1][::20]), tso.TopK(sparsity=0.0))  # a warm-up for both
    refit(dense, data, dense.weight != 0, 1)
    targets = {tso.TopK(1500): 0, tso.TopK(600): 0, tso.TopK(300): 2}
    others = {tso.Groups(30, dim=1): None, tso.NM(1, 32): None}
    rows = []
    for constraint, lead in ({tso.TopK(1500): 0} if settings.quick else targets | others).items():
        theirs, found = (once(partial(way, dense, data, constraint)) for way in (iterative, ours))
        before, after = accuracy(theirs.value, test), accuracy(found.value, test)
        met = after >= before + (lead or 0) and found.seconds < theirs.seconds
        outcome = None if lead is None else verdict(met)
        rows.append([f"`{constraint}`", before, after, theirs.seconds, found.seconds, outcome])
    columns = ["iterative, %", "prune.head, %", "iterative, s", "prune.head, s"]
    return Table(
        f"Banking77 on a frozen MiniLM: test accuracy (dense: {accuracy(dense, test):.1f}%)",
        ["budget", *columns, "target"],
        rows,
        f"A 77×384 head on the mean-pooled outputs for {len(data[0])} sentences (Casanueva et al., "
        f"2020). {ITERATIVE} Target: no lower, and 2 points higher at 300 weights, in less time.",
        PACKAGES,
    )


def held_out_scores(head: Head, constraint: tso.Constraint) -> list[float]:
    """The accuracy of the dense head, the baseline's and ours; and the loss of the last two."""
    dense, data, test = head
    fits = [dense, iterative(dense, data, constraint), ours(dense, data, constraint)]
    losses = [float(F.cross_entropy(fit(test[0]), test[1])) for fit in fits[1:]]
    return [*(accuracy(fit, test) for fit in fits), *losses]


@benchmark("prune-heads")
def other_heads(settings: Settings) -> Table:
    """Heads of 10 to 1000 classes under three kinds of budget, against iterative pruning."""
    digits = [partial(mnist_head, seed=seed) for seed in range(DIGIT_SEEDS)]
    heads: dict[str, tuple[Sequence[Callable[[Settings], Head]], list[tso.Constraint]]] = {
        "letters, 26×128": ([letter_head], [tso.TopK(100), tso.Groups(10, dim=1), tso.NM(1, 32)]),
        "digits, 10×100": (digits, [tso.Groups(6, dim=1), tso.NM(1, 50)]),
        "next word, 1000×64": (
            [next_word_head],
            [tso.TopK(2000), tso.Groups(8, dim=1), tso.NM(1, 16)],
        ),
    }
    rows = []
    for name, (builders, budgets) in list(heads.items())[: 1 if settings.quick else None]:
        built = [build(settings) for build in builders]
        for constraint in budgets[: 1 if settings.quick else None]:
            scores = np.mean([held_out_scores(head, constraint) for head in built], 0)
            rows.append([name, f"`{constraint}`", *scores.tolist()])
    columns = ["dense, %", "iterative, %", "prune.head, %", "iterative, loss", "prune.head, loss"]
    return Table(
        "Other heads: test accuracy and test loss",
        ["head", "budget", *columns],
        rows,
        "The last layers of small MLPs trained on letter, on mnist_5k and on word triples of "
        "tinyshakespeare, pruned on 8000, 4000 and 6000 rows. The digits have only 1000 test "
        "rows, on which either method can lead by a point, so theirs is the mean of "
        f"{DIGIT_SEEDS} seeds; the others have one. {ITERATIVE}",
    )


def head_accuracies(head: Head, k: int) -> list[float]:
    """With magnitude pruning, with that and a refit, with many such steps, and with ours."""
    dense, data, test = head
    budget, largest = tso.TopK(k), copy.deepcopy(dense)
    largest.weight.copy_(budget.project(dense.weight))
    refitted = refit(dense, data, largest.weight != 0, 300)
    fits = largest, refitted, iterative(dense, data, budget), ours(dense, data, budget)
    return [accuracy(fit, test) for fit in fits]


@benchmark("prune-head")
def small_head(settings: Settings) -> Table:
    """A 10×100 head cut to a few weights, against magnitude pruning in one step and in many."""
    nets = [trained_mlp(settings, seed) for seed in seeds(settings)]
    dense = float(np.mean([accuracy(net.model, net.test) for net in nets]))
    rows = []
    for k in (20,) if settings.quick else (50, 20, 10):
        *theirs, found = np.mean([head_accuracies(head_of(*net), k) for net in nets], 0).tolist()
        near = verdict(found >= dense - 2) if k == 20 else None
        rows.append([k, dense, *theirs, found, verdict(found > max(theirs)), near])
    if settings.record:
        sizes, (model, data, test) = [5, 7, 10, 15, 20, 30, 50, 100], nets[0]
        curve = tso.prune.head_curve(model, "4", [data], sizes, validation=[test])
        settings.save_figure(curve.plot().figure, "head_curve")
    methods = ["dense", "magnitude", "magnitude and refit", "iterative", "prune.head"]
    return Table(
        "A head of 1000 weights: test accuracy, %",
        ["weights", *methods, "target: highest", "target: within 2 points of dense"],
        rows,
        f"{NET}; mean of {len(nets)} seeds. {ITERATIVE}",
    )


def class_features(settings: Settings, classes: int, width: int, *sizes: int) -> Iterator[Data]:
    """Like a backbone's: non-negative, correlated, in unequal units, of classes in families."""
    torch.manual_seed(1)
    latent = 128
    families = torch.randn(classes // 10, latent).repeat_interleave(10, 0)
    centers = (families + torch.randn(classes, latent)) / 2**0.5
    mixing, units = torch.randn(latent, width) / latent**0.5, (0.3 * torch.randn(width)).exp()
    for size in sizes:
        y = torch.arange(size) % classes
        X = (centers[y] + 1.5 * torch.randn(size, latent)) @ mixing + 0.3 * torch.randn(size, width)
        yield ((X - 0.5).relu() * units).to(settings.device), y.to(settings.device)


def trained_head(data: Data, classes: int) -> nn.Linear:
    X, y = data
    head = nn.Linear(X.shape[1], classes, device=X.device)
    optimizer = torch.optim.Adam(head.parameters(), 3e-3, fused=True)
    for _ in range(6):
        for rows in torch.randperm(len(X)).split(250):
            optimizer.zero_grad()
            F.cross_entropy(head(X[rows]), y[rows]).backward()
            optimizer.step()
    return head.requires_grad_(False)


def synthetic_rows(
    settings: Settings, classes: int, width: int, size: int, iterate: bool
) -> Iterator[list[Any]]:
    """The dense head, the baselines and ours, at 95% zeros."""
    data, test = class_features(settings, classes, width, size, size // 4)
    dense, budget = trained_head(data, classes), tso.TopK(sparsity=0.95)

    def row(name: str, fit: Callable[[], nn.Linear]) -> list[Any]:
        once = partial(timed, fit, repeats=1, warmup=0, device=settings.device)
        memory, timing = peak_memory(once, settings.device)
        head = timing.value
        losses = [float(F.cross_entropy(head(X), y)) for X, y in (data, test)]
        ridge = default_ridge(data[0]) / 2 * float(head.weight.square().sum())
        scores = [losses[0] + ridge, losses[1], accuracy(head, test)]
        return [name, *scores, timing.seconds, memory / 1e9]

    found = row("prune.head", partial(ours, dense, data, budget, default_ridge(data[0])))
    theirs = [
        row("magnitude and refit", partial(refit, dense, data, budget.mask(dense.weight), 25))
    ]
    if iterate:
        theirs.append(row("iterative", partial(iterative, dense, data, budget)))
    yield [*row("dense", lambda: dense)[:4], None, None, None]
    yield from ([*each, None] for each in theirs)
    lowest = found[1] < min(each[1] for each in theirs)
    yield [*found, verdict(lowest and found[4] < 600 and found[5] <= 3)]


def synthetic_table(settings: Settings, classes: int, width: int, iterate: bool) -> Table:
    classes, width = (20, 128) if settings.quick else (classes, width)
    scores = ["training loss", "test loss", "test accuracy, %", "seconds", "GB"]
    return Table(
        f"A {classes}×{width} head on {20 * classes} rows, at 95% zeros",
        ["method", *scores, "target"],
        list(synthetic_rows(settings, classes, width, 20 * classes, iterate)),
        "Synthetic features; the dense head is trained with Adam. The training loss includes the "
        "ridge, which is the same for all methods. The single refit is 25 steps of L-BFGS. "
        f"{ITERATIVE * iterate} Target: the lowest "
        "training loss, within ten minutes and 3 GB.",
    )


@benchmark("prune-large-head")
def large_head(settings: Settings) -> Table:
    """A 400×1024 head at 95% zeros: loss, time and memory, against iterative pruning."""
    return synthetic_table(settings, 400, 1024, iterate=True)


@benchmark("prune-big-head")
def big_head(settings: Settings) -> Table:
    """A 1000×2048 head at 95% zeros: loss, time and memory, against magnitude and a refit."""
    return synthetic_table(settings, 1000, 2048, iterate=False)
