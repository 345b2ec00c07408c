"""Sparse projection onto a Euclidean ball.

Without bounds it is enough to select and then scale (Bahmani, Boufounos and Raj, 2016, lemma 2).
With them, the nearest point on a fixed support is clip(t·x), for the largest t ≤ 1 that fits in
the ball, and the best support depends on t, since shrinking frees entries from their bounds. For
any t, one selection maximises the Lagrangian, which bounds what all supports can gain. Nearly
always some t shows its own support to be optimal; otherwise we branch on an entry.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask

from .scores import norm

_GAP_TOL = 1e-13  # relative shortfall in gain at which a support counts as optimal
_BISECTIONS_PER_BRANCH = 8  # before a branch is split
# The problem contains a knapsack, so the search is limited in selections and in entries visited.
_MAX_SELECTIONS = 2000
_MAX_TOTAL_ENTRIES = 10**8


def into_ball(x: Tensor, radius: float) -> Tensor:
    """x, scaled down if its norm is above `radius`."""
    length = norm(x)
    outside = length > radius
    scaled = x.double() / torch.where(outside, length, 1) * radius
    return torch.where(outside, scaled.to(x.dtype), x)


def shrinkage(x: Tensor, lower: Tensor, upper: Tensor, radius: float) -> float:
    """The largest t in [0, 1] with ‖clip(t·x)‖ ≤ radius, for float64 vectors."""
    size = x.abs()
    near = torch.zeros_like(x).clamp(lower, upper).abs()
    far = x.clamp(lower, upper).abs()
    if not norm(far) > radius:
        return 1.0
    # |clip(t·x)| is t·size held between near and far: find the two breakpoints that enclose t.
    enters, leaves = ((end / size).nan_to_num(0.0).clamp(max=1) for end in (near, far))
    kinks = torch.cat([x.new_zeros(1), enters, leaves, x.new_ones(1)]).unique()
    low, high = 0, len(kinks) - 1
    while high - low > 1:
        middle = (low + high) // 2
        fits = norm((kinks[middle] * size).clamp(near, far)) <= radius
        low, high = (middle, high) if fits else (low, middle)
    start, stop = kinks[low], kinks[high]
    moving = (enters <= start) & (leaves >= stop)
    held = float(norm((start * size).clamp(near, far) * ~moving))
    room = math.sqrt(max(radius - held, 0)) * math.sqrt(radius + held)
    return float((room / norm(size * moving)).nan_to_num(0.0).clamp(start, stop))


class SupportSearch:
    """Branch and bound for the support of the projection of x, a float64 tensor."""

    def __init__(
        self,
        support: Callable[[Tensor], Tensor],
        x: Tensor,
        bounds: tuple[Tensor, Tensor],
        radius: float,
    ) -> None:
        # Gains are of the order of radius·max|x|; in this unit they are near 1.
        unit = math.sqrt(radius) * math.sqrt(float(x.abs().max())) or 1.0
        self.support = support
        self.x, self.radius = x / unit, radius / unit
        self.lower, self.upper = (bound / unit for bound in bounds)
        self.selections = 0
        self.best = torch.zeros_like(x, dtype=torch.bool)
        self.best_gain, self.best_t = -math.inf, 1.0

    def run(self) -> Tensor:
        """The mask of the best support."""
        nothing = torch.zeros_like(self.best)
        branches = [(nothing, nothing)]
        while branches and self.selections < min(
            _MAX_SELECTIONS, 1 + _MAX_TOTAL_ENTRIES // self.x.numel()
        ):
            required, barred = branches.pop()
            entry = self._branching_entry(required, barred)
            if entry is not None:
                branches += [(required, barred | entry), (required | entry, barred)]
        return self.best

    def _branching_entry(self, required: Tensor, barred: Tensor) -> Tensor | None:
        """Search one branch over t. None if that settles it, else an entry to branch on."""
        low, high, t = 0.0, 1.0, self.best_t
        ends: dict[bool, Tensor] = {}
        for step in range(8 * _BISECTIONS_PER_BRANCH):
            mask, ceiling = self._relaxed(t, required, barred)
            if (required & ~mask).any():
                return None
            own_t = self._try(mask)
            if ceiling <= self.best_gain + _GAP_TOL * abs(self.best_gain) or own_t == t:
                return None
            ends[own_t > t] = mask
            low, high = (t, high) if own_t > t else (low, t)
            if len(ends) == 2 and step >= _BISECTIONS_PER_BRANCH:
                return self._largest((ends[True] ^ ends[False]) & ~required)
            untried = low < own_t < high or (len(ends) == 1 and own_t in (0.0, 1.0))
            t = own_t if untried else (low + high) / 2
        return None

    def _largest(self, among: Tensor) -> Tensor | None:
        """A mask of the entry in `among` with the largest clip(x)·x; None if none is positive."""
        worth = (self.x.clamp(self.lower, self.upper) * self.x * among).reshape(-1)
        return top_mask(worth, 1).view(among.shape) if worth.max() > 0 else None

    def _relaxed(self, t: float, required: Tensor, barred: Tensor) -> tuple[Tensor, float]:
        """The support that maximises the Lagrangian with multiplier 1/t − 1, and the maximum."""
        self.selections += 1
        t = max(t, 1e-300)
        z = (t * self.x).clamp(self.lower, self.upper)
        gain = z * (2 * self.x - z / t)
        scores = gain.clamp(min=0).masked_fill(barred, 0)
        mask = self.support(scores + 2 * scores.sum() * required) & ~barred
        return mask, float(gain[mask].sum()) + (1 / t - 1) * self.radius * self.radius

    def _try(self, mask: Tensor) -> float:
        """Project on one support, remember it if it is the best so far, and return its t."""
        x, lower, upper = self.x[mask], self.lower[mask], self.upper[mask]
        t = shrinkage(x, lower, upper, self.radius)
        z = (t * x).clamp(lower, upper)
        gain = float(z @ (2 * x - z))
        if gain > self.best_gain:
            self.best, self.best_gain, self.best_t = mask, gain, t
        return t
