"""What a budget adds to the time of training."""

import copy
import time
from collections.abc import Iterator

import torch
from torch import nn

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, synchronize, timed, verdict
from torchsparse_opt.linalg.topk import top_mask

STEPS = 60


@benchmark("overhead")
def overhead(settings: Settings) -> Iterator[Table]:
    """Time of a run at 90% zeros against the bare optimizer's, and of selection against topk."""
    width = 200 if settings.quick else 1580
    yield _whole_run(width, settings.device)
    yield _selection(4 * width * width, settings.device)


def _whole_run(width: int, device: torch.device) -> Table:
    torch.manual_seed(0)
    layers = [part for _ in range(4) for part in (nn.Linear(width, width), nn.ReLU())]
    bare = nn.Sequential(*layers[:-1]).to(device)
    sparse = copy.deepcopy(bare)
    bare_optimizer, inner = (torch.optim.AdamW(model.parameters()) for model in (bare, sparse))
    # So short a run would by default select more often than a run of ordinary length does.
    budget = tso.optim.Constrained(inner, tso.TopK(sparsity=0.9), total_steps=STEPS, interval=10)
    runs, seconds = [(bare, bare_optimizer), (sparse, budget)], [0.0, 0.0]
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
        ["AdamW, s", "Constrained, s", "ratio", "target ≤ 1.15"],
        [[*seconds, ratio, verdict(ratio <= 1.15)]],
        f"{STEPS} steps of 256 rows in float32, forward and backward included. The two runs take "
        "turns step by step. `interval=10`, which is the default from 334 steps on.",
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
