"""Pruning a real pretrained transformer: MiniLM, from the Hugging Face Hub."""

import copy
import csv
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torchsparse_opt as tso
from benchmarks.harness import Settings, Skip, Table, benchmark, timed, verdict
from benchmarks.pruning.baselines import (
    ALPS,
    METHODS,
    Pattern,
    constraint_of,
    name_of,
    prune_blocks,
)

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
PACKAGES = ("transformers",)
LENGTH = 128  # tokens of a calibration window
OURS = "prune.layers"


def load_minilm(settings: Settings) -> tuple[Any, Any]:
    try:
        from transformers import AutoModel, AutoTokenizer
    except ImportError as error:
        raise Skip(f"{error.name} is not installed; it is in the `bench` extra") from error
    try:
        # On a GPU, transformers would otherwise download kernels and put them in place of layers.
        model = AutoModel.from_pretrained(MINILM, use_kernels=False)
        tokenizer = AutoTokenizer.from_pretrained(MINILM)
    except OSError as error:
        raise Skip(f"{MINILM} is not in Hugging Face's cache, and its download failed") from error
    return model.to(settings.device).eval(), tokenizer


def texts(settings: Settings, tokenizer: Any, windows: int, speeches: int) -> tuple[Any, Any]:
    """Full windows from the first 80% of the text, and padded speeches from the rest."""
    text = settings.file("tinyshakespeare.txt").read_text()
    split = len(text) * 4 // 5
    starts = range(0, split // windows * windows, split // windows)
    encode = partial(tokenizer, truncation=True, padding=True, return_tensors="pt")
    calibration = encode([text[start : start + 1500] for start in starts], max_length=LENGTH)
    assert calibration["attention_mask"].all()
    rest = [speech for speech in text[split:].split("\n\n")[1:] if len(speech) > 80]
    rest = sorted(rest[:: len(rest) // speeches][:speeches], key=len)
    held_out = [encode(rest[i : i + 32], max_length=LENGTH) for i in range(0, speeches, 32)]
    return (
        calibration["input_ids"].to(settings.device).split(8),
        [batch.to(settings.device) for batch in held_out],
    )


def other_texts(settings: Settings, tokenizer: Any, count: int) -> list[Any]:
    """Padded questions to a bank, which are nothing like the calibration text."""
    with settings.file("banking77_test.csv").open(encoding="utf-8") as file:
        every = [text for text, _ in csv.reader(file)][1:]
    some = sorted(every[:: len(every) // count][:count], key=len)
    encode = partial(tokenizer, padding=True, return_tensors="pt")
    return [encode(some[i : i + 64]).to(settings.device) for i in range(0, count, 64)]


@torch.no_grad()
def embed(model: Any, batches: Any) -> Tensor:
    """Sentence embeddings as the model's card defines them: masked mean, then unit length."""
    sums = [(model(**b)[0] * b["attention_mask"][..., None]).sum(1) for b in batches]
    return F.normalize(torch.cat(sums))


def prune_with(method: str, model: Any, calibration: Any, pattern: Pattern) -> None:
    if method == OURS:
        tso.prune.layers(model, calibration, constraint_of(pattern), "encoder", progress=False)
    else:
        inputs = (model.embeddings(input_ids=ids) for ids in calibration)
        prune_blocks(model.encoder.layer, inputs, (METHODS | {"ALPS": ALPS})[method], pattern)


class Setup:
    """The dense MiniLM, its calibration batches, and two kinds of held-out text."""

    def __init__(self, settings: Settings, windows: int = 128) -> None:
        self.dense, tokenizer = load_minilm(settings)
        windows, speeches, questions = (8, 32, 64) if settings.quick else (windows, 128, 256)
        if settings.quick:
            self.dense.encoder.layer = self.dense.encoder.layer[:1]
        self.calibration, held_out = texts(settings, tokenizer, windows, speeches)
        self.texts = held_out, other_texts(settings, tokenizer, questions)
        self.references = [embed(self.dense, batches) for batches in self.texts]
        self.method = (
            f"Every Linear of the encoder, calibrated on {windows} windows of {LENGTH} tokens of "
            f"tinyshakespeare. Scored on {speeches} held-out speeches, and on {questions} "
            "questions from Banking77."
        )

    def cosines(self, model: Any) -> list[float]:
        pairs = zip(self.texts, self.references, strict=True)
        return [float((embed(model, batches) * dense).sum(1).mean()) for batches, dense in pairs]


@benchmark("prune-model")
def pretrained_model(settings: Settings) -> Iterator[Table]:
    """MiniLM's embeddings after pruning, and the time, against SparseGPT, ALPS and others."""
    setup, methods = Setup(settings), [*METHODS, "ALPS", OURS]
    quality, speed = [], []
    for pattern in (0.5,) if settings.quick else (0.5, 0.7, (2, 4)):
        cosines, seconds = {}, {}
        for method in methods if pattern == 0.7 else [*METHODS, OURS]:
            model = copy.deepcopy(setup.dense)
            call = partial(prune_with, method, model, setup.calibration, pattern)
            seconds[method] = timed(call, repeats=1, warmup=0, device=settings.device).seconds
            cosines[method] = setup.cosines(model)
        for index, text in enumerate(("speeches", "questions")):
            scores = {method: pair[index] for method, pair in cosines.items()}
            best = verdict(max(scores, key=scores.__getitem__) == OURS)
            quality.append([name_of(pattern), text, *map(scores.get, methods), best])
        ratio = seconds[OURS] / seconds["SparseGPT"]
        speed.append([name_of(pattern), *map(seconds.get, methods), ratio, verdict(ratio <= 2)])
    yield Table(
        "MiniLM: mean cosine between the pruned and the dense model's embeddings",
        ["zeros", "text", *methods, "target: highest"],
        quality,
        f"{setup.method} The baselines are our own implementations; ALPS runs at 70% only.",
        PACKAGES,
    )
    yield Table(
        "MiniLM: seconds to prune",
        ["zeros", *methods, "ours / SparseGPT", "target: ≤ 2"],
        speed,
        "One run each, from token ids to the pruned model, in float32. The baselines keep each "
        "block's inputs in memory.",
        PACKAGES,
    )


@benchmark("prune-global")
def one_budget(settings: Settings) -> Table:
    """What one budget for all of MiniLM's layers gains over one for each, and what it costs."""
    setup, rows = Setup(settings, windows=24), []
    for scope in ("tensor", "global"):
        model, budget = copy.deepcopy(setup.dense), tso.TopK(sparsity=0.7)
        report = tso.prune.layers(model, setup.calibration, budget, "encoder", scope=scope)
        zeros = [layer.sparsity for layer in report]
        spread = f"{min(zeros):.0%} to {max(zeros):.0%}"
        rows.append([f'`"{scope}"`', *setup.cosines(model), spread, report.seconds])
    return Table(
        "MiniLM at 70% zeros: mean cosine with the dense model's embeddings",
        ["scope", "speeches", "questions", "zeros by layer", "seconds"],
        rows,
        setup.method,
        PACKAGES,
    )
