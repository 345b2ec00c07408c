"""Overshoot and restarts, common to both searches, and how outputs share the restarts."""

import math

import torch
from torch import Tensor

# fraction of the budget added beyond it, to find columns that help only together
OVERSHOOT_FRACTION = 0.5
RESTART_ROUNDS = 2  # of restarts, at effort=1
RESTARTS_PER_OUTPUT = 1 / 16  # restarts in a round, for each output; twice that on a GPU
PRIORITY_DECAY = 0.6  # factor on an output's priority after each failed restart
# The minimum number of restarts in a round. A GPU affords far more.
MIN_RESTARTS_ON_HOST, MIN_RESTARTS_ON_DEVICE = 32, 1024
# entries of one restart's Hessian, beyond which that minimum shrinks
MAX_SMALL_HESSIAN_ENTRIES = 2**12


def overshoot(most: int) -> int:
    """The columns that are added beyond a budget."""
    return max(2, math.ceil(OVERSHOOT_FRACTION * most))


def restart_count(priority: Tensor, entries: int) -> int:
    """The restarts in a round, for outputs with these priorities and Hessians of this size."""
    least = MIN_RESTARTS_ON_HOST if priority.is_cpu else MIN_RESTARTS_ON_DEVICE
    return max(
        min(least, least * MAX_SMALL_HESSIAN_ENTRIES // entries),
        math.ceil(RESTARTS_PER_OUTPUT * len(priority) * (1 if priority.is_cpu else 2)),
    )


def systematic_sample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Systematic sampling of sorted indices in proportion to `weights`; uniform if all are 0."""
    totals = (weights + torch.finfo(weights.dtype).eps ** 2).cumsum(0)
    points = torch.arange(count, dtype=weights.dtype, device=weights.device)
    points += weights.new_empty(1).uniform_(generator=generator)
    return torch.searchsorted(totals, points * (totals[-1] / count)).clamp_(max=len(weights) - 1)


def segment_argmax(values: Tensor, keys: Tensor) -> Tensor:
    """For each position, the index of the greatest value with the same key. Keys are sorted."""
    order = values.argsort(descending=True)
    return order[keys[order].argsort(stable=True)][torch.searchsorted(keys, keys)]
