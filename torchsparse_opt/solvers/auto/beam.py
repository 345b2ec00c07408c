"""A beam of supports that grows and shrinks around k, judged by exact refits.

For small k a quadratic model ranks candidates badly, and the best support may share nothing with
a good one. Here the model only draws up shortlists, which are refitted as one batch.
"""

from __future__ import annotations

import random

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives.glm.batch import Batch, Fits
from torchsparse_opt.objectives.glm.linear import LinearLoss

from . import effort
from .refit import TrueFit

COLUMNS = 2**22  # entries of X that the beam may hold
WIDEST = 32
CHILDREN = 6  # exact refits for each place in the beam, if the loss is not quadratic
CYCLES = 3  # the width leaves work for about this many climbs from nothing to k


# The supports, coefficients and losses of the beam at size k, and the keys of all it has held.
Memory = tuple[Tensor, Tensor, Tensor, Tensor]


def beam_width(fit: TrueFit, allowance: float) -> int:
    """How many supports this much work lets the beam hold; 0 if it does not apply."""
    budget, objective = fit.budget, fit.objective
    plain = budget.limit is not None and budget.unit is None and fit.problem.region is None
    if not (plain and isinstance(objective, LinearLoss) and objective.scalar):
        return 0
    if objective.quadratic and (objective.rows or 0) > 4 * objective.size:
        return 0  # a tall problem is cheaper to search on its Gram matrix
    if _column_count(fit) < min(objective.size, 8 * fit.size) or fit.schur is None:
        return 0
    overhead, each = _level_work(fit, fit.size // 2 + 1)
    narrowest = 8 if objective.quadratic else 3  # where the model is exact, kicks are a match
    if budget.k * (overhead + narrowest * each) > allowance:
        return 0
    return max(narrowest, min(WIDEST, int((allowance / (CYCLES * budget.k) - overhead) / each)))


def cycle(
    fit: TrueFit, memory: Memory | None, width: int, dice: random.Random
) -> tuple[TrueFit, Memory]:
    """Climb from nothing to k or, from the beam in `memory`, go up or down a little and back."""
    beam, k = Beam(fit, memory, width), fit.budget.k
    if memory is not None:
        depth = dice.randint(1, max(2, k // 2))
        beam.walk(k + depth if dice.random() < 0.5 else max(1, k - depth))
    beam.walk(k)
    fits, visited = beam.fits, torch.tensor(sorted(beam.visited), device=fit.mask.device)
    supports = beam.indices[fits.supports]
    memory = (supports, fits.x, fits.losses, visited)
    if beam.size > k or float(fits.losses[0]) > fit.loss + 0.01 * abs(fit.loss):
        return fit, memory
    x = torch.zeros_like(fit.point.x).index_copy_(0, supports[0], fits.x[0])
    return fit.refitted(x != 0, x), memory


class Beam:
    """The best `width` supports of one size that have not been held before."""

    def __init__(self, fit: TrueFit, memory: Memory | None, width: int) -> None:
        assert isinstance(fit.objective, LinearLoss)
        self.fit, self.width = fit, width
        self.children = 1 if fit.objective.quadratic else CHILDREN
        self.indices = _columns(fit, memory)
        self.batch = Batch(fit.objective, self.indices)
        self.keys = ((self.indices + 1) * 2654435761 % 2**31).square() % (2**52 - 47)
        fixed = fit.budget.fixed[self.indices].nonzero().T
        self.n_fixed = fixed.shape[1]  # they come first in every support
        fit.meter.work += 4 * effort.products(len(self.indices) * (fit.objective.rows or 0))
        if memory is None:
            self.visited: set[int] = set()
            self.fits = self.batch.refit(fixed, fit.problem.start.x[self.indices[fixed]], 1)
        else:
            supports, x, losses, visited = memory
            self.visited = set(visited.tolist())
            self.fits = Fits(torch.searchsorted(self.indices, supports), x, losses)

    @property
    def size(self) -> int:
        return self.fits.supports.shape[1] - self.n_fixed

    def walk(self, size: int) -> None:
        size = min(size, len(self.indices) - self.n_fixed)
        while self.size != size:
            overhead, each = _level_work(self.fit, self.size + self.n_fixed)
            self.fit.meter.work += overhead + each * len(self.fits.x)
            self._admit(*(self._additions() if size > self.size else self._removals()))

    def _additions(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each support with each of its shortlisted outsiders, and their order of promise."""
        supports, x, losses = self.fits
        gradient, curvature = self.batch.slopes(self.fits)
        count = 2 * self.children * max(1, self.width // len(x)) + 2
        count = min(count, len(self.indices) - supports.shape[1])
        steepness = gradient.square_().scatter_(1, supports, -1.0)
        gains, entering = _best((steepness / curvature).scatter_(1, supports, -1.0), count)
        if self.children == 1:
            promise = losses[:, None] - gains / 2
        else:  # by rank within each parent, with every third place going to a steep column
            entering = torch.cat([entering, _best(steepness, max(1, count // 3))[1]], 1)
            ranks = torch.arange(count, device=x.device)
            promise = torch.cat([ranks, 3 * ranks])[: entering.shape[1]].expand_as(entering)
        parents = torch.arange(len(x), device=x.device).repeat_interleave(entering.shape[1])
        larger = torch.cat([supports[parents], entering.reshape(-1, 1)], 1)
        return larger, F.pad(x[parents], (0, 1)), promise.flatten()

    def _removals(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each support without each of its members, and the loss that the model predicts."""
        supports, x, losses = self.fits
        inverse, first, k = self.batch.inverse_hessians(self.fits), self.n_fixed, x.shape[1]
        push = x / inverse.diagonal(dim1=1, dim2=2)
        others = ~torch.eye(k, dtype=torch.bool, device=x.device)[first:]
        starts = (x[:, None] - inverse * push[..., None])[:, first:][:, others]
        smaller = supports[:, None].expand(-1, k - first, -1)[:, others]
        shape = (len(x) * (k - first), k - 1)
        # A weaker model wants smaller coefficients, and Newton's method is safer from inside.
        starts = starts.view(shape).nan_to_num() * (1.0 if self.children == 1 else 0.8)
        return smaller.view(shape), starts, (losses[:, None] + (x * push)[:, first:] / 2).flatten()

    def _admit(self, supports: Tensor, x: Tensor, promise: Tensor) -> None:
        """Refit the most promising new supports, and keep the best."""
        order = promise.float().argsort(stable=True)
        keys = self.keys[supports].sum(1)[order].tolist()
        new: dict[int, int] = {}
        for key, candidate in zip(keys, order.tolist(), strict=True):
            if key not in self.visited:
                new.setdefault(key, candidate)
        chosen = list(new.values())[: self.children * self.width] or order[:1]
        self.fits = self.batch.refit(supports[chosen], x[chosen], self.width)
        self.visited.update(self.keys[self.fits.supports].sum(1).tolist())


def _best(scores: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Like `topk`, but twin columns tie whatever the rounding, and the lowest index wins."""
    coarse = scores.float()
    indices = top_mask(coarse, count).nonzero()[:, 1].view(len(scores), count)
    indices = indices.gather(1, coarse.gather(1, indices).argsort(descending=True, stable=True))
    return scores.gather(1, indices), indices


def _column_count(fit: TrueFit) -> int:
    return min(fit.objective.size, COLUMNS // (fit.objective.rows or 1))


def _columns(fit: TrueFit, memory: Memory | None) -> Tensor:
    """The sorted coordinates that the beam chooses from: all, or the steepest at either end."""
    half = _column_count(fit) // 2
    if _column_count(fit) == fit.objective.size:
        return torch.arange(fit.objective.size, device=fit.mask.device)
    chosen = fit.mask | top_mask(fit.problem.start.gradient.abs().float(), half)
    if memory is not None:
        chosen[memory[0].flatten()] = True
    return (chosen | top_mask(fit.point.gradient.abs().float() * ~chosen, half)).nonzero()[:, 0]


def _level_work(fit: TrueFit, k: int) -> tuple[float, float]:
    """The work of one step of the beam: its overhead, and its share for each support."""
    rows, m = fit.objective.rows or 1, _column_count(fit)
    scoring = m * (k + 2) * (rows * effort.MULTIPLIED + 6 * effort.STREAMED)
    newton = rows * (k * k * effort.MULTIPLIED + (6 * k + 40) * effort.STREAMED)
    streaming = m * rows * effort.STREAMED
    if fit.objective.quadratic:
        return 10 * effort.CALL + 2 * streaming, scoring + 2 * newton
    return 28 * effort.CALL + 3 * streaming, scoring + 3 * CHILDREN * newton
