"""Weights that Hugging Face's accelerate has offloaded: reading them, and writing new ones.

An offloaded tensor is on the meta device. Its module's hook loads it from a `weights_map` for each
call. Nothing here imports accelerate.
"""

from collections.abc import Iterator, MutableMapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn


class Offloaded(NamedTuple):
    """Where the values of one meta tensor are kept."""

    store: Any  #: a dict, or a loader that looks in its `state_dict` before it reads a file
    key: str
    device: torch.device  #: on which the module runs

    def load(self) -> Tensor:
        return self.store[self.key].detach()

    @property
    def in_memory(self) -> MutableMapping[str, Tensor]:
        """The in-memory store, whose entries override those in files."""
        return getattr(self.store, "state_dict", self.store)

    @property
    def address(self) -> int | None:
        return self.in_memory[self.key].data_ptr() if self.key in self.in_memory else None


def offloaded(model: nn.Module) -> dict[int, Offloaded]:
    """Where each offloaded parameter and buffer is stored, keyed by its id."""
    found = {}
    for module in model.modules():
        for hook in _hooks(module):
            if not getattr(hook, "offload", False):
                continue
            store, prefix, deep = hook.weights_map, "", hook.place_submodules
            while hasattr(store, "prefix"):
                store, prefix = store.dataset, store.prefix + prefix
            device = torch.device("cpu" if hook.execution_device is None else hook.execution_device)
            tensors = *module.named_parameters(recurse=deep), *module.named_buffers(recurse=deep)
            for name, tensor in tensors:
                if tensor.is_meta:
                    found[id(tensor)] = Offloaded(store, prefix + name, device)
    return found


def hooked(model: nn.Module) -> list[nn.Module]:
    """The modules whose `forward` accelerate has wrapped. Their own is `_old_forward`."""
    return [module for module in model.modules() if hasattr(module, "_old_forward")]


def _hooks(module: nn.Module) -> Iterator[Any]:
    waiting = [getattr(module, "_hf_hook", None)]
    while waiting:
        yield (hook := waiting.pop())
        waiting += getattr(hook, "hooks", ())
