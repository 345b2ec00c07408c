"""Counting the kernels and host syncs that a GPU would see, and catching stray tensors."""

from contextlib import contextmanager
from functools import cache

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# These read a value, or have a result whose shape depends on values.
SYNCING = {
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "bincount", "_coalesce"),
    *("_unique2", "unique_consecutive", "unique_dim", "_linalg_check_errors", "_linalg_eigh"),
    *("cholesky_inverse", "linalg_pinv", "_linalg_svd"),
}
NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize_", "set_"),
    *("_unsafe_view", "lift_fresh", "scalar_tensor", "_local_scalar_dense"),
}
SIMULATED = []  # the simulated devices in use. With one, reads of the host's tensors are no syncs
_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd


class Counts(TorchDispatchMode):
    """Counts operations; kernels, which are those that touch data; and waits for the device.

    Only operations during which `watching()` holds are counted. Lists and copies to the host never
    reach the dispatcher as such, so whoever sees them adds them to `syncs`.
    """

    def __init__(self, watching=lambda: True):
        super().__init__()
        self.watching = watching
        self.ops = self.kernels = self.syncs = 0

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # or the first use would import it, which takes seconds

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func.namespace != "aten" or not self.watching():
            return func(*args, **kwargs)
        if _is_composite(func):  # inference mode delivers these whole, with their reads hidden
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        name = func.overloadpacket.__name__
        self.ops += 1
        self.kernels += not (func.is_view or name in NO_KERNEL)
        self.syncs += _waits(name, args, kwargs) and not _on_host_beside_a_device(args[0])
        return self.run(func, args, kwargs)

    def run(self, func, args, kwargs):
        return func(*args, **kwargs)


class _NoMeta(Counts):
    def run(self, func, args, kwargs):
        result = func(*args, **kwargs)
        if _has_meta((*args, *kwargs.values(), result)):
            raise AssertionError(f"{func} met a tensor that was created without a device")
        return result


class _Lists(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts.syncs += func is Tensor.tolist and not _on_host_beside_a_device(args[0])
        return func(*args, **(kwargs or {}))


@contextmanager
def counting(counts=None):
    """Count as if every tensor were on a GPU."""
    with counts or Counts() as counts, _Lists(counts):
        yield counts


@contextmanager
def device_guard():
    """Count, and fail on any tensor made without a device. Create the inputs before entering."""
    with torch.device("meta"), counting(_NoMeta()) as counts:
        yield counts


def _has_meta(items):
    for item in items:
        if _has_meta(item) if isinstance(item, (tuple, list)) else getattr(item, "is_meta", False):
            return True
    return False


def _on_host_beside_a_device(tensor):
    return any(not device.holds(tensor) for device in SIMULATED[-1:])


@cache
def _is_composite(func):
    return torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE)


def _waits(name, args, kwargs):
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    if name == "cholesky_solve":  # a batch goes to MAGMA, or has its status read
        return args[1].shape[:-2].numel() > 1
    if name in ("index", "index_put", "index_put_"):
        masked = any(index is not None and index.dtype == torch.bool for index in args[1])
        return masked and (name == "index" or args[2].numel() > 1)  # one value is a masked fill
    return name in SYNCING
