"""Running a model on a device that does not hold it, by copying each weight there for its use."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torchsparse_opt.runtime.torch_internals import own_buffers, own_parameters

from .calls import intercepted
from .offload import hooked, offloaded
from .products import function_name

HOST = torch.device("cpu")
_METADATA = {"shape", "size", "dim", "ndim", "numel", "dtype", "requires_grad", "layout", "__len__"}


class Placement(TorchFunctionMode):
    """Hands torch functions a copy on the device in place of each of the model's tensors.

    The model itself is never moved. Copies are reused until `release`, as far as `capacity` allows.

    Args:
        device: Where to compute. By default where each weight is, or would be loaded.
    """

    def __init__(self, model: nn.Module, device: torch.device | None = None) -> None:
        super().__init__()
        self.model, self.offloaded = model, offloaded(model)
        if device is None and self.offloaded:
            device = next(iter(self.offloaded.values())).device
        self.device = device
        self.capacity = 0  #: bytes of copies to keep
        self._homes: dict[int, tuple[Tensor, torch.device]] = {}  # what is copied, and to where
        self._copies: dict[int, Tensor] = {}
        if device is not None:
            for tensor in _tensors_of(model):
                if tensor.device != device and self.has_values(tensor):
                    self._homes[id(tensor)] = tensor, device

    def has_values(self, tensor: Tensor) -> bool:
        return not tensor.is_meta or id(tensor) in self.offloaded

    def stored(self, tensor: Tensor) -> Tensor:
        """The values of one of the model's tensors, wherever they are kept."""
        entry = self.offloaded.get(id(tensor))
        return tensor.detach() if entry is None else entry.load().to(tensor.dtype)

    def fetch(self, tensor: Tensor) -> Tensor:
        """The values of one of the model's tensors, on the compute device."""
        return self.stored(tensor).to(self.device or tensor.device)

    def writable(self, parameter: Tensor) -> Tensor:
        """The tensor to which a parameter's new values go. A file is never written to."""
        entry = self.offloaded.get(id(parameter))
        if entry is None:
            return parameter
        if entry.key not in entry.in_memory:
            with torch.inference_mode(False):  # accelerate makes a parameter of it
                entry.in_memory[entry.key] = entry.load().to(HOST, copy=True)
        return entry.in_memory[entry.key]

    def aliases(self, parameter: Tensor) -> list[int]:
        """The ids of other offloaded tensors that load the same memory: offloading unties them."""
        own = self.offloaded.get(id(parameter))
        if own is None or (address := own.address) is None:
            return []
        return [key for key, x in self.offloaded.items() if x is not own and x.address == address]

    def park(self, value: Tensor) -> Tensor:
        """A copy on the host, which goes back to the value's device whenever the model uses it."""
        parked = value.to(HOST)
        if value.device != HOST:
            self._homes[id(parked)] = parked, value.device
        return parked

    def unpark(self, value: Tensor) -> None:
        """Forget a value that `park` returned."""
        self._homes.pop(id(value), None)
        self._copies.pop(id(value), None)

    def release(self) -> None:
        self._copies.clear()

    @contextmanager
    def running(self) -> Iterator[None]:
        """The context in which to call the model. Enter it before any mode that watches weights."""
        with ExitStack() as stack:
            if self.device is not None:
                bypass = {module: partial(_unhooked, module) for module in hooked(self.model)}
                stack.enter_context(intercepted(bypass))
                stack.enter_context(_tensors_restored(self.model))
            if self._homes:
                stack.enter_context(self)
            yield

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, function_name(func)
        if name == "device" and args and id(args[0]) in self._homes:
            return self._homes[id(args[0])][1]
        if name in _METADATA:
            return func(*args, **kwargs)
        return func(*map(self._placed, args), **{key: self._placed(x) for key, x in kwargs.items()})

    def _placed(self, argument: Any) -> Any:
        if type(argument) in (list, tuple):
            return type(argument)(map(self._placed, argument))
        if id(argument) not in self._homes:
            return argument
        copy = self._copies.get(id(argument))
        if copy is None:
            copy = self.stored(argument).to(self._homes[id(argument)][1])
            if copy.nbytes + sum(x.nbytes for x in self._copies.values()) <= self.capacity:
                self._copies[id(argument)] = copy
        return copy


def as_device(device: Any) -> torch.device | None:
    """A user's `device=`, with its index filled in."""
    if device is None:
        return None
    try:
        found = torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} cannot be used here: {error}") from error
    if found.type == "meta":
        raise ValueError("device='meta' holds no values: pass one that computes, such as 'cuda'")
    return found


def _unhooked(module: Any, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
    return module._old_forward(*args, **kwargs)


def _namespaces(model: nn.Module) -> Iterator[dict[str, Any]]:
    for module in model.modules():
        yield from (own_parameters(module), own_buffers(module), vars(module))


def _tensors_of(model: nn.Module) -> Iterator[Tensor]:
    """Parameters, buffers, and tensors that are plain attributes."""
    return (x for names in _namespaces(model) for x in names.values() if isinstance(x, Tensor))


@contextmanager
def _tensors_restored(model: nn.Module) -> Iterator[None]:
    """On exit, drop the tensors that a forward pass cached on modules: they are on `device`."""
    before = [(names, dict(names)) for names in _namespaces(model)]
    try:
        yield
    finally:
        for names, old in before:
            if any(isinstance(x, Tensor) and x is not old.get(key) for key, x in names.items()):
                names.clear()  # everything: a cache's length is often stored beside it
                names.update(old)
