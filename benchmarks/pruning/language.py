"""The perplexity of pruned language models, before and after `recover`."""

import copy
import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import FAILED, Settings, Skip, Table, benchmark, timed, verdict
from benchmarks.pruning.baselines import (
    ALPS,
    METHODS,
    Method,
    Pattern,
    constraint_of,
    name_of,
    prune_blocks,
)

PACKAGES = ("transformers",)
TEXTS = {"WikiText-2": "wikitext2_test.txt", "Shakespeare": "tinyshakespeare.txt"}
PUBLISHED = {"dense": 29.95, "SparseGPT": 50.09}  # Huang et al. (2025)


class Plan(NamedTuple):
    """A model, and how many windows of text each step gets."""

    name: str
    blocks: str  #: the name of their list
    length: int  #: of a window, in tokens
    calibration: int
    recovery: int
    scored: int


DISTILGPT2 = Plan("distilbert/distilgpt2", "transformer.h", 128, 64, 192, 32)
SMOLLM2 = Plan("HuggingFaceTB/SmolLM2-135M", "model.layers", 128, 64, 128, 32)
GPT2 = Plan("openai-community/gpt2", "transformer.h", 1024, 16, 64, 40)


class Setup:
    """A dense model with its texts. It prunes once for each pattern."""

    def __init__(self, settings: Settings, plan: Plan) -> None:
        from transformers import AutoModelForCausalLM, AutoTokenizer

        self.settings, self.title = settings, plan.name.partition("/")[2]
        try:
            dense = AutoModelForCausalLM.from_pretrained(plan.name, dtype=torch.float32)
            self._tokenizer = AutoTokenizer.from_pretrained(plan.name)
        except OSError as error:
            raise Skip(f"{plan.name} is not in Hugging Face's cache, nor downloadable") from error
        if settings.quick:
            plan = plan._replace(length=16, calibration=8, recovery=8, scored=2)
            del dense.get_submodule(plan.blocks)[2:]
        self.plan, self.dense = plan, dense.to(settings.device).eval()
        windows = self._windows("wikitext2_valid.txt")
        windows = windows[torch.randperm(len(windows), generator=torch.Generator().manual_seed(0))]
        self.training = windows
        self.calibration = windows[: plan.calibration].split(max(1, 1024 // plan.length))
        further = windows[plan.calibration :][: plan.recovery]
        self.recovery = further.split(max(1, min(256 // plan.length, len(further) // 4)))
        self._pruned: dict[Pattern, tuple[Any, float]] = {}
        self._scored: dict[str, Tensor] = {}
        self._losses: dict[tuple[Any, str], Tensor] = {}

    def pruned(self, pattern: Pattern) -> tuple[Any, float]:
        """The model from `prune.layers`, and the seconds that it took."""
        if pattern not in self._pruned:
            model = copy.deepcopy(self.dense)
            call = partial(tso.prune.layers, model, self.calibration, constraint_of(pattern))
            self._pruned[pattern] = model, self._seconds(partial(call, progress=False))
        return self._pruned[pattern]

    def recovered(self, pattern: Pattern, blockwise: bool) -> tuple[Any, float]:
        """That model after `recover`, and the seconds that this took."""
        model = copy.deepcopy(self.pruned(pattern)[0])
        call = partial(tso.prune.recover, model, self.dense, self.recovery, blockwise=blockwise)
        return model, self._seconds(partial(call, progress=False))

    def baseline(self, method: Method, pattern: Pattern) -> Any:
        model = copy.deepcopy(self.dense)
        blocks = model.get_submodule(self.plan.blocks)
        _to_linear(blocks)
        calls = [_arguments(model, blocks[0], ids) for ids in self.calibration]
        bound = [_Bound(block, calls[0][0][1:], calls[0][1]) for block in blocks]
        prune_blocks(bound, (args[0] for args, _ in calls), method, pattern)
        return model

    @torch.no_grad()
    def losses(self, model: Any, text: str) -> Tensor:
        """The mean loss of each of some windows that are spread evenly over a text."""
        if text not in self._scored:
            windows = self._windows(TEXTS[text])
            self._scored[text] = windows[:: len(windows) // self.plan.scored][: self.plan.scored]
        if (found := self._losses.get((model, text))) is None:
            found = torch.stack([model(x, labels=x).loss for x in self._scored[text].split(1)])
        if model is self.dense or any(model is x for x, _ in self._pruned.values()):
            self._losses[model, text] = found
        return found

    def method(self) -> str:
        plan = self.plan
        return (
            f"Every linear map of the blocks, in float32, calibrated on {plan.calibration} windows "
            f"of {plan.length} tokens of WikiText-2's validation split. Scored on {plan.scored} "
            "such windows from each test text; ± is the standard error over those."
        )

    def _windows(self, file: str) -> Tensor:
        text = self.settings.file(file).read_text("utf-8")[
            : 20_000 if self.settings.quick else None
        ]
        ids = self._tokenizer(text, return_tensors="pt", verbose=False).input_ids[0]
        return ids.unfold(0, self.plan.length, self.plan.length).to(self.settings.device)

    def _seconds(self, call: Callable[[], Any]) -> float:
        return timed(call, repeats=1, warmup=0, device=self.settings.device).seconds


setup_for = cache(Setup)  # so that benchmarks in one run share the pruned models


class _Bound(nn.Module):
    """A block with all its arguments but the first, which are the same for full windows."""

    def __init__(self, block: nn.Module, args: Any, kwargs: Any) -> None:
        super().__init__()
        self.block, self.args, self.kwargs = block, args, kwargs

    def forward(self, x: Tensor) -> Any:
        return self.block(x, *self.args, **self.kwargs)


@torch.no_grad()
def _arguments(model: Any, block: nn.Module, ids: Tensor) -> tuple[Any, Any]:
    calls = []
    with block.register_forward_pre_hook(lambda _, *call: calls.append(call), with_kwargs=True):
        model.base_model(ids, use_cache=False)
    return calls[0]


def _to_linear(blocks: nn.Module) -> None:
    """Put an equal `nn.Linear`, which the baselines know, in place of each of GPT-2's `Conv1D`."""
    for name, layer in list(blocks.named_modules()):
        if type(layer).__name__ == "Conv1D":
            linear = nn.Linear(*layer.weight.shape, device="meta")
            linear.weight, linear.bias = nn.Parameter(layer.weight.T.contiguous()), layer.bias
            blocks.set_submodule(name, linear)


def perplexity(losses: Tensor) -> str:
    value = math.exp(losses.mean())
    digits = int(value < 1000)
    return f"{value:.{digits}f} ± {value * losses.std() / len(losses) ** 0.5:.{digits}f}"


def _keeps_zeros(model: nn.Module, pruned: nn.Module) -> bool:
    pairs = zip(model.parameters(), pruned.parameters(), strict=True)
    return not any(new[old == 0].any() for new, old in pairs)


def perplexity_table(setup: Setup) -> Table:
    rows, methods = [], {"SparseGPT": METHODS["SparseGPT"]}
    if not setup.settings.quick:  # ALPS takes minutes on any number of tokens
        methods["ALPS"] = ALPS
    for pattern in [0.8] if setup.settings.quick else [(2, 4), 0.6, 0.8]:
        models = [setup.dense, *(setup.baseline(x, pattern) for x in methods.values())]
        models.append(setup.pruned(pattern)[0])
        for text in TEXTS:
            losses = [setup.losses(model, text) for model in models]
            lowest = losses[-1].mean() < min(x.mean() for x in losses[1:-1])
            rows.append([name_of(pattern), text, *map(perplexity, losses), verdict(bool(lowest))])
    return Table(
        f"{setup.title}: perplexity after pruning",
        ["zeros", "text", "dense", *methods, "prune.layers", "target: lowest"],
        rows,
        f"{setup.method()} The baselines are our own implementations.",
        PACKAGES,
    )


def recovery_table(setup: Setup) -> Table:
    rows = []
    for pattern, aim in [(0.8, 1 / 2)] if setup.settings.quick else [((2, 4), 1 / 3), (0.8, 1 / 2)]:
        pruned, seconds = setup.pruned(pattern)
        dense, before = ([setup.losses(x, text) for text in TEXTS] for x in (setup.dense, pruned))
        rows.append([name_of(pattern), "prune.layers", *map(perplexity, before), None, 1.0, None])
        for blockwise in False, True:
            model, spent = setup.recovered(pattern, blockwise)
            after = [setup.losses(model, text) for text in TEXTS]
            closed = float((before[0] - after[0]).mean() / (before[0] - dense[0]).mean())
            cells = [*map(perplexity, after), f"{closed:.0%}", round(spent / seconds, 1)]
            cells = cells if _keeps_zeros(model, pruned) else [FAILED] * len(cells)
            label = "then recover" + ", by blocks" * blockwise
            rows.append([name_of(pattern), label, *cells, f"{aim:.0%}: {verdict(closed >= aim)}"])
            aim = closed / 2
    return Table(
        f"{setup.title}: perplexity after recovery",
        ["zeros", "", *TEXTS, "gap closed", "time ÷ that of prune.layers", "target"],
        [["none", "dense", *map(perplexity, dense), None, None, None], *rows],
        f"{setup.method()} `recover` gets {setup.plan.recovery} further windows, "
        f"{len(setup.recovery[0])} in a batch, for one epoch. The gap is that to the dense model, "
        "in log-perplexity on WikiText-2.",
        PACKAGES,
    )


@benchmark("perplexity-distilgpt2")
def distilgpt2_pruned(settings: Settings) -> Table:
    """The perplexity of distilgpt2 after `prune.layers`, beside SparseGPT and ALPS."""
    return perplexity_table(setup_for(settings, DISTILGPT2))


@benchmark("perplexity-smollm2")
def smollm2_pruned(settings: Settings) -> Table:
    """The perplexity of SmolLM2-135M after `prune.layers`, beside SparseGPT and ALPS."""
    return perplexity_table(setup_for(settings, SMOLLM2))


@benchmark("recovery-distilgpt2")
def distilgpt2_recovered(settings: Settings) -> Table:
    """What `recover` wins back for distilgpt2, whole and block by block."""
    return recovery_table(setup_for(settings, DISTILGPT2))


@benchmark("recovery-smollm2")
def smollm2_recovered(settings: Settings) -> Table:
    """What `recover` wins back for SmolLM2-135M, whole and block by block."""
    return recovery_table(setup_for(settings, SMOLLM2))


@benchmark("published")
def published(settings: Settings) -> Table:
    """GPT-2 at 2:4 and a context of 1024, beside SparseGPT's published perplexity."""
    setup = setup_for(settings, GPT2)
    models = [setup.dense, setup.pruned((2, 4))[0], setup.recovered((2, 4), False)[0]]
    losses = [setup.losses(model, "WikiText-2") for model in models]
    rows: list[list[object]] = []
    for label, own, aim in zip(
        ["dense", "prune.layers", "then recover"], losses, [None, 45, 40], strict=True
    ):
        met = aim and f"< {aim}: {verdict(math.exp(own.mean()) < aim)}"
        rows.append([label, perplexity(own), math.exp((own - losses[0]).mean()), met])
    rows += [[f"{x}, published", y, y / PUBLISHED["dense"], None] for x, y in PUBLISHED.items()]
    return Table(
        "GPT-2 at 2:4: perplexity on WikiText-2",
        ["", "perplexity", "÷ dense", "target"],
        rows,
        f"{setup.method()} `recover` gets {setup.plan.recovery} further windows. The published "
        "figures are those of Huang et al. (2025), for the whole test text and other calibration "
        "data, so compare the ratios.",
        PACKAGES,
    )


def llama_peak(shrink: int, depth: int, blockwise: bool | None) -> list[object]:
    """A row for Llama 2 7B and a 24 GB device, with every width and length divided by `shrink`."""
    from transformers import LlamaConfig, LlamaForCausalLM

    from tests.simulated_device import SimulatedDevice

    torch.manual_seed(0)
    sizes = {"hidden_size": 4096, "intermediate_size": 11008, "vocab_size": 32000}
    sizes = {name: size // shrink for name, size in sizes.items()}
    config = LlamaConfig(**sizes, num_hidden_layers=depth, num_attention_heads=2)
    teacher = LlamaForCausalLM(config).to(torch.bfloat16)
    model = copy.deepcopy(teacher)
    for weight in (x for x in model.model.layers.parameters() if x.ndim > 1):
        weight.data = tso.NM(2, 4).project(weight.data)
    batches = torch.randint(config.vocab_size, (3, 2, 2048 // shrink)).unbind()
    with SimulatedDevice(memory=24 * 10**9 // shrink**2) as device:
        options = {"device": "cuda", "blockwise": blockwise, "progress": False}
        stages = len(tso.prune.recover(model, teacher, batches, **options).layers)
    weights, scale = sum(x.nbytes for x in model.parameters()), shrink**2 / 1e9
    chosen = "by default" if blockwise is None else f"`blockwise={blockwise}`"
    return [depth, chosen, stages, *(round(x * scale, 1) for x in (weights, device.peak))]


@benchmark("recovery-device")
def device_memory(settings: Settings) -> Table:
    """The peak bytes of `recover` for a scale model of Llama 2 7B, on a simulated 24 GB GPU."""
    cases = [(2, True)] if settings.quick else [(2, None), (8, None), (32, None), (32, False)]
    return Table(
        "Recovering a Llama in bfloat16 on a simulated GPU, scaled to 7B and 24 GB",
        ["blocks", "method", "stages", "model, GB", "peak, GB"],
        [llama_peak(32, *case) for case in cases],
        "**Measured on a scale model.** Llama 2 7B has 32 blocks. Its widths, its vocabulary and "
        "the 2048 tokens of each of a batch's two sequences are divided by 32, and the device's "
        "memory by 1024; the bytes are multiplied by that again. Both models lie on the host. The "
        "simulation counts tensors; a real device adds the workspace of its kernels and the slack "
        "of its allocator.",
        PACKAGES,
    )
