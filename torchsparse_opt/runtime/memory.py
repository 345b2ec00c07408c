"""How much a device can hold, so that what cannot fit is refused before it is tried."""

import os
from contextlib import suppress
from pathlib import Path

import torch

from .modes import wide

UNKNOWN = 2**36  # bytes assumed where the system does not say
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
HARMLESS = 2**24  # entries that fit anywhere


def installed(device: torch.device) -> int:
    """The bytes of memory that this process could have at best."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits, default=UNKNOWN)


def check_fits(rows: int, columns: int, device: torch.device, what: str) -> None:
    """Raise MemoryError if a matrix of this shape would take more than half of the memory."""
    if rows * columns <= HARMLESS:
        return
    needed, memory = rows * columns * wide(device).itemsize, installed(device)
    if 2 * needed > memory:
        raise MemoryError(
            f"{what} ({rows}×{columns}) would need {needed / 1e9:,.1f} GB and as much again to "
            f"work on, but {device} has {memory / 1e9:,.1f} GB: lower k, or use a solver that "
            "needs no such block (Auto, IHT, HTP)"
        )
