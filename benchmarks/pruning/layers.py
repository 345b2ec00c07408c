"""Pruning single layers, and the memory that a large model takes on a device."""

import copy
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, peak_memory, timed, verdict
from benchmarks.pruning.baselines import METHODS, constraint_of, name_of, sparsegpt
from benchmarks.pruning.networks import NET, Trained, seeds, trained_mlp

HALF = tso.TopK(sparsity=0.5)


def layer_errors(net: Trained, index: int) -> Iterator[list[float]]:
    """For each pattern, the held-out error of each baseline and then of `prune.layers`."""
    dense = net.model[index]
    train, test = (net.model[:index](X) for X, _ in (net.train, net.test))
    for pattern in LAYER_TARGETS:
        layers = [copy.deepcopy(dense) for _ in range(len(METHODS) + 1)]
        for layer, method in zip(layers, METHODS.values(), strict=False):
            layer.weight.copy_(method.on(dense.weight, train, pattern))
        tso.prune.layers(layers[-1], [train], constraint_of(pattern), progress=False)
        total = dense(test).square().sum()
        yield [float((layer(test) - dense(test)).square().sum() / total) for layer in layers]


LAYER_TARGETS = {0.7: 4, 0.9: 4, (2, 4): 2}


@benchmark("prune-layer")
def hidden_layers(settings: Settings) -> Table:
    """The output error of single layers, against magnitude, Wanda and SparseGPT."""
    nets = [trained_mlp(settings, seed) for seed in seeds(settings)]
    rows = []
    for index in (2,) if settings.quick else (0, 2):
        shape = "×".join(map(str, nets[0].model[index].weight.shape))
        means = np.mean([list(layer_errors(net, index)) for net in nets], 0).tolist()
        for (pattern, target), errors in zip(LAYER_TARGETS.items(), means, strict=True):
            ratio = errors[-2] / errors[-1]
            outcome = f"≥ {target}: {verdict(ratio >= target)}"
            rows.append([shape, name_of(pattern), *errors, ratio, outcome])
    return Table(
        "Hidden layers: held-out squared error, as a share of the dense output's",
        ["layer", "zeros", *METHODS, "prune.layers", "SparseGPT / ours", "target"],
        rows,
        f"{NET}; mean of {len(nets)} seeds. Each layer is pruned alone. The baselines are our own "
        "implementations; as published they keep the bias, which `prune.layers` refits.",
    )


def activations(rows: int, width: int) -> Tensor:
    """Like a transformer's: correlated with a slowly falling spectrum, skewed, in unequal units."""
    latent = width // 4
    mixing = torch.randn(latent, width) * torch.arange(1, latent + 1)[:, None] ** -0.5
    signal = torch.randn(rows, latent) @ (mixing / mixing.norm(dim=0))
    return (
        F.gelu(signal.add_(torch.randn(rows, width), alpha=0.5)) * torch.randn(width).div(2).exp()
    )


@benchmark("prune-wide-layer")
def wide_layer(settings: Settings) -> Table:
    """A 4096×4096 layer at 50% zeros: time, memory and error, against SparseGPT."""
    width = 256 if settings.quick else 4096
    torch.manual_seed(0)
    rows, held_out = activations(width * 5 // 2, width).to(settings.device).split(2 * width)
    dense = nn.Linear(width, width, bias=False, device=settings.device).requires_grad_(False)
    batches, layer = rows.split(512), copy.deepcopy(dense)
    tso.prune.layers(nn.Linear(64, 64), [torch.randn(512, 64)], HALF)  # a warm-up

    def theirs() -> Tensor:
        gram = rows.new_zeros(width, width)
        for batch in batches:
            gram.addmm_(batch.T, batch)
        return sparsegpt(dense.weight, gram, 0.5)

    def ours() -> Tensor:
        tso.prune.layers(layer, batches, HALF, progress=False)
        return layer.weight

    table, total = [], dense(held_out).square().sum()
    for name, call in {"SparseGPT": theirs, "prune.layers": ours}.items():
        once = partial(timed, call, repeats=1, warmup=0, device=settings.device)
        memory, timing = peak_memory(once, settings.device)
        error = float(F.linear(held_out, timing.value - dense.weight).square().sum() / total)
        table.append([name, timing.seconds, memory / dense.weight.nbytes, error])
    (_, seconds, _, error), found = table
    ratio = found[1] / seconds
    met = verdict(ratio <= 3), verdict(found[2] <= 10), verdict(found[3] < error)
    return Table(
        f"A {width}×{width} layer at 50% zeros, on {len(rows)} rows",
        ["method", "seconds", "peak memory ÷ weight", "held-out error"],
        [
            *table,
            ["target", f"{ratio:.2f}×, ≤ 3×: {met[0]}", f"≤ 10: {met[1]}", f"lower: {met[2]}"],
        ],
        "Random weights and synthetic activations, in float32 and in batches of 512; one run. Time "
        "runs from the activations to the weight. Memory is the rise of the resident set.",
    )


def llama_peak(width: int, depth: int, streamed: bool) -> tuple[int, int]:
    """The peak bytes on a simulated device, and the model's bytes, for Llama 2's proportions."""
    from transformers import LlamaConfig, LlamaForCausalLM

    from tests.simulated_device import SimulatedDevice

    torch.manual_seed(0)
    sizes = {"hidden_size": width, "intermediate_size": width * 11008 // 4096}
    counts = {"num_hidden_layers": depth, "num_attention_heads": max(1, width // 128)}
    config = LlamaConfig(**sizes, **counts, vocab_size=width * 32000 // 4096)
    model = LlamaForCausalLM(config).to(torch.bfloat16)
    batches = torch.randint(config.vocab_size, (4, 1, width // 2)).unbind()
    with SimulatedDevice() as device:
        model = model if streamed else model.cuda()
        tso.prune.layers(model, batches, tso.NM(2, 4), device="cuda", progress=False)
    return device.peak, sum(parameter.nbytes for parameter in model.parameters())


@benchmark("prune-device")
def device_memory(settings: Settings) -> Table:
    """Peak bytes on a simulated GPU as a Llama grows deeper and wider, projected to 7B."""
    cases = [(256, 1, True), (256, 3, True), (512, 1, True), (256, 3, False)]
    rows: list[list[object]] = []
    factors = []
    for width, depth, streamed in [(128, 1, True)] if settings.quick else cases:
        peak, size = llama_peak(width, depth, streamed)
        factor = (peak - size * (not streamed)) / (4 * width * (width * 11008 // 4096))
        factors.append(factor)
        place = "host" if streamed else "device"
        rows.append([width, depth, place, size / 1e6, peak / 1e6, factor])
    work, weights = max(factors) * 4 * 4096 * 11008 / 1e9, 2 * 6.74
    return Table(
        "A Llama in bfloat16, pruned to 2:4 on a simulated GPU",
        ["width", "blocks", "model on the", "model, MB", "peak, MB", "work ÷ largest layer"],
        rows,
        "Random weights, with the proportions of Llama 2 7B, and one sequence of half the width in "
        "a batch. The work is the peak beyond a model that lies on the device, over the float32 "
        "size of the largest layer. **Projected, not measured**, for width 4096 and sequences of "
        f"2048 tokens: {work:.1f} GB with the model on the host, and {work + weights:.1f} GB with "
        "its 13.5 GB on the device. The simulation counts tensors; a real device adds the "
        "workspace of its kernels and the slack of its allocator.",
        ("transformers",),
    )
