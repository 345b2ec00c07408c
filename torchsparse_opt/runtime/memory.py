"""How much a device can hold, so that what cannot fit is refused before it is tried."""

import os
from contextlib import suppress
from pathlib import Path

import torch

from .modes import wide_dtype

DEFAULT_MEMORY_BYTES = 2**36  # bytes assumed where the system does not say
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
ALWAYS_FITS_ENTRIES = 2**24  # entries that are assumed to fit on any device
#: Never a sign that a model or a method is unsuitable, so no fallback may swallow these.
OUT_OF_MEMORY = (MemoryError, torch.OutOfMemoryError)


def total_bytes(device: torch.device) -> int:
    """The most memory that this process could use on the device, in bytes."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if device.type == "mps":
        with suppress(RuntimeError):  # else the host's memory, which MPS shares
            return torch.mps.recommended_max_memory()
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            limits.append(int(Path(file).read_text()))
    return min(limits, default=DEFAULT_MEMORY_BYTES)


def free_bytes(device: torch.device) -> int:
    """The bytes that are free now, with those that torch's allocator holds for reuse.

    Where the system does not report it, this is all the installed memory.
    """
    with suppress(AssertionError, IndexError, OSError, RuntimeError, ValueError):
        if device.type == "cuda":
            free, _ = torch.cuda.mem_get_info(device)
            return free + torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        if device.type == "mps":
            return max(0, total_bytes(device) - torch.mps.current_allocated_memory())
        kilobytes = Path("/proc/meminfo").read_text().partition("MemAvailable:")[2].split()[0]
        return min(total_bytes(device), 1024 * int(kilobytes))
    return total_bytes(device)


def check_fits(
    rows: int,
    columns: int,
    device: torch.device,
    what: str,
    advice: str = "lower k, or use a solver that needs no such block (Auto, IHT, HTP)",
) -> None:
    """Raise MemoryError if a matrix of this shape would take more than half of what is free."""
    if rows * columns <= ALWAYS_FITS_ENTRIES:
        return
    needed, memory = rows * columns * wide_dtype(device).itemsize, free_bytes(device)
    if 2 * needed > memory:
        raise MemoryError(
            f"{what} ({rows}×{columns}) would need {needed / 1e9:,.1f} GB and as much again to "
            f"work on, but {device} has {memory / 1e9:,.1f} GB free: {advice}"
        )
