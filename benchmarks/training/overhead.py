"""What a budget adds to the time and the memory of training."""

import copy
import time
import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, synchronize, timed, verdict
from benchmarks.training.kernels import as_on_an_accelerator
from torchsparse_opt.linalg.topk import top_mask

STEPS = 60


@benchmark("overhead")
def overhead(settings: Settings) -> Iterator[Table]:
    """Time and memory at 90% zeros against the bare optimizer's, and selection against topk."""
    width = 200 if settings.quick else 1580
    yield _whole_run(width, settings.device)
    yield _memory(width, settings.device)
    yield _selection(4 * width * width, settings.device)


def _network(width: int, device: torch.device) -> nn.Module:
    torch.manual_seed(0)
    layers = [part for _ in range(4) for part in (nn.Linear(width, width), nn.ReLU())]
    return nn.Sequential(*layers[:-1]).to(device)


def _whole_run(width: int, device: torch.device) -> Table:
    bare = _network(width, device)
    sparse = copy.deepcopy(bare)
    bare_optimizer, inner = (torch.optim.AdamW(model.parameters()) for model in (bare, sparse))
    # So short a run would by default select more often than a run of ordinary length does.
    budget = tso.optim.Constrained(inner, tso.TopK(sparsity=0.9), total_steps=STEPS, interval=10)
    runs, seconds = [(bare, bare_optimizer), (sparse, budget)], [0.0, 0.0]
    marks: list[
        float
    ] = []  # the ends of the wrapped optimizer's step and of the wrapper's, in turn

    def mark(*_: Any) -> None:
        synchronize(device)
        marks.append(time.perf_counter())

    inner.register_step_post_hook(mark)
    budget.register_step_post_hook(mark)
    nn.functional.mse_loss(bare(x := torch.randn(256, width, device=device)), x).backward()
    for _ in range(STEPS):
        x = torch.randn(256, width, device=device)
        for index, (model, optimizer) in enumerate(runs):
            synchronize(device)
            start = time.perf_counter()
            optimizer.zero_grad()
            nn.functional.mse_loss(model(x), x).backward()
            optimizer.step()
            synchronize(device)
            seconds[index] += time.perf_counter() - start
    ratio, report = seconds[1] / seconds[0], budget.report()
    return Table(
        f"Training an MLP of {report.size:,} weights to {report.sparsity:.0%} zeros",
        ["AdamW, s", "Constrained, s", "of that, on the masks, s", "ratio"],
        [[*seconds, sum(marks[1::2]) - sum(marks[::2]), ratio]],
        f"{STEPS} steps of 256 rows in float32, forward and backward included. The two runs take "
        "turns step by step. `interval=10`, which is the default from 334 steps on.",
    )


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

    def peak(fused: bool, constrained: bool) -> float:
        model.load_state_dict(start)
        optimizer: torch.optim.Optimizer = torch.optim.AdamW(model.parameters(), fused=fused)
        if constrained:
            optimizer = tso.optim.Constrained(optimizer, tso.TopK(sparsity=0.9), total_steps=5)
        with _LiveBytes() as tracker:
            for _ in range(5):
                optimizer.step()
        return round(tracker.peak / (4 * width**2), 1)

    rows = []
    for name, fused in (("AdamW", False), ("fused AdamW", True)):
        bare, ours = peak(fused, False), peak(fused, True)
        rows.append([name, bare, ours, verdict(ours <= 16)])
    if device.type == "cpu":
        with as_on_an_accelerator():
            rows.append(["the same, in an accelerator's blocks", bare, peak(True, True), None])
    return Table(
        "Peak memory of the optimizer on that MLP, in bytes a weight",
        ["optimizer", "bare", "Constrained", "target ≤ 16"],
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
