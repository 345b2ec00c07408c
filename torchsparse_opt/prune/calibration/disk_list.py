"""A list of tensors that spills from the device to the host, and then to a temporary file."""

import tempfile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.runtime.memory import free_bytes
from torchsparse_opt.runtime.torch_internals import TreeSpec, tree_flatten

from .nested import is_plain

MAX_HOST_BYTES = 2**27  # bytes that a list keeps on the host, before it turns to a file


class _Stored(NamedTuple):
    offset: int
    shape: torch.Size
    dtype: torch.dtype
    device: torch.device


class _Held(NamedTuple):
    tensor: Tensor  #: on its device, or on the host
    device: torch.device


class DeviceMemoryLimit:
    """The accelerator memory that `DiskList`s may use.

    That is half of what was free at first, beyond the `reserved` bytes. The other half is left to
    the model's forward pass.
    """

    def __init__(self, reserved: int) -> None:
        self._reserved = reserved
        self._at_first: dict[torch.device, int] = {}

    def fits(self, tensor: Tensor) -> bool:
        if tensor.is_cpu:
            return False
        free = free_bytes(tensor.device)
        at_first = self._at_first.setdefault(tensor.device, free)
        return free - tensor.nbytes >= (at_first + self._reserved) / 2


class DiskList:
    """A list of nested tuples, lists and dicts of tensors. Each read returns fresh tensors."""

    def __init__(self, on_device: DeviceMemoryLimit) -> None:
        self._on_device = on_device
        self._file = tempfile.SpooledTemporaryFile(1)  # noqa: SIM115
        self._room = MAX_HOST_BYTES
        self._items: list[tuple[list[Any], TreeSpec]] = []

    def append(self, item: Any) -> None:
        leaves, spec = tree_flatten(item)
        if self._items and spec == self._items[-1][1]:
            spec = self._items[-1][1]
        self._items.append(([self._write(leaf) for leaf in leaves], spec))

    def __getitem__(self, index: int) -> Any:
        leaves, spec = self._items[index]
        return spec.unflatten([self._read(leaf) for leaf in leaves])

    def __len__(self) -> int:
        return len(self._items)

    def close(self) -> None:
        self._file.close()
        self._items = []

    def _write(self, leaf: Any) -> Any:
        if not is_plain(leaf) or not leaf.numel():
            return leaf
        if self._on_device.fits(leaf):
            return _Held(leaf.detach().clone(), leaf.device)
        if leaf.nbytes <= self._room:
            self._room -= leaf.nbytes
            return _Held(leaf.detach().to("cpu", copy=True), leaf.device)
        offset = self._file.seek(0, 2)
        self._file.write(_bytes(leaf.detach().cpu().resolve_conj().resolve_neg().contiguous()))
        return _Stored(offset, leaf.shape, leaf.dtype, leaf.device)

    def _read(self, leaf: Any) -> Any:
        if isinstance(leaf, _Held):
            return leaf.tensor.to(leaf.device, copy=True)
        if not isinstance(leaf, _Stored):
            return leaf
        tensor = torch.empty(leaf.shape, dtype=leaf.dtype, device="cpu")
        self._file.seek(leaf.offset)
        self._file.readinto(_bytes(tensor))
        return tensor.to(leaf.device)


def _bytes(tensor: Tensor) -> memoryview:
    return tensor.as_strided([tensor.numel()], [1]).view(torch.uint8).numpy().data
