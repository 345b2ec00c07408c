"""Batch-norm statistics that describe the fitted model, and not the trial points of a search."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import has_statistics

from .watching import before_each_module


class RunningStatistics:
    """Saves, restores and recomputes the running statistics of norm layers in training mode."""

    def __init__(self) -> None:
        self._before: dict[Any, list[Tensor]] = {}

    def notice(self, module: nn.Module) -> None:
        """Save the module's running statistics, if it tracks any. Call it before it first runs."""
        if torch.compiler.is_compiling() or module in self._before:
            return
        if module.training and has_statistics(module):
            self._before[module] = [buffer.clone() for buffer in module.buffers(recurse=False)]

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Call `notice` on each module that runs in this context, unless it is compiled."""
        with before_each_module(self.notice):
            yield

    def restore(self) -> None:
        for module, values in self._before.items():
            for buffer, value in zip(module.buffers(recurse=False), values, strict=True):
                buffer.copy_(value)

    def recompute(self, run: Callable[[], object]) -> None:
        """Set the statistics to their mean over the calls in `run`, as `update_bn` does."""
        if not self._before:
            return
        self.restore()
        settings = {x: (x.momentum, x.num_batches_tracked.clone()) for x in self._before}
        try:
            for module in settings:
                # With None, batch norm takes a cumulative mean, but instance norm does not update.
                module.momentum = 1.0 if "Instance" in type(module).__name__ else None
                module.num_batches_tracked.zero_()
            run()
        finally:
            for module, (momentum, count) in settings.items():
                module.momentum = momentum
                module.num_batches_tracked += count
