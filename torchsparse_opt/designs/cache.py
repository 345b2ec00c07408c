"""A cache of the columns that have been gathered from a design."""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsparse_opt.runtime.modes import wide_dtype

from .dense import allocate


class ColumnCache:
    """Holds up to `capacity` columns, and starts afresh when full. Threads may share it.

    A buffer's filled rows never change, so what `gather` returns stays valid without the lock.
    """

    _buffer: Tensor  # (rows, n), of which the first `_used` are filled
    _used: int
    _slots: Tensor  # each column's row in the buffer, or -1

    def __init__(self, shape: tuple[int, int], capacity: int, device: torch.device) -> None:
        self.shape, self.capacity, self.device = shape, capacity, device
        self._lock = threading.Lock()
        self._restart()

    def __reduce__(self) -> tuple[Any, ...]:
        return ColumnCache, (self.shape, self.capacity, self.device)

    def gather(
        self, indices: Tensor, read: Callable[[Tensor, Tensor], object]
    ) -> tuple[Tensor, Tensor]:
        """The filled rows of the buffer, and each of these columns' row in it.

        `read(indices, out)` writes the columns that are missing.
        """
        with self._lock:
            missing = indices[self._slots[indices] < 0]
            if self._used + len(missing) > self.capacity:
                self._restart()
                missing = indices
            if len(missing):
                start, stop = self._used, self._used + len(missing)
                self._reserve(stop)
                read(missing, self._buffer[start:stop])
                self._used = stop
                self._slots[missing] = torch.arange(start, stop, device=self.device)
            return self._buffer[: self._used], self._slots[indices]

    def _reserve(self, count: int) -> None:
        if count > len(self._buffer):
            rows = min(self.capacity, 2 * count)
            old, self._buffer = self._buffer, self._allocate(rows)
            self._buffer[: self._used] = old[: self._used]

    def _restart(self) -> None:
        self._buffer, self._used = self._allocate(0), 0
        self._slots = torch.full((self.shape[1],), -1, device=self.device)

    def _allocate(self, rows: int) -> Tensor:
        return allocate(rows, self.shape[0], wide_dtype(self.device), self.device)
