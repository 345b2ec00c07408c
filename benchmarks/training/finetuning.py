"""Fine-tuning a pretrained MiniLM on Banking77 while its encoder is made sparse."""

import copy
import csv
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark
from benchmarks.pruning.transformer import PACKAGES, load_minilm
from benchmarks.training.accuracy import GRADUAL, OURS
from benchmarks.training.baselines import GradualMagnitude

STEPS, BATCH = 600, 32
BY_LAYER = f"{GRADUAL}, layer by layer"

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


def fit_head(model: Classifier, data: Sentences) -> None:
    """Logistic regression on the frozen backbone."""
    X, head = features(model, data[0]), model.head
    optimizer = torch.optim.LBFGS(head.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = F.cross_entropy(head(X), data[1]) + 1e-6 * head.weight.square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)


def evaluate(model: Classifier, data: Sentences) -> tuple[float, float]:
    """Accuracy in percent, and loss."""
    logits = model.head(features(model, data[0])).detach()
    right = logits.argmax(1) == data[1]
    return 100 * float(right.float().mean()), float(F.cross_entropy(logits, data[1]))


def fine_tune(
    model: Classifier, data: Sentences, method: str, sparsity: float | str, steps: int
) -> None:
    """Train by one method, and check that it met the budget. All methods see the same batches."""
    torch.manual_seed(0)
    batches = torch.cat([torch.randperm(len(data[1])) for _ in range(2)]).split(BATCH)[:steps]
    layers = [m for m in model.backbone.encoder.modules() if isinstance(m, nn.Linear)]
    constraint = tso.NM(2, 4) if sparsity == "2:4" else tso.TopK(sparsity=sparsity)
    optimizer: torch.optim.Optimizer = torch.optim.AdamW(model.parameters(), 2e-4, fused=True)
    pools = {GRADUAL: [layers], BY_LAYER: [[layer] for layer in layers]}.get(method, [])
    pruners = [GradualMagnitude(pool, sparsity, steps) for pool in pools]
    if method == OURS:
        optimizer = tso.optim.Constrained(
            optimizer, constraint, total_steps=steps, model=model, layers="backbone"
        )
    model.train()
    for step, rows in enumerate(batches, 1):
        optimizer.zero_grad()
        logits = model.head(model.embed([data[0][row] for row in rows]))
        F.cross_entropy(logits, data[1][rows]).backward()
        optimizer.step()
        for prune in pruners:
            prune(step)
    weights = [layer.weight for layer in layers]
    if sparsity != "2:4":
        weights = [torch.cat([weight.flatten() for weight in weights])]
    if not all(map(constraint.contains, weights)):
        raise AssertionError(f"{method} did not meet {constraint}")


@benchmark("fine-tuning")
def fine_tuning(settings: Settings) -> Table:
    """MiniLM on Banking77 at 90% zeros and 2:4, beside gradual magnitude pruning."""
    backbone, tokenizer = load_minilm(settings)
    if settings.quick:
        backbone.encoder.layer = backbone.encoder.layer[:1]
    train, test = (read(settings, tokenizer, split) for split in ("train", "test"))
    torch.manual_seed(0)
    start, steps = Classifier(backbone, 77), 15 if settings.quick else STEPS
    fit_head(start, train)
    scores = {(0.0, "dense, before fine-tuning"): evaluate(start, test)}
    print(scores, flush=True)
    torch.set_flush_denormal(True)  # the moments of dead units decay into slow subnormal numbers
    try:
        for sparsity, method in [(0.9, OURS), (0.9, GRADUAL), (0.9, BY_LAYER), ("2:4", OURS)]:
            fine_tune(model := copy.deepcopy(start), train, method, sparsity, steps)
            scores[sparsity, method] = evaluate(model, test)
            print(sparsity, method, scores[sparsity, method], flush=True)
    finally:
        torch.set_flush_denormal(False)
    rows = []
    for case in scores:
        zeros, (accuracy, loss) = case[0] if case[0] == "2:4" else f"{case[0]:.0%}", scores[case]
        rows.append([zeros, case[1], f"{accuracy:.2f}", f"{loss:.3f}"])
    return Table(
        "MiniLM fine-tuned on Banking77",
        ["zeros", "method", "accuracy, %", "loss"],
        rows,
        "The zeros are in the encoder's Linear layers. Every run starts from a dense head fitted "
        f"on the frozen backbone; AdamW at a constant 2e-4; {steps} steps of {BATCH}. "
        f"One seed, scored on the {len(test[1])} test sentences (Casanueva et al., 2020), where an "
        "accuracy has a standard error of about 0.5 points.",
        PACKAGES,
    )
