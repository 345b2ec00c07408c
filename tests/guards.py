"""Checks of device placement that need no GPU."""

from contextlib import contextmanager

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
SYNCING = {aten._local_scalar_dense, aten.nonzero, aten.equal, aten.masked_select, aten._unique2}


class Guard(TorchDispatchMode):
    """Rejects meta tensors, and counts the operations that would make a GPU wait for the host."""

    def __init__(self):
        super().__init__()
        self.syncs = 0
        self.ops = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        for leaf in tree_leaves((args, kwargs, result)):
            if isinstance(leaf, torch.Tensor) and leaf.is_meta:
                raise AssertionError(f"{func} met a tensor that was created without a device")
        masked = func.overloadpacket is aten.index and any(
            index is not None and index.dtype == torch.bool for index in args[1]
        )
        self.syncs += masked or func.overloadpacket in SYNCING
        self.ops += 1
        return result


@contextmanager
def device_guard():
    """Fail on any tensor made without a device. Create the inputs before entering."""
    with torch.device("meta"), Guard() as guard:
        yield guard
