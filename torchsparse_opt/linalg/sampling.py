"""Deterministic samples of indices."""

import math

import torch
from torch import Tensor


def evenly_spread(count: int, size: int, device: torch.device) -> Tensor:
    """`count` distinct indices below `size`, by steps of the golden ratio.

    They cover the range evenly, and do not alias with a period of the data, such as the rows of
    a flattened matrix.
    """
    step = int(size * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, size) > 1:
        step += 1
    return torch.arange(count, device=device) * step % size
