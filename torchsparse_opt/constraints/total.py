"""Projection on the vectors that have k non-zeros within bounds, and a given sum.

On a fixed support the nearest point is clip(x − τ), for the τ that gives the sum. Where all the
counted entries share their bounds, the best support holds some of the largest entries and fills up
with the smallest; on the simplex, only the largest (Kyrillidis, Becker, Cevher and Koch, 2013).
Bounds that differ make it a knapsack problem, which is solved by branch and bound.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask

_MAX_BATCH_ENTRIES = 2**20  # in a batch of supports
_MAX_BRANCHES = 200
_GAP_TOL = 1e-12  # relative shortfall in gain at which a support counts as optimal


def with_sum(x: Tensor, lower: Tensor, upper: Tensor, total: float) -> Tensor:
    """clip(x − τ) with the sum `total`, or as near to it as the bounds allow. All are (..., m)."""
    x = x - x.amax(-1, keepdim=True)  # τ takes up any shift, and a large one would swamp `total`
    leaves, meets = x - upper, x - lower  # the τ at which an entry leaves and meets a bound
    kinks = F.pad(torch.cat([leaves, meets], -1).sort().values, (1, 0), value=-math.inf)
    kinks = F.pad(kinks, (0, 1), value=math.inf)
    low = torch.zeros_like(x[..., :1], dtype=torch.long)
    high = low + kinks.shape[-1] - 1
    for _ in range(kinks.shape[-1].bit_length()):
        middle = (low + high) // 2
        enough = (x - kinks.gather(-1, middle)).clamp(lower, upper).sum(-1, keepdim=True) >= total
        low, high = middle.where(enough, low), high.where(enough, middle.maximum(low + 1))
    start, stop = kinks.gather(-1, low), kinks.gather(-1, high)
    free = (leaves <= start) & (meets >= stop)
    z = torch.where(free, x, torch.where(leaves >= stop, upper, lower))
    for _ in range(2):  # the second shift removes the rounding of the first
        z = torch.where(free, z - (z.sum(-1, keepdim=True) - total) / free.sum(-1, keepdim=True), z)
    return z.clamp(lower, upper).where(~x.isnan(), x)


@dataclass(frozen=True)
class SumProjection:
    """Projection onto a fixed sum with k entries besides `kept`. Tensors are flat float64."""

    lower: Tensor
    upper: Tensor
    kept: Tensor
    k: int
    total: float

    def widest(self) -> Tensor:
        """The mask of the support whose bounds leave the most room for the total."""
        rises = self.upper.where(self.kept, 0).sum() < self.total
        return self._with_kept(self.upper if rises else -self.lower)

    def reaches(self, mask: Tensor) -> bool:
        """Whether the bounds on this support allow the total, up to rounding."""
        least, most = (float(side.where(mask, 0).sum()) for side in (self.lower, self.upper))
        slack = 4 * torch.finfo(self.lower.dtype).eps * abs(self.total)
        return least - slack <= self.total <= most + slack

    def onto(self, x: Tensor, mask: Tensor) -> Tensor:
        """The projection on one support."""
        z = torch.zeros_like(x)
        if mask.any():
            z[mask] = with_sum(x[mask], self.lower[mask], self.upper[mask], self.total)
        return z

    def support(self, x: Tensor) -> Tensor:
        """The mask of the support of the projection."""
        counted = (~self.kept).nonzero()[:, 0]
        if not 0 < self.k < len(counted) or not x.isfinite().all():
            return self._with_kept(x.abs())
        lower, upper = self.lower[counted], self.upper[counted]
        if (lower != lower[0]).any() or (upper != upper[0]).any():
            return self._branch_and_bound(x)
        if lower[0] == 0 or upper[0] == 0:
            return self._with_kept(x if lower[0] == 0 else -x)
        order = counted[x[counted].argsort(descending=True, stable=True)]
        # Row j of `windows` holds the j smallest entries and the k − j largest.
        windows = torch.cat([order[-self.k :], order[: self.k]]).flip(0).unfold(0, self.k, 1)
        return self.kept.index_fill(0, windows[self._gains(x, windows).argmax()], True)

    def _with_kept(self, scores: Tensor) -> Tensor:
        counted = (~self.kept).nonzero()[:, 0]
        ranks = scores[counted].nan_to_num(math.inf, math.inf, -math.inf)
        return self.kept.index_fill(
            0, counted[ranks.argsort(descending=True, stable=True)[: self.k]], True
        )

    def _gains(self, x: Tensor, windows: Tensor) -> Tensor:
        """The fall in squared distance on each support, from that of the zero vector."""
        kept = self.kept.nonzero()[:, 0]
        if self.lower.isinf().all() and self.upper.isinf().all():
            values = x[torch.cat([windows[0], windows[-1]])]
            running = F.pad(torch.stack([values, values.square()]).cumsum(1), (1, 0))
            sums, squares = running[:, self.k :] - running[:, : self.k + 1]
            return squares - (sums + x[kept].sum() - self.total).square() / (self.k + len(kept))
        gains = []
        for some in windows.split(max(1, _MAX_BATCH_ENTRIES // (self.k + len(kept)))):
            at = torch.cat([some, kept.expand(len(some), -1)], 1)
            z = with_sum(x[at], self.lower[at], self.upper[at], self.total)
            gains.append((z * (2 * x[at] - z)).sum(1))
        return torch.cat(gains)

    def _branch_and_bound(self, x: Tensor) -> Tensor:
        best = self.widest()
        best_gain, branches = self._gain(x, best), [(self.kept, torch.zeros_like(best))]
        for _ in range(_MAX_BRANCHES):
            if not branches:
                break
            required, barred = branches.pop()
            dual_bound, masks = self._dual(x, required, barred)
            for mask in masks:
                if (gain := self._gain(x, mask)) > best_gain:
                    best, best_gain = mask, gain
            differing = masks[0] ^ masks[1]
            if differing.any() and dual_bound > best_gain + _GAP_TOL * abs(best_gain):
                entry = top_mask(differing.to(x), 1)
                branches += [(required, barred | entry), (required | entry, barred)]
        return best

    def _gain(self, x: Tensor, mask: Tensor) -> float:
        z = self.onto(x, mask)
        return float(z @ (2 * x - z)) if self.reaches(mask) else -math.inf

    def _dual(self, x: Tensor, required: Tensor, barred: Tensor) -> tuple[float, list[Tensor]]:
        """The best Lagrangian bound on a branch's gain, and the supports on each side of its τ."""
        room = self.k - int((required & ~self.kept).sum())
        bounds = torch.cat([self.lower, self.upper]).nan_to_num(0, 0, 0).abs().sum()
        reach = 2 * (float(x.abs().max() + bounds) + abs(self.total))
        ends, masks, dual_bound = [-reach, reach], [required, required], math.inf
        for step in range(52):
            tau = ends[step] if step < 2 else sum(ends) / 2
            z = (x - tau).clamp(self.lower, self.upper)
            gains = z * (2 * (x - tau) - z)
            mask = required | (top_mask(gains.masked_fill(required | barred, 0), room) & ~barred)
            value, found = (torch.stack([gains, z]) @ mask.to(x)).tolist()
            dual_bound = min(dual_bound, value + 2 * tau * self.total)
            side = step if step < 2 else int(found < self.total)
            ends[side], masks[side] = tau, mask
        return dual_bound, masks
