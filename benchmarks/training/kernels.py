"""The kernels and host syncs that `Constrained` would add on an accelerator, counted on the CPU."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.weak import WeakTensorKeyDictionary

import torchsparse_opt as tso
from benchmarks.harness import Settings, Table, benchmark, verdict
from torchsparse_opt.optim.constrained.masks import blocks

_NO_KERNEL = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "scalar_tensor")
_SYNCS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "bincount")


class Cost(NamedTuple):
    kernels: int
    syncs: int


class Counter(TorchDispatchMode):
    """Counts each operation that is no view as a kernel, and `_foreach` ones as CUDA runs them.

    Work on what `cpu()` has given, and on its results, is the host's and does not count.
    """

    def __init__(self) -> None:
        super().__init__()
        self.kernels = self.syncs = 0
        self.paused = False
        self.on_host = WeakTensorKeyDictionary()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__
        if any(x in self.on_host for x in tree_leaves(args) if isinstance(x, Tensor)):
            result = func(*args, **(kwargs or {}))
            self.on_host.update((x, True) for x in tree_leaves(result) if isinstance(x, Tensor))
            return result
        if not self.paused and func.namespace == "aten":
            masked = name == "index" and any(
                i is not None and i.dtype == torch.bool for i in args[1]
            )
            self.syncs += masked or name in _SYNCS
            if name.startswith("_foreach"):
                self.kernels += 1 if _fuses(name, args) else len(args[0])
            elif not func.is_view and not name.startswith(_NO_KERNEL):
                self.kernels += 1
        return func(*args, **(kwargs or {}))


class _Lists(TorchFunctionMode):
    """Counts `tolist` and `cpu`, which read the device without an operation."""

    def __init__(self, counter: Counter) -> None:
        super().__init__()
        self.counter = counter

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        counter, result = self.counter, func(*args, **(kwargs or {}))
        if func in (Tensor.tolist, Tensor.cpu) and args[0] not in counter.on_host:
            counter.syncs += not counter.paused
        if func is Tensor.cpu:
            counter.on_host[result := result.clone()] = True
        return result


def _fuses(name: str, args: Any) -> bool:
    """The conditions of ATen's ForeachUtils.h: dense tensors of matching strides and one dtype."""
    lists = [x for x in args if isinstance(x, list | tuple) and isinstance(x[0], Tensor)]
    dtypes = [{tensor.dtype for tensor in some} for some in lists]
    alike = all(len(some) == 1 for some in dtypes)
    if name != "_foreach_copy_":
        alike = len(set().union(*dtypes)) == 1
    layouts = (
        {torch.empty_like(x).stride() for x in row} | {x.stride() for x in row}
        for row in zip(*lists, strict=True)
    )
    return alike and all(len(strides) == 1 for strides in layouts)


@contextmanager
def as_on_an_accelerator() -> Iterator[None]:
    """Make `Constrained` take the code path that it takes for tensors off the host."""
    with mock.patch.object(blocks, "on_host", lambda tensor: False):
        yield


def step_cost(optimizer: tso.optim.Constrained) -> Cost:
    """Of one `step()`, beyond the wrapped optimizer's."""
    counter, inner = Counter(), optimizer.optimizer
    with (
        inner.register_step_pre_hook(lambda *_: setattr(counter, "paused", True)),
        inner.register_step_post_hook(lambda *_: setattr(counter, "paused", False)),
        as_on_an_accelerator(),
        _Lists(counter),
        counter,
    ):
        optimizer.step()
    return Cost(counter.kernels, counter.syncs)


def ramping(constraint: tso.Constraint, width: int, **options: Any) -> tso.optim.Constrained:
    """An optimizer of 48 matrices, on its ramp. Its next step is plain; the one after selects."""
    torch.manual_seed(0)
    params = [nn.Parameter(torch.randn(width, width)) for _ in range(48)]
    for param in params:
        param.grad = torch.randn_like(param)
    adamw, ramp = torch.optim.AdamW(params, fused=True), tso.optim.Ramp(0, 8)
    optimizer = tso.optim.Constrained(adamw, constraint, schedule=ramp, interval=2, **options)
    for _ in range(3):
        optimizer.step()
    return optimizer


def host_times(constraint: tso.Constraint, scope: str) -> list[float]:
    """Milliseconds of a plain and a selecting step, on tensors so small that only calls count."""
    runs = []
    for _ in range(5):
        optimizer = ramping(constraint, 40, scope=scope)
        with as_on_an_accelerator(), mock.patch.object(optimizer.optimizer, "step", lambda: None):
            times = [time.perf_counter()]
            for _ in range(2):
                optimizer.step()
                times.append(time.perf_counter())
        optimizer.finish()
        runs.append([1e3 * (times[1] - times[0]), 1e3 * (times[2] - times[1])])
    return [min(column) for column in zip(*runs, strict=True)]


@benchmark("training-kernels")
def training_kernels(settings: Settings) -> Table:
    """Kernels and host syncs of `Constrained` on 48 tensors, on its accelerator code path."""
    width, rows = 64 if settings.quick else 512, []
    tenth, targets = tso.TopK(sparsity=0.9), {"plain": Cost(8, 0), "selects": Cost(400, 5)}
    for constraint, scope in (tenth, "global"), (tenth, "tensor"), (tso.NM(2, 4), "tensor"):
        optimizer, times = ramping(constraint, width, scope=scope), host_times(constraint, scope)
        for (step, target), milliseconds in zip(targets.items(), times, strict=True):
            cost = step_cost(optimizer)
            met = cost.kernels <= target.kernels and cost.syncs <= target.syncs
            note = f"≤ {target.kernels}, {target.syncs}: {verdict(met)}"
            rows.append([f"`{constraint}`", scope, step, *cost, f"{milliseconds:.1f}", note])
        optimizer.finish()
    return Table(
        f"What a step on the ramp adds to fused AdamW's, for 48 tensors of {width}×{width}",
        ["budget", "scope", "step", "kernels", "syncs", "host time, ms", "target"],
        rows,
        "Operations are counted on a CPU that takes the code path of an accelerator. A `_foreach` "
        "operation counts once where CUDA fuses it, and else once for each tensor. Host time is "
        "that of the same step on tensors of 40×40. Tensors with a budget each are selected "
        "together only if they have one shape, up to 4 million entries at a time.",
    )
