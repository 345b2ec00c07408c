"""What a budget adds to the time and the memory of training."""

import copy
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, timed, verdict
from benchmarks.training.kernels import as_on_an_accelerator
from torchsparse_opt.linalg.topk import top_mask

STEPS, REUSED = 100, 10


@benchmark("overhead")
def overhead(settings: Settings) -> Iterator[Table]:
    """Time and memory at 90% zeros against the bare optimizer's, and selection against topk."""
    width = 200 if settings.quick else 1580
    rows, blocks = (8, 1) if settings.quick else (250, 6)
    mlp, encoder = _network(width, settings.device), _encoder(blocks, settings.device)
    yield Table(
        "Time of a whole run to 90% zeros, as a multiple of AdamW's",
        ["model", "rows in a batch", "AdamW, s a step", "Constrained", "with curvature", "target"],
        [
            ["MLP", 256, *_whole_run(mlp, torch.randn(256, width), fused=False)],
            ["MiniLM's encoder", 16 * rows, *_whole_run(encoder, torch.randn(rows, 16, 384), True)],
        ],
        "Both have 10 million weights, in float32; the encoder's AdamW is fused. The optimizers "
        f"take turns for {STEPS} steps, with `interval=10`, the default from 334 steps on. "
        "The forward and backward passes, which are the same for all, are run and timed at every "
        f"{REUSED}th step, and their gradients serve until the next.",
    )
    yield _memory(width, settings.device)
    yield _selection(4 * width * width, settings.device)


def _network(width: int, device: torch.device) -> nn.Module:
    torch.manual_seed(0)
    layers = [part for _ in range(4) for part in (nn.Linear(width, width), nn.ReLU())]
    return nn.Sequential(*layers[:-1]).to(device)


def _encoder(blocks: int, device: torch.device) -> nn.Module:
    block = partial(nn.TransformerEncoderLayer, 384, 12, 1536, 0.0, "gelu", batch_first=True)
    return nn.Sequential(*(block() for _ in range(blocks))).to(device)


def _whole_run(bare: nn.Module, x: Tensor, fused: bool) -> list[object]:
    """AdamW's seconds a step, the ratios without and with curvature, and the verdict."""
    device = next(bare.parameters()).device
    models = [bare, copy.deepcopy(bare), copy.deepcopy(bare)]
    plain, *inner = (torch.optim.AdamW(model.parameters(), fused=fused) for model in models)
    # So short a run would by default select more often than a run of ordinary length does.
    wrap = partial(tso.optim.Constrained, total_steps=STEPS, interval=10)
    budget = tso.TopK(sparsity=0.9)
    optimizers = plain, wrap(inner[0], budget), wrap(inner[1], budget, curvature=True)

    def backward() -> None:
        bare.zero_grad()
        nn.functional.mse_loss(bare(batch := torch.randn_like(x, device=device)), -batch).backward()

    def seconds(call: Callable[[], Any]) -> float:
        return timed(call, repeats=1, warmup=0, device=device).seconds

    backward()
    passes, totals = 0.0, [0.0] * 3
    for step in range(STEPS):
        if step % REUSED == 0:
            passes += REUSED * seconds(backward)
            for own, *others in zip(*(model.parameters() for model in models), strict=True):
                for other in others:
                    other.grad = own.grad
        totals = [x + seconds(one.step) for x, one in zip(totals, optimizers, strict=True)]
    lean, curved = ((passes + x) / (passes + totals[0]) for x in totals[1:])
    met = f"1.1 and 1.25: {verdict(lean <= 1.1 and curved <= 1.25)}"
    return [f"{(passes + totals[0]) / STEPS:.2f}", f"{lean:.2f}", f"{curved:.2f}", met]


class _LiveBytes(TorchDispatchMode):
    """The peak size of the tensors made inside it, as a GPU's allocator would report it."""

    def __init__(self) -> None:
        super().__init__()
        self.live: dict[int, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view and not func._schema.is_mutable:
            for tensor in filter(torch.is_tensor, tree_leaves(result)):
                storage = tensor.untyped_storage()
                self.live[id(storage)] = storage.nbytes()
                weakref.finalize(storage, self.live.pop, id(storage), None)
            self.peak = max(self.peak, sum(self.live.values()))
        return result


def _memory(width: int, device: torch.device) -> Table:
    model, x = _network(width, device), torch.randn(256, width, device=device)
    nn.functional.mse_loss(model(x), x).backward()
    start = copy.deepcopy(model.state_dict())

    def peak(fused: bool, constrained: bool, curvature: bool = False) -> float:
        model.load_state_dict(start)
        optimizer: torch.optim.Optimizer = torch.optim.AdamW(model.parameters(), fused=fused)
        if constrained:
            optimizer = tso.optim.Constrained(
                optimizer, tso.TopK(sparsity=0.9), total_steps=5, curvature=curvature
            )
        with _LiveBytes() as tracker:
            for _ in range(5):
                optimizer.step()
        return round(tracker.peak / (4 * width**2), 1)

    rows = []
    for name, fused in (("AdamW", False), ("fused AdamW", True)):
        bare, ours, curved = peak(fused, False), peak(fused, True), peak(fused, True, True)
        rows.append([name, bare, ours, curved, verdict(ours <= 16 and curved <= ours + 4)])
    if device.type == "cpu":
        with as_on_an_accelerator():
            ours, curved = peak(True, True), peak(True, True, True)
            rows.append(["the same, in an accelerator's blocks", bare, ours, curved, None])
    return Table(
        "Peak memory of the optimizer on the MLP, in bytes a weight",
        ["optimizer", "bare", "Constrained", "with curvature", "target ≤ 16, and 4 more"],
        rows,
        "All the tensors that are alive at once, beyond the weights and their gradients, over a "
        "whole schedule, to one decimal. The peak of plain AdamW is that of its own temporaries.",
    )


def _selection(size: int, device: torch.device) -> Table:
    scores, k = torch.randn(size, device=device).square(), size // 10

    def by_topk() -> torch.Tensor:
        best = scores.topk(k, sorted=False).indices
        return torch.zeros_like(scores, dtype=torch.bool).index_fill_(0, best, True)

    ours, theirs = (
        timed(way, repeats=3, device=device) for way in (lambda: top_mask(scores, k), by_topk)
    )
    ratio = theirs.seconds / ours.seconds
    return Table(
        f"Marking the largest 10% of {size:,} scores",
        ["torch.topk, s", "ours, s", "speed-up", "target ≥ 4"],
        [[theirs.seconds, ours.seconds, ratio, verdict(ratio >= 4)]],
        "Median of 3 calls; `torch.topk` is unsorted.",
    )
