"""Closures that run a DistributedDataParallel model.

DDP averages neither the loss nor what `autograd.grad` returns, so ranks that each searched on
their own numbers would diverge and deadlock. Its reduction is therefore switched off, and every
number that the solver sees is averaged here.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchsparse_opt.runtime.ranks import Ranks, as_ranks, complete
from torchsparse_opt.runtime.torch_internals import active_ddp_module

from .watching import before_each_module


class DataParallel:
    """The processes that evaluate a closure together: this one alone, until it runs DDP."""

    def __init__(self) -> None:
        self.group: Any = None

    @property
    def ranks(self) -> Ranks:
        return as_ranks(self.group)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Record each DDP model that is called, and disable its gradient all-reduce."""
        if not (dist.is_available() and dist.is_initialized()):
            yield
            return
        with ExitStack() as stack:

            def notice(module: nn.Module) -> None:
                # A direct call of DDP's `forward` fires hooks only on the modules inside it.
                model = active_ddp_module() or module
                if isinstance(model, DistributedDataParallel):
                    self._join(model)
                    if model.require_backward_grad_sync:
                        stack.enter_context(model.no_sync())

            stack.enter_context(before_each_module(notice))
            yield

    def mean(self, values: Tensor) -> Tensor:
        return values if self.group is None else self.ranks.total(values) / self.group.size()

    def first(self, values: Tensor) -> Tensor:
        """Broadcast `values` from the first rank."""
        if self.group is not None:
            values = values.clone()
            complete(dist.broadcast(values, group=self.group, group_src=0, async_op=True))
        return values

    def _join(self, model: DistributedDataParallel) -> None:
        if model.static_graph:
            raise ValueError(
                "closure optimizers cannot run DistributedDataParallel with static_graph=True, "
                "whose reduction cannot be switched off; leave that option out"
            )
        if self.group not in (None, model.process_group):
            raise ValueError("the closure's DDP models must share one process group")
        self.group = model.process_group
