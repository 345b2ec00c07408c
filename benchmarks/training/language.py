"""Making distilgpt2 sparse while it learns from its dense self."""

import copy
import math

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.harness import Settings, Table, benchmark, verdict
from benchmarks.pruning.language import DISTILGPT2, PACKAGES, TEXTS, Setup, perplexity
from benchmarks.training.methods import BY_LAYER, CURVATURE, LEAN, RECIPE, fine_tune

WINDOWS, BATCH, RATE = 768, 4, 1e-3
VOCABULARY = 4096  # the most frequent tokens, among which the two models are compared


@benchmark("language-training")
def language_training(settings: Settings) -> Table:
    """distilgpt2 to 80% zeros with a teacher, beside gradual magnitude pruning."""
    setup = Setup(settings, DISTILGPT2)
    dense, windows = setup.dense, setup.training[: 10 * BATCH if settings.quick else WINDOWS]
    dense.transformer.wte.requires_grad_(False)
    dense.transformer.wpe.requires_grad_(False)
    frequent = windows.flatten().bincount(minlength=VOCABULARY).topk(VOCABULARY).indices
    head = dense.lm_head.weight[frequent]
    with torch.no_grad():
        states = torch.cat([dense.transformer(x, use_cache=False)[0] for x in windows.split(BATCH)])

    def trained(method: str) -> torch.nn.Module:
        model = copy.deepcopy(dense)

        def loss(rows: Tensor) -> Tensor:
            logits = model.transformer(windows[rows], use_cache=False)[0].flatten(0, 1) @ head.T
            return F.cross_entropy(logits, (states[rows].flatten(0, 1) @ head.T).softmax(1))

        layers = [x for x in model.transformer.h.modules() if type(x).__name__ == "Conv1D"]
        fine_tune(model, layers, method, 0.8, RATE, torch.arange(len(windows)).split(BATCH), loss)
        return model

    rows: list[list[object]] = []
    for method in "dense", BY_LAYER, LEAN, CURVATURE:
        model = dense if method == "dense" else trained(method)
        losses = [setup.losses(model, text) for text in TEXTS]
        met = verdict(math.exp(losses[0].mean()) <= 150) if method == CURVATURE else None
        rows.append([method, *map(perplexity, losses), met])
        print(rows[-1], flush=True)
    return Table(
        "distilgpt2 trained to 80% zeros: perplexity",
        ["method", *TEXTS, "target: 150"],
        rows,
        f"One pass over {windows.numel():,} tokens of WikiText-2's validation split, {BATCH} "
        f"windows of {windows.shape[1]} at a time, matching the dense model's probabilities among "
        f"the {VOCABULARY} most frequent tokens. {RECIPE} All run at a rate of {RATE:g}, which is "
        f"tuned for none. Scored on {setup.plan.scored} windows of each test text, over the whole "
        "vocabulary; ± is the standard error over those.",
        PACKAGES,
    )
