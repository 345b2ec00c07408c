"""Keeping the last few batches on which a module was trained, though an optimizer is given none."""

import weakref
from collections import deque
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.runtime.torch_internals import (
    register_uncopied_pre_hook,
    tree_leaves,
    tree_map_only,
)

MAX_KEPT_BATCHES = 16  # about as many as a batch norm with the default momentum remembers
MAX_KEPT_BYTES = 64 << 20  # the last batch is kept whatever its size
Call = tuple[tuple[Any, ...], dict[str, Any]]


class RecentBatches:
    """Copies of the arguments of a module's last calls in training, until `stop()`.

    Its hook goes when it is garbage collected, and is in no copy or pickle of the module.

    Args:
        inner: Whether the module is only a part of the model. Then arguments that trained layers
            have computed are not kept, since they go out of date when those layers change.
    """

    def __init__(self, module: nn.Module, inner: bool) -> None:
        self.module, self._hook = weakref.ref(module), _Hook(inner)
        self.stop = weakref.finalize(self, register_uncopied_pre_hook(module, self._hook).remove)

    def calls(self) -> deque[Call]:
        """Read it after each step, before the next batch can overwrite a compiled call's."""
        if self._hook.compiled is not None:
            self._hook.keep(self._hook.compiled)
            self._hook.compiled = None
        return self._hook.kept


class _Hook:
    def __init__(self, inner: bool) -> None:
        self._inner, self.kept = inner, deque[Call](maxlen=MAX_KEPT_BATCHES)
        self.compiled: Call | None = None

    def __call__(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if module.training and torch.is_grad_enabled():
            if torch.compiler.is_compiling():  # which traces an assignment without a graph break
                self.compiled = args, kwargs
            else:
                self.keep((args, kwargs))

    def keep(self, call: Call) -> None:
        tensors = [leaf for leaf in tree_leaves(call) if isinstance(leaf, Tensor)]
        if self._inner and any(tensor.requires_grad for tensor in tensors):
            return
        size = sum(tensor.numel() * tensor.element_size() for tensor in tensors)
        while self.kept and size * (len(self.kept) + 1) > MAX_KEPT_BYTES:
            self.kept.popleft()
        self.kept.append(tree_map_only(Tensor, lambda tensor: tensor.detach().clone(), call))
