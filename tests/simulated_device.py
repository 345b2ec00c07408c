"""An accelerator, simulated on a build of torch that has none.

Inside `with SimulatedDevice() as device:`, "cuda" works as a device. Its tensors are CPU tensors
whose storage is marked. The mark shows as `.device`, passes on to results, and is checked as a real
device would check it: mixing devices raises, and so do `.numpy()` and a generator of the host.

`allocated` and `peak` count the bytes of marked storages. They see the results of torch functions,
and the copy that CUDA makes to sum in another dtype, but no other workspace of a kernel, nor what a
caching allocator would hold back. Within `counting()` the kernels and host syncs are counted too.

`SimulatedDevice("mps")` also refuses float64, and the decompositions that MPS lacks.
"""

from contextlib import ExitStack, contextmanager, nullcontext
from types import SimpleNamespace
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from tests.guards import SIMULATED, Counts

HOST = torch.device("cpu")
_functorch, _HostGenerator = torch._C._functorch, torch.Generator

_MOVES = {"to", "cpu", "cuda", "type_as"}
_FROM_DATA = {"tensor", "as_tensor", "asarray"}
_METADATA = {"shape", "dtype", "ndim", "layout", "requires_grad"}
# These neither make a tensor on the device nor read one.
_UNWATCHED = {
    *("_parse_to", "device", "__set__", "__len__", "numel", "dim", "size", "stride"),
    *("element_size", "is_floating_point", "is_contiguous"),
}
# These may take tensors of both devices. The result lies where the first one does.
_FIRST_DECIDES = {
    *("copy_", "new_tensor", "expand_as", "view_as", "reshape_as", "is_same_size"),
    *("result_type", "_has_compatible_shallow_copy_type"),
}
_SEQUENCES, _SCALARS = (tuple, list), {int, float, bool, slice, type(None)}
_SUMS = {"sum", "cumsum", "count_nonzero", "mean"}
_NOT_ON_MPS = {f"linalg_{name}" for name in ("eigh", "eigvalsh", "pinv", "svd", "qr", "lstsq")}


class NoFloat64(TypeError):
    """A float64 tensor was to lie on MPS."""


class SimulatedDevice(TorchFunctionMode):
    """Makes devices of the type `kind` work. `memory` is the size that the device reports."""

    def __init__(self, kind="cuda", memory=24 * 2**30):
        super().__init__()
        self.device, self.memory = torch.device(kind, 0), memory
        self._kind = kind  # the device's `type`, which is slow to read
        self.allocated = self.peak = 0
        self.transferred = 0  #: bytes copied between the host and the device
        self._patches = []
        self._counts, self._running = None, False

    def __enter__(self):
        bandwidth = {"memory_clock_rate": 10_501_000, "memory_bus_width": 384}  # kHz, and bits
        properties = SimpleNamespace(total_memory=self.memory, **bandwidth)
        self._patches.append(stack := ExitStack())
        for owner, name, stand_in in [
            (torch, "Generator", _Generator),
            (torch.cuda, "get_device_properties", lambda device=None: properties),
            (torch.cuda, "get_device_capability", lambda device=None: (8, 9)),
            (torch.backends.cusparselt, "is_available", lambda: False),  # also in a CUDA build
            (torch.cuda, "is_current_stream_capturing", lambda: False),
            (torch.cuda, "get_device_name", lambda device=None: "simulated CUDA device"),
            (torch.cuda, "device", lambda device: nullcontext()),
            (
                torch.cuda,
                "mem_get_info",
                lambda _: (self.memory - self.allocated, self.memory),
            ),
            (torch.cuda, "memory_allocated", lambda device=None: self.allocated),
            (torch.cuda, "memory_reserved", lambda device=None: self.allocated),
            (torch.mps, "recommended_max_memory", lambda: self.memory),
            (torch.mps, "current_allocated_memory", lambda: self.allocated),
            (torch.accelerator, "synchronize", lambda device=None: None),
            (torch.cuda, "max_memory_allocated", lambda device=None: self.peak),
            (torch.cuda, "reset_peak_memory_stats", lambda device=None: self.reset_peak()),
        ]:
            stack.enter_context(mock.patch.object(owner, name, stand_in))
        SIMULATED.append(self)
        stack.callback(SIMULATED.pop)
        return super().__enter__()

    def __exit__(self, *exception):
        self._patches.pop().close()
        return super().__exit__(*exception)

    @contextmanager
    def counting(self):
        """Count the kernels on the device, and the host's waits for it. A copy is such a wait."""
        try:
            with Counts(lambda: self._running) as self._counts:
                yield self._counts
        finally:
            self._counts = None

    def reset_peak(self):
        self.peak = self.allocated

    def holds(self, tensor):
        """Whether a tensor lies on this device."""
        return getattr(_memory_of(tensor), "_simulated", None) == self._kind

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        if name == "__get__":
            attribute = getattr(func.__self__, "__name__", "")
            if attribute in _METADATA:
                return func(*args)
            if attribute == "device":
                return self.device if self.holds(args[0]) else func(*args)
            if attribute in ("is_cpu", f"is_{self._kind}") and self.holds(args[0]):
                return attribute != "is_cpu"
        kwargs = dict(kwargs) if kwargs else {}
        if name in _UNWATCHED:
            return func(*args, **kwargs)
        if name in _MOVES:
            return self._move(name, args, kwargs)
        here = self._runs_here(name, args, kwargs)
        if kwargs.get("device") is not None and here:
            kwargs["device"] = HOST
            if name in _FROM_DATA and not (_tensors(args[0]) and self.holds(_tensors(args[0])[0])):
                return self._uploaded(func(*args, **kwargs).clone())
        if here and self._kind == "mps" and name in _NOT_ON_MPS:
            raise NotImplementedError(f"{name} is not implemented for the MPS device")
        if here and (name in ("tolist", "new_tensor") or self._uploads_index(name, args)):
            self._wait()
        generator = kwargs.get("generator")
        if generator is not None and getattr(generator, "simulated", False) != here:
            raise RuntimeError(f"Expected a generator of {self.device if here else HOST} ({name})")
        return self.run(func, args, kwargs) if here else func(*args, **kwargs)

    def run(self, func, args, kwargs):
        """Call a function on the device."""
        before, self._running = self._running, True
        try:
            result = func(*args, **kwargs)
        finally:
            self._running = before
        for tensor in _tensors(result):
            self.mark(tensor)
        if getattr(func, "__name__", "") in _SUMS and isinstance(result, Tensor):
            self.peak = max(self.peak, self.allocated + _converted_bytes(args[0], result.dtype))
        return result

    def mark(self, tensor):
        """Put a result on the device."""
        if self._kind == "mps" and tensor.dtype == torch.float64:
            raise NoFloat64("the MPS framework doesn't support float64")
        memory = _memory_of(tensor)
        if not hasattr(memory, "_simulated") and not tensor.is_meta:
            memory._simulated = self._kind
            if isinstance(memory, torch.UntypedStorage):
                memory._allocation = _Allocation(self, memory.nbytes())
        return tensor

    def transfer(self, tensor):
        """Note a copy between the host and the device."""
        self.transferred += tensor.numel() * tensor.element_size()
        self._wait()

    def _wait(self):
        if self._counts is not None:
            self._counts.syncs += 1

    def _uploads_index(self, name, args):
        if name not in ("__getitem__", "__setitem__"):
            return False
        on_host = [index for index in _tensors(args[1]) if index.ndim and not self.holds(index)]
        return bool(on_host) or isinstance(args[1], list)

    def _uploaded(self, tensor):
        self.transfer(tensor)
        return self.mark(tensor)

    def _is_own(self, device):
        return isinstance(device, int) or torch.device(device).type == self._kind

    def _move(self, name, args, kwargs):
        source, *rest = args
        if name in ("cpu", "cuda"):
            rest, kwargs = [name], {}
        other = rest[0] if rest and isinstance(rest[0], Tensor) else None
        if other is not None:
            rest[:1] = [self.device if self.holds(other) else other.device, other.dtype]
        copy = kwargs.pop("copy", False)
        device, dtype, _, memory_format = torch._C._nn._parse_to(*rest, **kwargs)
        was_here = self.holds(source)
        here = was_here if device is None else self._is_own(device)
        if here != was_here:
            self.transfer(source)
        options = {"device": HOST if here else device, "dtype": dtype}
        options |= {"copy": copy or here != was_here, "memory_format": memory_format}
        if here and was_here:
            return self.run(Tensor.to, (source,), options)
        return self.mark(source.to(**options)) if here else source.to(**options)

    def _runs_here(self, name, args, kwargs):
        """Whether a call runs on the device. Raises where a real device would."""
        if kwargs.get("device") is not None:
            return self._is_own(kwargs["device"])
        tensors = _tensors((*args, *kwargs.values()))
        here = list(map(self.holds, tensors))
        if not any(here) or (name in _FROM_DATA and not isinstance(args[0], Tensor)):
            return False
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError(f"can't convert {self.device} device type tensor to numpy")
        if all(here):
            return True
        if name == "copy_":
            self.transfer(args[1])
        if name in _FIRST_DECIDES:
            return here[0]
        if name in ("__getitem__", "__setitem__"):
            self._check_indexing(*args)
            return here[0]
        on_host = [tensor for tensor, own in zip(tensors, here, strict=True) if not own]
        in_place = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        mixed = any(tensor.ndim for tensor in on_host) or (in_place and not here[0])
        if mixed and name not in ("grad", "backward"):  # a host tensor of no dimension is a number
            raise self._mixed(name)
        return True

    def _check_indexing(self, tensor, index, value=None):
        indices = [x for x in _tensors(index) if x.ndim]
        if not self.holds(tensor) and any(map(self.holds, indices)):
            raise self._mixed("indices")
        advanced = indices or isinstance(index, list)
        spread = isinstance(value, Tensor) and value.ndim
        if advanced and spread and self.holds(value) != self.holds(tensor):
            raise self._mixed("index_put_")

    def _mixed(self, name):
        return RuntimeError(
            f"Expected all tensors to be on the same device, but found {self.device} and cpu "
            f"({name})"
        )


class _Allocation:
    """Counts bytes as allocated for as long as it lives."""

    def __init__(self, device, size):
        self.device, self.size = device, size
        device.allocated += size
        if device.allocated > device.peak:
            device.peak = device.allocated

    def __del__(self):
        self.device.allocated -= self.size


class _Generator(_HostGenerator):
    """A generator of the host that remembers whether it was asked for on a device."""

    def __new__(cls, device="cpu"):
        return super().__new__(cls, "cpu")

    def __init__(self, device="cpu"):
        self.simulated = torch.device(device).type != "cpu"


def _converted_bytes(summed, dtype):
    """CUDA converts all of a tensor before it sums it, unless from half precision to float32."""
    direct = summed.dtype == dtype or (summed.dtype.itemsize == 2 and dtype == torch.float32)
    return 0 if direct else summed.numel() * dtype.itemsize


def _tensors(nested):
    found = []
    for item in nested if isinstance(nested, _SEQUENCES) else (nested,):
        if type(item) in _SCALARS:
            continue
        if isinstance(item, Tensor):
            found.append(item)
        elif isinstance(item, _SEQUENCES):
            found += _tensors(item)
        elif isinstance(item, dict):
            found += _tensors(list(item.values()))
    return found


def _memory_of(tensor):
    """What carries the mark: the storage, or the tensor itself if it has none."""
    with torch._C.DisableTorchFunction():
        while _functorch.is_functorch_wrapped_tensor(tensor):
            tensor = _functorch.get_unwrapped(tensor)
        plain = tensor.layout == torch.strided and not tensor.is_nested
        return tensor.untyped_storage() if plain else tensor
