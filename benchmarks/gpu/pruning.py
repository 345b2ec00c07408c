"""`prune.layers` on blocks of the size of Llama-7B's."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import FAILED, Settings, Table, peak_memory, timed
from benchmarks.pruning.baselines import Method, prune_blocks, sparsegpt

from .parts import gpu_benchmark

DEPTH = 2
SPARSEGPT = Method(
    lambda weight, gram, pattern: sparsegpt(weight.float(), gram, pattern),
    lambda rows: rows.float().T @ rows.float(),
)


class Block(nn.Module):
    """Causal attention and a gated MLP, as in Llama (Touvron et al., 2023), without positions."""

    def __init__(self, width: int, hidden: int, heads: int) -> None:
        super().__init__()
        linear, self.heads = partial(nn.Linear, bias=False), heads
        self.q, self.k, self.v, self.o = (linear(width, width) for _ in range(4))
        self.gate, self.up = linear(width, hidden), linear(width, hidden)
        self.down = linear(hidden, width)

    def forward(self, x: Tensor) -> Tensor:
        h = F.rms_norm(x, x.shape[-1:])
        qkv = (
            f(h).unflatten(2, (self.heads, -1)).transpose(1, 2) for f in (self.q, self.k, self.v)
        )
        attended = F.scaled_dot_product_attention(*qkv, is_causal=True)
        x = x + self.o(attended.transpose(1, 2).flatten(2))
        h = F.rms_norm(x, x.shape[-1:])
        return x + self.down(F.silu(self.gate(h)) * self.up(h))


def problem(settings: Settings) -> tuple[nn.Sequential, list[Tensor]]:
    """Random blocks in bfloat16, and batches whose covariance has a decaying spectrum."""
    small, large = (32, 48, 2, 64, 8), (4096, 11_008, 32, 2048, 128)
    width, hidden, heads, tokens, count = small if settings.quick else large
    torch.manual_seed(0)
    model = nn.Sequential(*(Block(width, hidden, heads) for _ in range(DEPTH)))
    draw = partial(torch.randn, device=settings.device)
    mixing = draw(width, width) / torch.arange(1, width + 1, device=settings.device)[:, None].sqrt()
    batches = [(draw(1, tokens, width) @ mixing / 10).bfloat16() for _ in range(count + 1)]
    return model.to(settings.device, torch.bfloat16).requires_grad_(False), batches


def _ours(model: nn.Module, batches: Sequence[Tensor], **options: object) -> None:
    tso.prune.layers(model, batches, tso.NM(2, 4), progress=False, **options)


@contextmanager
def _precision(name: str) -> Iterator[None]:
    torch.set_float32_matmul_precision(name)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def _bytes_written() -> int:
    return int(Path("/proc/self/io").read_text().partition("wchar:")[2].split()[0])


@gpu_benchmark("gpu-pruning")
def pruning(settings: Settings) -> Table:
    """Blocks of Llama-7B's size pruned to 2:4, beside SparseGPT."""
    device, (dense, (held_out, *batches)) = settings.device, problem(settings)
    methods: list[tuple[str, torch.device | str, Callable[..., None]]] = [
        ("`prune.layers`", device, _ours),
        ("the same, TF32 allowed", device, _precision("high")(_ours)),
        ("the same, model on the host", "cpu", partial(_ours, device=device)),
        ("SparseGPT", device, partial(prune_blocks, method=SPARSEGPT, pattern=(2, 4))),
    ]
    wanted, rows = (dense(held_out) - held_out).float(), []
    for name, home, method in methods:
        model, written = copy.deepcopy(dense).to(home), _bytes_written()
        once = partial(timed, partial(method, model, batches), repeats=1, warmup=0, device=device)
        peak, timing = peak_memory(once, device)
        written = _bytes_written() - written
        gap = (model.to(device)(held_out) - held_out).float() - wanted
        error = float(gap.square().sum() / wanted.square().sum())
        valid = error < 1 and all(tso.NM(2, 4).contains(weight) for weight in model.parameters())
        sizes = f"{peak / 1e9:.1f}", f"{written / 1e9:.1f}"
        rows.append([name, f"{timing.seconds / DEPTH:.1f}", error if valid else FAILED, *sizes])
    return Table(
        f"{DEPTH} blocks of Llama-7B's size to 2:4, from 128×2048 tokens",
        ["", "seconds a block", "error", "peak GB", "GB written to files"],
        rows,
        "The weights are random, in bfloat16, and the inputs Gaussian with a covariance whose "
        "eigenvalues fall as 1/i. The error is that of what the blocks add to a held-out batch, as "
        "a share of its square. Each method runs once. SparseGPT is our own, in float32.",
    )
