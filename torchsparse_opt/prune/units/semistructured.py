"""Recognising an N:M pattern in a weight, so that a cut can keep it."""

import torch
from torch import Tensor

NM_BLOCK_SIZES = (4, 8, 16, 32)  # the values of M that are looked for
ALIGNMENT = 16  # both dimensions must be multiples of this, for half-precision 2:4 GPU kernels
_MIN_BROKEN_RUNS = 8  # runs that would break the pattern, if it were there by chance


def nm_block_size(weight: Tensor) -> int | None:
    """The M of the pattern that a weight (outputs, inputs, ...) was pruned to, if any.

    Dead inputs, or very many zeros, also leave few non-zeros in every run. But those stay few when
    the entries of a run are taken from different rows, and those of a pattern do not.
    """
    used = (weight != 0).movedim(1, -1).flatten(0, -2)
    if used.all():
        return None
    used, densities = used[used.any(1)], {}
    for m in (m for m in NM_BLOCK_SIZES if used.shape[1] > m and len(used) > 1):
        runs = used[:, : used.shape[1] // m * m].unflatten(1, (-1, m))
        most = runs.sum(2, dtype=torch.uint8).max()
        mixed = torch.stack([runs[..., place].roll(place, 0) for place in range(m)], 2)
        broken = int((mixed.sum(2, dtype=torch.uint8) > most).count_nonzero())
        if broken >= max(1, min(_MIN_BROKEN_RUNS, runs[..., 0].numel() // _MIN_BROKEN_RUNS)):
            densities[m] = int(most) / m
    return min(densities, key=densities.__getitem__, default=None)  # 2:8 is also 2:4
