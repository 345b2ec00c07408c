"""Fine-tuning a pretrained MiniLM on Banking77 while its encoder is made sparse."""

import copy
import csv
import importlib.util
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.harness import Settings, Table, benchmark, verdict
from benchmarks.pruning.transformer import PACKAGES, load_minilm
from benchmarks.training.methods import BY_LAMP, BY_LAYER, CURVATURE, LEAN, PAT, RECIPE, fine_tune

SHORT, LONG = (160, 24), (400, 32)  # steps, and sentences in each
RATES = {0.9: 5e-4, 0.97: 1e-3, 0.99: 2e-3}  # for each sparsity: ours, and where a baseline starts

Sentences = tuple[list[Tensor], Tensor]  # token ids, and intents


class Classifier(nn.Module):
    """The mean of the token embeddings at unit length, and a linear head."""

    def __init__(self, backbone: Any, classes: int) -> None:
        super().__init__()
        self.backbone = backbone
        self.backbone.pooler = None
        self.head = nn.Linear(backbone.config.hidden_size, classes, device=backbone.device)

    def embed(self, sentences: list[Tensor]) -> Tensor:
        """BERT's forward pass, with padding only inside attention, which saves most of it."""
        mask = nn.utils.rnn.pad_sequence(sentences, batch_first=True) != 0
        places, positions = mask.flatten().nonzero()[:, 0], mask.nonzero()[None, :, 1]
        ids, config = torch.cat(sentences)[None], self.backbone.config

        def padded(tokens: Tensor) -> Tensor:
            rows = tokens.new_zeros(mask.numel(), tokens.shape[1]).index_copy(0, places, tokens)
            return rows.unflatten(0, mask.shape)

        x = self.backbone.embeddings(ids, torch.zeros_like(ids), positions)[0]
        for layer in self.backbone.encoder.layer:
            own, dropout = layer.attention.self, config.attention_probs_dropout_prob * self.training
            q, k, v = (
                padded(linear(x)).unflatten(2, (config.num_attention_heads, -1)).transpose(1, 2)
                for linear in (own.query, own.key, own.value)
            )
            mixed = F.scaled_dot_product_attention(q, k, v, mask[:, None, None], dropout)
            mixed = mixed.transpose(1, 2).reshape(mask.numel(), -1).index_select(0, places)
            x = layer.attention.output(mixed, x)
            x = layer.output(layer.intermediate(x), x)
        return F.normalize(padded(x).sum(1))


def read(settings: Settings, tokenizer: Any, split: str) -> Sentences:
    with settings.file(f"banking77_{split}.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    intents = sorted({row["category"] for row in rows})
    rows = rows[:: 40 if settings.quick else 1]
    ids = tokenizer([row["text"] for row in rows], truncation=True, max_length=64)["input_ids"]
    labels = torch.tensor([intents.index(row["category"]) for row in rows], device=settings.device)
    return [torch.tensor(some, device=settings.device) for some in ids], labels


@torch.no_grad()
def features(model: Classifier, sentences: list[Tensor]) -> Tensor:
    order = torch.tensor([len(ids) for ids in sentences]).argsort()
    parts = [model.eval().embed([sentences[row] for row in rows]) for rows in order.split(64)]
    return torch.cat(parts)[order.argsort()]


def fit_head(head: nn.Linear, X: Tensor, y: Tensor) -> None:
    """Logistic regression on the frozen backbone's features."""
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(head(X), y) + 1e-6 * head.weight.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)


class Score(NamedTuple):
    accuracy: float  #: in percent
    loss: float


class Task:
    """The dense model with its fitted head, which is also the teacher, and the data."""

    def __init__(self, settings: Settings) -> None:
        backbone, tokenizer = load_minilm(settings)
        if settings.quick:
            backbone.encoder.layer = backbone.encoder.layer[:1]
        backbone.embeddings.requires_grad_(False)
        self.quick = settings.quick
        self.train, self.test = (read(settings, tokenizer, split) for split in ("train", "test"))
        torch.manual_seed(0)
        self.dense = Classifier(backbone, 77)
        self.embeddings = features(self.dense, self.train[0])
        fit_head(self.dense.head, self.embeddings, self.train[1])
        self.logits = self.dense.head(self.embeddings).detach()
        self.variance = self.embeddings.var(0).mean()

    def score(self, model: Classifier) -> Score:
        logits, y = model.head(features(model, self.test[0])).detach(), self.test[1]
        right = logits.argmax(1) == y
        return Score(100 * float(right.float().mean()), float(F.cross_entropy(logits, y)))

    def run(
        self, method: str, sparsity: float, teacher: bool, size: tuple[int, int], rate: float
    ) -> Score:
        model, (sentences, y) = copy.deepcopy(self.dense), self.train

        def loss(rows: Tensor) -> Tensor:
            embeddings = model.embed([sentences[row] for row in rows])
            logits = model.head(embeddings)
            if not teacher:
                return F.cross_entropy(logits, y[rows])
            soft = F.cross_entropy(logits / 2, (self.logits[rows] / 2).softmax(1))
            drift = F.mse_loss(embeddings, self.embeddings[rows]) / self.variance
            return F.cross_entropy(logits, y[rows]) / 2 + 2 * soft + drift

        layers = [x for x in model.backbone.encoder.modules() if isinstance(x, nn.Linear)]
        batches = self._batches(*(10, 4) if self.quick else size)
        fine_tune(model, layers, method, sparsity, rate, batches, loss)
        print(method, sparsity, teacher, size, rate, score := self.score(model), flush=True)
        return score

    def _batches(self, steps: int, size: int) -> list[Tensor]:
        """The same for all methods, each of sentences of about one length."""
        generator, batches = torch.Generator().manual_seed(0), list[Tensor]()
        lengths = torch.tensor([len(ids) for ids in self.train[0]])
        while len(batches) < steps:
            noise = 4 * torch.rand(len(lengths), generator=generator)
            epoch = (lengths + noise).argsort().split(size)
            batches += [epoch[i] for i in torch.randperm(len(epoch), generator=generator)]
        return batches[:steps]


def best_rate(score: Callable[[float], Score], rate: float) -> float:
    """From this rate, double or halve it while the accuracy rises."""
    for factor in 2, 1 / 2:
        start = rate
        while score(rate * factor).accuracy > score(rate).accuracy:
            rate *= factor
        if rate != start:
            break
    return rate


def _cells(score: Score) -> list[str]:
    return [f"{score.accuracy:.1f}", f"{score.loss:.3f}"]


@benchmark("fine-tuning")
def fine_tuning(settings: Settings) -> Iterator[Table]:
    """MiniLM on Banking77 at 90, 97 and 99% zeros, beside three baselines at their best rates."""
    task = Task(settings)
    run, rates, rows = cache(task.run), dict[tuple[str, float], float](), []
    has_pat = importlib.util.find_spec("torchao") is not None
    for sparsity in [0.97] if settings.quick else RATES:
        for method in [BY_LAYER, BY_LAMP, *[PAT] * (has_pat and sparsity == 0.97), LEAN, CURVATURE]:
            taught, rate = partial(run, method, sparsity, True, SHORT), RATES[sparsity]
            if method not in (LEAN, CURVATURE) and not settings.quick:
                rate = best_rate(taught, rate)
            rates[method, sparsity] = rate
            scores = taught(rate), run(method, sparsity, False, SHORT, rate)
            rows.append([f"{sparsity:.0%}", method, rate, *_cells(scores[0]), *_cells(scores[1])])
    dense = task.score(task.dense)
    yield Table(
        f"MiniLM on Banking77, {SHORT[0]} steps of {SHORT[1]}",
        ["zeros", "method", "rate", "with a teacher, %", "loss", "without, %", "loss"],
        [["0%", "dense, before fine-tuning", None, None, None, *_cells(dense)], *rows],
        "The zeros are in the encoder's Linear layers. Every run starts from a head fitted on the "
        f"frozen backbone, and that model is the teacher, by logits and embeddings. {RECIPE} "
        "A baseline's rate is doubled or halved while its test accuracy with the teacher rises; "
        f"ours is not. One seed, scored on the {len(task.test[1])} test sentences (Casanueva "
        "et al., 2020), where an accuracy has a standard error of about 0.55 points.",
        (*PACKAGES, "torchao"),
    )
    baselines = [x for x, sparsity in rates if sparsity == 0.97 and x not in (LEAN, CURVATURE)]
    best = max(baselines, key=lambda x: run(x, 0.97, True, SHORT, rates[x, 0.97]).accuracy)
    theirs, ours = (run(x, 0.97, True, LONG, rates[x, 0.97]) for x in (best, CURVATURE))
    met = verdict(ours.accuracy >= max(92.0, theirs.accuracy + 1))
    yield Table(
        f"The same at 97% zeros with a teacher, {LONG[0]} steps of {LONG[1]}",
        ["method", "accuracy, %", "loss", "target: 92.0, and a point ahead"],
        [[best, *_cells(theirs), None], [CURVATURE, *_cells(ours), met]],
        "The best baseline of the table above, and the rates found there.",
    )
