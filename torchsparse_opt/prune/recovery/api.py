"""Distilling a pruned model from its dense original."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import nn
from torch.nn.utils.prune import BasePruningMethod

from torchsparse_opt.models import require_module, unwrapped
from torchsparse_opt.prune.calibration.batches import Caller
from torchsparse_opt.prune.calibration.calls import evaluating
from torchsparse_opt.prune.calibration.disk_list import DeviceMemoryLimit
from torchsparse_opt.prune.calibration.placement import Placement, as_device
from torchsparse_opt.prune.lookup import write
from torchsparse_opt.prune.report import Report
from torchsparse_opt.runtime.inputs import as_count
from torchsparse_opt.runtime.interrupts import result_on_interrupt
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY, free_bytes
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.runtime.torch_internals import forward_pre_hooks

from .job import Job
from .parameters import trained_parameters
from .runner import Batches, Runner
from .stages import Stage, block_stages, bytes_to_train

# the share of the device's free memory that training is planned to take
TRAINING_MEMORY_SHARE = 0.75
# the share of free memory in which each model may cache weights copied there
WEIGHT_CACHE_SHARE = 0.1


def recover(
    model: nn.Module,
    teacher: nn.Module,
    batches: Any,
    epochs: int = 1,
    device: torch.device | str | None = None,
    *,
    blockwise: bool | None = None,
    progress: bool | None = None,
) -> Report:
    """Train a pruned or narrowed model in place to match its dense original, keeping every zero.

    It needs no labels and no learning rate. Some batches are held out, and the model gets the
    weights that did best on those, which may be its own. An error leaves it as it was, and Ctrl-C
    at its best so far, with the report as the `result` of the `KeyboardInterrupt`.

    Args:
        model: Any module. It runs in eval mode, and gets its modes back. Parameters that do not
            require a gradient stay as they are, unless none requires one.
        teacher: Takes the same inputs, and returns outputs of the same shapes. It is not changed.
        batches: An iterable of inputs, `(inputs, targets)` pairs or keyword dicts, which is read
            once. Each is one step. Targets are not fitted, and padding is left out.
        epochs: The number of passes over them.
        device: Where to compute; by default, where the model is. Both models stay where they are.
        blockwise: Train one block at a time, so that the device holds only that block. By
            default, if training the whole model would not fit there.
        progress: Show a bar. By default, on a terminal or in a notebook after two seconds.

    Returns:
        A row for the model or for each block, and `scores["held-out loss"]` before and after.
    """
    began = time.perf_counter()
    require_module(model)
    if not isinstance(teacher, nn.Module) or isinstance(teacher, torch.jit.ScriptModule):
        raise TypeError(
            "teacher must be a torch.nn.Module, the model as it was before pruning, and not "
            f"TorchScript; got {type(teacher).__name__}"
        )
    for name, each in ("model", model), ("teacher", teacher):
        if next(each.parameters(), None) is None:
            raise ValueError(f"{name} has no parameters")
    if not (blockwise is None or isinstance(blockwise, bool)):
        raise TypeError(f"blockwise must be True, False or None; got {blockwise!r}")
    epochs = as_count(epochs, "epochs", least=1)
    _refuse_replicas(model)
    model, teacher = unwrapped(model), unwrapped(teacher)
    where = as_device(device) or Caller(model).device
    placements = Placement(model, where), Placement(teacher, where)
    trained = trained_parameters(*placements)
    free = free_bytes(where)
    for placement in placements:
        placement.capacity = int(WEIGHT_CACHE_SHARE * free)
    with ExitStack() as stack:
        for context in evaluating(model), evaluating(teacher), _recurrences_trainable(model):
            stack.enter_context(context)
        stack.enter_context(torch.autocast(where.type, enabled=False))
        stored = stack.enter_context(Batches(DeviceMemoryLimit(int(TRAINING_MEMORY_SHARE * free))))
        stored.load(batches, placements[1])
        runners = [stack.enter_context(Runner(placement, stored)) for placement in placements]
        job = Job(runners[0], runners[1], trained, epochs)

        def conclude(_: object = None) -> Report:
            _write(job)
            return job.report(time.perf_counter() - began)

        with result_on_interrupt(conclude):
            _train(job, TRAINING_MEMORY_SHARE * free, blockwise, progress)
    return conclude()


def _refuse_replicas(model: nn.Module) -> None:
    """Raise if DDP keeps copies of the model on other ranks: it never compares their weights."""
    for module in model.modules():
        if not isinstance(module, nn.parallel.DistributedDataParallel):
            continue
        if (ranks := torch.distributed.get_world_size(module.process_group)) > 1:
            raise ValueError(
                f"model is replicated on {ranks} ranks by DistributedDataParallel, but recover "
                "trains in one process, so the replicas would drift apart. Recover model.module "
                "and then wrap it anew, which gives every rank the weights of the first"
            )


def _train(job: Job, memory: float, blockwise: bool | None, progress: bool | None) -> None:
    def run(stages: Sequence[Stage]) -> None:
        steps = len(stages) * job.epochs * len(job.batches.training)
        with progress_bar("recover", progress, steps) as advance:
            for loss in job.run(stages):
                advance(loss)

    whole = [Stage("", job.trained, 0, None)]
    if blockwise is None and bytes_to_train(job.student, job.student.model, job.trained) <= memory:
        with suppress(*OUT_OF_MEMORY):  # the estimate was too low
            return run(whole)
        job.student.rewind()
        job.teacher.rewind()
    if blockwise is False:
        return run(whole)
    stages = block_stages(job.student, job.teacher, job.trained, memory)
    if blockwise and not stages:
        raise ValueError(
            "blockwise=True, but the model has no two blocks to train in turn: members of an "
            "nn.ModuleList or nn.Sequential that run once, and whose outputs the teacher has too"
        )
    return run(stages or whole)


def _write(job: Job) -> None:
    placement = job.student.placement
    write([(placement.writable(p), job.best[id(p)]) for p in job.trained if id(p) in job.best])
    with torch.no_grad():
        for module in placement.model.modules() if job.best else ():
            for hook in forward_pre_hooks(module):
                if isinstance(hook, BasePruningMethod):  # which computes `weight` only on a call
                    hook(module, ())


@contextmanager
def _recurrences_trainable(model: nn.Module) -> Iterator[None]:
    """Put RNNs in training mode with no dropout: cuDNN has no backward pass in eval mode."""
    rates = {x: x.dropout for x in model.modules() if isinstance(x, nn.RNNBase)}
    try:
        for module in rates:
            module.training, module.dropout = True, 0.0
        yield
    finally:
        for module, rate in rates.items():
            module.dropout = rate
