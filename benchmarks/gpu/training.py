"""The cost of `Constrained.step` on a billion weights."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torchsparse_opt as tso
from benchmarks.harness import FAILED, Settings, Table, peak_memory, timed

from .baselines import top
from .parts import gpu_benchmark, launches

NEVER = 10**6  # an interval in which no second selection comes
Step = Callable[[], object]


def _weights(shapes: list[tuple[int, int]], device: torch.device) -> list[Tensor]:
    generator = torch.Generator(device).manual_seed(0)
    draw = partial(torch.randn, generator=generator, device=device)
    weights = [nn.Parameter(draw(shape)) for shape in shapes]
    for weight in weights:
        weight.grad = draw(weight.shape)
    return weights


def _by_magnitude(adamw: torch.optim.Optimizer, weights: list[Tensor], selects: bool) -> Step:
    """Plain torch: a mask of the largest tenth of each tensor, applied after each step."""
    values = [weight.detach() for weight in weights]
    masks = [value > 0 for value in values]

    def step() -> None:
        adamw.step()
        if selects:
            masks[:] = [top(value.abs(), value.numel() // 10) for value in values]
        for value, mask in zip(values, masks, strict=True):
            value.mul_(mask)

    return step


def _steps(weights: list[Tensor]) -> dict[str, Callable[[bool], Step]]:
    """For each method, a function that builds its plain or its selecting step."""
    adamw = partial(torch.optim.AdamW, weights, fused=True)

    def ours(budget: tso.Constraint, selects: bool, **options: object) -> Step:
        interval = 1 if selects else NEVER
        optimizer = tso.optim.Constrained(adamw(), budget, interval=interval, **options)
        optimizer.step()
        if not optimizer.budget_met:
            raise AssertionError(f"{FAILED}: the weights exceed {budget}")
        return optimizer.step

    tenth = partial(ours, tso.TopK(sparsity=0.9))
    return {
        "fused AdamW alone": lambda selects: adamw().step,
        "`TopK(sparsity=0.9)`": tenth,
        "the same, `dense_copy=False`": partial(tenth, dense_copy=False),
        'the same, `scope="tensor"`': partial(tenth, scope="tensor"),
        "`NM(2, 4)`": partial(ours, tso.NM(2, 4)),
        "baseline": lambda selects: _by_magnitude(adamw(), weights, selects),
    }


@gpu_benchmark("gpu-training")
def training(settings: Settings) -> Table:
    """A step of `Constrained` on a billion weights, beside fused AdamW and magnitude pruning."""
    width, depth, device = *((64, 2) if settings.quick else (2048, 20)), settings.device
    shapes = [*[(width, width)] * 4, (4 * width, width), (width, 4 * width)] * depth
    size, methods = sum(map(math.prod, shapes)), _steps(_weights(shapes, device))
    seconds, peaks = {}, {}
    for name, build in methods.items():
        for selects in False, True:
            step = build(selects)
            seconds[name, selects] = timed(step, budget=1.0, device=device).seconds
            peaks[name] = peak_memory(step, device)[0] / size
            del step
    unit, rows = seconds["fused AdamW alone", False], []
    for name, build in methods.items():
        plain, selecting = seconds[name, False], seconds[name, True]
        syncs = [launches(build(selects)).syncs for selects in (False, True)]
        times = 1e3 * plain, f"{plain / unit:.2f}", syncs[0], 1e3 * selecting
        rows.append([name, *times, syncs[1], f"{peaks[name]:.2f}"])
    return Table(
        f"`step()` on {size:,} weights in {len(shapes)} matrices",
        ["", "plain, ms", "÷ AdamW", "syncs", "selecting, ms", "syncs", "peak bytes a weight"],
        rows,
        "Float32 weights and fixed gradients, both random, in the shapes of a transformer. The "
        "support is not frozen. The peak is what a selecting step allocates beyond the state. The "
        "baseline keeps the largest tenth of each matrix by `topk`, and multiplies by the masks.",
    )
