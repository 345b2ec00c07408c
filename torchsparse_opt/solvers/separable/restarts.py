"""Overshoot and restarts, common to both searches, and how outputs share the restarts."""

import math

import torch
from torch import Tensor

OVERSHOOT = 0.5  # fraction of the budget added beyond it, to find columns that help only together
ROUNDS = 2  # of restarts, at effort=1
SHARE = 1 / 16  # restarts in a round, for each output
DECAY = 0.6  # factor on an output's priority after each failed restart
# The minimum number of restarts in a round. A GPU affords far more.
WALKERS_ON_HOST, WALKERS_ON_DEVICE = 32, 1024
SMALL = 2**12  # entries of one restart's Hessian, beyond which that minimum shrinks


def overshoot(most: int) -> int:
    """The columns that are added beyond a budget."""
    return max(2, math.ceil(OVERSHOOT * most))


def walkers(priority: Tensor, entries: int) -> int:
    """The restarts in a round, for outputs with these priorities and Hessians of this size."""
    least = WALKERS_ON_HOST if priority.is_cpu else WALKERS_ON_DEVICE
    return max(min(least, least * SMALL // entries), math.ceil(SHARE * len(priority)))


def systematic_sample(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Systematic sampling of sorted indices in proportion to `weights`; uniform if all are 0."""
    totals = (weights + torch.finfo(weights.dtype).eps ** 2).cumsum(0)
    points = torch.arange(count, dtype=weights.dtype, device=weights.device)
    points += weights.new_empty(1).uniform_(generator=generator)
    return torch.searchsorted(totals, points * (totals[-1] / count)).clamp_(max=len(weights) - 1)


def best_in_runs(values: Tensor, keys: Tensor) -> Tensor:
    """For each position, the index of the greatest value with the same key. Keys are sorted."""
    order = values.argsort(descending=True)
    return order[keys[order].argsort(stable=True)][torch.searchsorted(keys, keys)]
