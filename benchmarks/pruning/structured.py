"""Removing heads and neurons from a fine-tuned MiniLM, beside `torch-pruning`."""

import copy
import csv
import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed, verdict
from benchmarks.pruning.transformer import PACKAGES, load_minilm

SPARSITY = 0.5
CALIBRATION = 32  # batches
OURS, DEFAULT = "prune.structured, reloadable=False", "prune.structured (neurons only)"
TAYLOR = "Taylor"
DEEP_CUT = 2 / 3  # of the FLOPs, which is also a whole number of heads in each block

Batches = list[tuple[dict[str, Tensor], Tensor]]


class Classifier(nn.Module):
    """An encoder, the mean over its real tokens, and a linear head."""

    def __init__(self, encoder: Any, classes: int) -> None:
        super().__init__()
        encoder.pooler = None
        self.encoder, self.head = encoder, nn.Linear(encoder.config.hidden_size, classes)

    def embed(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        states = self.encoder(input_ids=input_ids, attention_mask=attention_mask)[0]
        return (states * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)

    def forward(self, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
        return self.head(self.embed(input_ids, attention_mask))


def banking77(settings: Settings, tokenizer: Any, part: str) -> Batches:
    """Batches of 32 sentences of like length, in random order."""
    with settings.file(f"banking77_{part}.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    classes = sorted({row["category"] for row in rows})
    generator = torch.Generator().manual_seed(0)
    rows = [rows[i] for i in torch.randperm(len(rows), generator=generator)]
    rows.sort(key=lambda row: len(tokenizer.tokenize(row["text"])))
    batches = []
    for start in 32 * torch.randperm(-(-len(rows) // 32), generator=generator):
        chosen = rows[start : start + 32]
        tokens = tokenizer([row["text"] for row in chosen], padding=True, return_tensors="pt")
        inputs = {key: tokens[key].to(settings.device) for key in ("input_ids", "attention_mask")}
        labels = [classes.index(row["category"]) for row in chosen]
        batches.append((inputs, torch.tensor(labels, device=settings.device)))
    return batches


def fine_tuned(encoder: Any, train: Batches) -> Classifier:
    """The trained classifier, which is kept in torch's cache until its code or its data change."""
    torch.manual_seed(0)
    model = Classifier(encoder, 77).to(encoder.device)
    recipe = [*map(inspect.getsource, (Classifier, _train)), encoder.config.num_hidden_layers]
    recipe += [(inputs["input_ids"].tolist(), labels.tolist()) for inputs, labels in train]
    digest = hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]
    file = Path(torch.hub.get_dir(), "torchsparse_opt", f"banking77-{digest}.pt")
    if file.exists():
        model.load_state_dict(torch.load(file, map_location="cpu"))
    else:
        _train(model, train)
        file.parent.mkdir(parents=True, exist_ok=True)
        torch.save(model.state_dict(), unfinished := file.with_suffix(".part"))
        unfinished.replace(file)
    return model.requires_grad_().eval()


def _train(model: Classifier, train: Batches) -> None:
    """One pass of AdamW over the batches, with the embeddings frozen."""
    encoder = model.train().encoder
    encoder.embeddings.requires_grad_(False)
    groups = [{"params": encoder.encoder.parameters()}, {"params": model.head.parameters()}]
    optimizer = torch.optim.AdamW(groups, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, [2e-4, 2e-2], len(train), anneal_strategy="linear", cycle_momentum=False
    )
    for inputs, labels in train:
        F.cross_entropy(model(**inputs), labels).backward()
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


@torch.no_grad()
def accuracy(model: nn.Module, batches: Batches) -> float:
    hits = [model(**inputs).argmax(1) == labels for inputs, labels in batches]
    return 100 * float(torch.cat(hits).float().mean())


def by_torch_pruning(
    dense: Classifier, batches: Batches, criterion: str, share: float = SPARSITY, **options: Any
) -> Any:
    """Whole heads and neurons, by the library's group importance of this name."""
    import torch_pruning

    model = copy.deepcopy(dense)
    blocks = model.encoder.encoder.layer
    attentions = [block.attention.self for block in blocks]
    heads = {x: a.num_attention_heads for a in attentions for x in (a.query, a.key, a.value)}
    outputs = [x.dense for block in blocks for x in (block.attention.output, block.output)]
    pruner = torch_pruning.pruner.BasePruner(
        model,
        batches[0][0],
        getattr(torch_pruning.importance, f"Group{criterion}Importance")(**options),
        pruning_ratio=share,
        head_pruning_ratio=share,
        num_heads=heads,
        prune_num_heads=True,
        prune_head_dims=False,
        ignored_layers=[*outputs, model.head],
    )
    for inputs, labels in batches if criterion == TAYLOR else ():
        F.cross_entropy(model(**inputs), labels).backward()
    pruner.step()
    model.zero_grad()
    return model


class _Reached(Exception):
    pass


@torch.no_grad()
def refitted(pruned: Classifier, dense: Classifier, batches: Batches, suffix: str) -> Classifier:
    """Each layer whose name ends so, in turn, by ridge regression on its dense outputs."""
    model = copy.deepcopy(pruned)
    named = ((name, layer) for name, layer in model.named_modules() if name.endswith(suffix))
    cut = {layer: dense.get_submodule(name) for name, layer in named}
    real = torch.cat([inputs["attention_mask"].flatten() for inputs, _ in batches]) == 1
    seen: dict[nn.Module, list[Tensor]] = {x: [] for pair in cut.items() for x in pair}

    def keep_output(layer: nn.Module, args: Any, output: Tensor) -> None:
        seen[layer].append(output.flatten(0, 1))

    def keep_input(layer: nn.Module, args: Any) -> None:
        seen[layer].append(args[0].flatten(0, 1))
        raise _Reached

    hooks = [layer.register_forward_hook(keep_output) for layer in cut.values()]
    for inputs, _ in batches:
        dense(**inputs)
    for hook in hooks:
        hook.remove()
    for layer, original in cut.items():
        with layer.register_forward_pre_hook(keep_input):
            for inputs, _ in batches:
                with suppress(_Reached):
                    model(**inputs)
        X, Y = (torch.cat(seen.pop(x))[real] for x in (layer, original))
        centred, residual = X - X.mean(0), Y - layer(X)
        H = centred.T @ centred
        H.diagonal().add_(0.01 * H.diagonal().mean())
        layer.weight += torch.linalg.solve(H, centred.T @ residual).T
        layer.bias += (Y - layer(X)).mean(0)
    return model


def ours(dense: Classifier, batches: Batches, reloadable: bool) -> nn.Module:
    return tso.prune.structured(dense, batches, SPARSITY, reloadable=reloadable, progress=False)


def encoder_size(model: Any) -> int:
    return sum(p.numel() for p in model.encoder.encoder.parameters())


@torch.no_grad()
def flops(model: nn.Module, batches: Batches) -> int:
    """On the first batch. Torch's counter sees attention on a CPU only as plain products."""
    with sdpa_kernel(SDPBackend.MATH), FlopCounterMode(display=False) as counter:
        model(**batches[0][0])
    return counter.get_total_flops()


def problem(settings: Settings, quick_blocks: int = 1) -> tuple[Any, Batches, Batches]:
    encoder, tokenizer = load_minilm(settings)
    train, test = (banking77(settings, tokenizer, part) for part in ("train", "test"))
    if settings.quick:
        encoder.encoder.layer = encoder.encoder.layer[:quick_blocks]
        encoder.config.num_hidden_layers = quick_blocks
        train, test = train[:4], test[:2]
    return encoder, train, test


@benchmark("prune-structured")
def structured_accuracy(settings: Settings) -> Table:
    """A fine-tuned MiniLM without half of its heads and neurons, against torch-pruning."""
    encoder, train, test = problem(settings)
    dense, batches = fine_tuned(encoder, train), train[:CALIBRATION]
    peer = partial(by_torch_pruning, dense, batches)
    peers = {
        "torch-pruning, magnitude": peer("Magnitude"),
        "torch-pruning, Taylor": peer(TAYLOR),
        "torch-pruning, Taylor, multivariable": peer(TAYLOR, multivariable=True),
    }
    scores = {name: accuracy(model, test) for name, model in peers.items()}
    best = max(scores, key=scores.__getitem__)
    refit = partial(refitted, peers[best], dense, batches)
    models = {
        "dense": dense,
        **peers,
        "the best of these, all cut layers refitted": refit("output.dense"),
        "the same, only attention refitted": refit("attention.output.dense"),
        OURS: ours(dense, batches, reloadable=False),
        DEFAULT: ours(dense, batches, reloadable=True),
    }
    scores |= {name: accuracy(model, test) for name, model in models.items() if name not in peers}
    equal = all(encoder_size(model) == encoder_size(models[OURS]) for model in peers.values())
    met = verdict(equal and scores[OURS] > scores[best])
    return Table(
        "MiniLM on Banking77, without half of its heads and MLP neurons",
        ["method", "encoder parameters", "test accuracy, %", "target: above torch-pruning"],
        [
            [name, f"{encoder_size(model):,}", scores[name], met if name == OURS else None]
            for name, model in models.items()
        ],
        "Mean pooling and a linear head, fine-tuned for one epoch on Banking77 (Casanueva et al. "
        f"2020): {len(train)} steps of 32 sentences, AdamW at up to 2e-4 (2e-2 for the head), "
        f"embeddings frozen, one seed. Every method sees the same {32 * len(batches)} training "
        "sentences, Taylor with their labels, and nothing is retrained. The refits are our own "
        "addition to the peer: ridge regression of a layer that lost inputs on its dense outputs.",
        (*PACKAGES, "torch-pruning"),
    )


@benchmark("prune-structured-budget")
def structured_budget(settings: Settings) -> Table:
    """A fine-tuned MiniLM at a third of its FLOPs: an even share of each layer, or a budget."""
    encoder, train, test = problem(settings)
    dense, batches = fine_tuned(encoder, train), train[: CALIBRATION // 2]
    narrowed = partial(tso.prune.structured, dense, batches, reloadable=False, progress=False)
    even, budget = "prune.structured, an even share", 'prune.structured, cost="flops"'
    models = {
        "dense": dense,
        "torch-pruning, Taylor": by_torch_pruning(dense, batches, TAYLOR, DEEP_CUT),
        even: narrowed(DEEP_CUT),
        budget: narrowed(DEEP_CUT, cost="flops"),
    }
    scores = {name: accuracy(model, test) for name, model in models.items()}
    met = verdict(scores[budget] > scores[even])
    return Table(
        "MiniLM on Banking77, at a third of its FLOPs",
        ["method", "share of the FLOPs", "test accuracy, %", "target: above an even share"],
        [
            [
                name,
                flops(x, test) / flops(dense, test),
                scores[name],
                met if name == budget else None,
            ]
            for name, x in models.items()
        ],
        f"The model of the table above. Every method sees the same {32 * len(batches)} training "
        "sentences and removes heads and neurons, and nothing is retrained. FLOPs are torch's "
        "count on one test batch.",
        (*PACKAGES, "torch-pruning"),
    )


@benchmark("prune-structured-speed")
def structured_speed(settings: Settings) -> Table:
    """The latency of MiniLM without half of its heads and neurons, and the time to prune it."""
    encoder, train, test = problem(settings)
    dense, batches = Classifier(encoder, 77).to(settings.device).eval(), train[:CALIBRATION]
    once = partial(timed, repeats=1, warmup=0, device=settings.device)
    methods: dict[str, Callable[[], nn.Module]] = {
        "dense": lambda: dense,
        "torch-pruning, Taylor": partial(by_torch_pruning, dense, batches, TAYLOR),
        OURS: partial(ours, dense, batches, reloadable=False),
        DEFAULT: partial(ours, dense, batches, reloadable=True),
    }
    made = {name: once(method) for name, method in methods.items()}
    singles = [({key: x[:1] for key, x in inputs.items()}, y[:1]) for inputs, y in test[:16]]
    ms = {name: [float("inf")] * 2 for name in made}
    for _ in range(1 if settings.quick else 5):
        for name, timing in made.items():
            for column, part in enumerate((test[:8], singles)):
                seconds = once(partial(accuracy, timing.value, part)).seconds
                ms[name][column] = min(ms[name][column], 1e3 * seconds / len(part))
    rows = []
    for name, (batch, single) in ms.items():
        gains = ms["dense"][0] / batch, ms["dense"][1] / single
        seconds = None if name == "dense" else made[name].seconds
        met = verdict(gains[0] >= 1.6) if name == OURS else None
        rows.append([name, seconds, batch, gains[0], met, single, gains[1]])
    return Table(
        "MiniLM on Banking77: time",
        [
            *("method", "seconds to prune", "ms for 32 sentences", "speed-up", "target: ≥ 1.6"),
            *("ms for one", "speed-up"),
        ],
        rows,
        "The same models before fine-tuning, which does not change their speed. In float32, from "
        "token ids to classes; the best of 5 turns over 8 test batches, and over 16 sentences.",
        (*PACKAGES, "torch-pruning"),
    )
