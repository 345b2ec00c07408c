"""The precision and the autograd mode in which the solvers work."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


def wide(device: torch.device) -> torch.dtype:
    """The dtype of iterates and small blocks: normal equations lose half of their digits."""
    return torch.float32 if device.type == "mps" else torch.float64


@contextmanager
def plain_mode(device: torch.device) -> Iterator[None]:
    """Leave the caller's inference mode, gradient recording and autocast."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def seeded(seed: int, stream: int, device: torch.device) -> torch.Generator:
    """A generator that depends on two integers only, so that a checkpoint can rebuild it."""
    return torch.Generator(device).manual_seed((seed * 1_000_003 + stream) % 2**63)
