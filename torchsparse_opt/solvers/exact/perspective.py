"""The perspective relaxation of a convex loss plus ½‖w‖², and its dual.

Each unit's ½‖wᵤ‖² becomes ½‖wᵤ‖²/zᵤ, where the *share* zᵤ is 1 for a unit that is in and 0 for one
that is out, and the shares of the open units lie between and sum to the room that is left.

Any tangent plane a + gᵀw of the loss is a dual point. On a support S, the plane plus ½‖w‖² is at
least a − Σ_S ½‖gᵤ‖², and the worst S holds the largest of these *gains* (Liu, Rosen, Zhong and
Rudin, 2023). So the iterations only choose the plane, and the bound holds wherever they stop.
"""

from abc import abstractmethod

import torch
import torch.nn.functional as F
from torch import Tensor

from .relaxation import Bounds, Relaxation, rounding, tighten, trivial_bounds
from .units import IN, OPEN, Units, is_leaf

MAX_ROUNDS = 6  # of iterations on a node, at most: after that, branching gains more
# stop once the duality gap is below this fraction of the distance to the cutoff
MAX_GAP_SHARE = 0.3


class Perspective(Relaxation):
    """Base of the perspective relaxations. A subclass supplies iterations and tangent planes."""

    @abstractmethod
    def iterate(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Run one round. Returns the iterates, their relaxed losses, and the units' priorities."""

    @abstractmethod
    def tangent(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor]:
        """Each iterate's tangent plane: a (nodes,) rounded down, and gains (nodes, units) up."""

    @abstractmethod
    def refit(self, supports: Tensor, warm: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        """The minimisers on masks of units, as iterates, and their losses.

        Supports outside the mask `needed` may be skipped, and then get an infinite loss.
        """

    def bound(self, choices: Tensor, warm: Tensor, cutoff: float) -> Bounds:
        bounds, leaves = trivial_bounds(choices, warm), is_leaf(choices)
        rows = torch.arange(len(choices), device=choices.device)
        for _ in range(MAX_ROUNDS):
            iterates, relaxed, priority = self.iterate(choices[rows], bounds.warm[rows])
            bounds.warm[rows], bounds.priority[rows] = iterates, priority
            tighten(bounds, rows, *self._dual(choices[rows], iterates))
            lower = bounds.lower[rows]
            solved = (lower >= cutoff) | (relaxed - lower < MAX_GAP_SHARE * (cutoff - lower))
            if not len(rows := rows[~(solved | leaves[rows])]):
                break
        rows = (bounds.lower < cutoff).nonzero()[:, 0]
        if len(rows):
            supports = self.units.completed(choices[rows], bounds.priority[rows])
            fits, bounds.losses[rows] = self.refit(supports, bounds.warm[rows], leaves[rows])
            fits, rows = fits[leaves[rows]], rows[leaves[rows]]
            if len(rows):  # on one support, the plane at the minimiser leaves no gap
                tighten(bounds, rows, *self._dual(choices[rows], fits))
        return bounds

    def _dual(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The dual bounds `lower`, `if_in` and `if_out`. A forced unit swaps with the marginal."""
        (level, gains), limit = self.tangent(choices, warm), self.units.limit
        room = self.units.room(choices)
        top = F.pad(gains.where(choices == OPEN, 0), (0, 1)).topk(limit + 1).values
        taken = top.where(torch.arange(limit + 1, device=top.device) < room, 0)
        total = gains.where(choices == IN, 0).sum(1) + taken.sum(1)
        lower = (level - total * (1 + rounding(limit, top.dtype)))[:, None]
        last, following = top.gather(1, (room - 1).clamp(min=0)), top.gather(1, room)
        return (
            lower[:, 0],
            lower + (last - gains).clamp_(min=0),
            lower + (gains - following).clamp_(min=0),
        )


class Proximal:
    """The proximal map of the relaxed penalty, for a batch of nodes.

    With a step aᵤ for each unit, it shrinks vᵤ by zᵤ/(zᵤ + aᵤ), where an open unit has
    zᵤ = clamp(t·‖vᵤ‖ − aᵤ, 0, 1) and t makes these sum to the remaining budget. Newton's method
    finds t without a sort, warm-started from the previous call. An inexact t invalidates no bound.
    """

    def __init__(self, units: Units, choices: Tensor) -> None:
        self.units, self.inside, self.closed = units, choices == IN, choices != OPEN
        capped = torch.arange(units.limit, device=choices.device)
        self.spare = units.room(choices) - capped  # the room left once so many shares are at 1
        self.t: Tensor | None = None

    def __call__(self, v: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """The shrunken v (nodes, counted), and the shares (nodes, units)."""
        units = self.units
        sizes = v.abs() if units.labels is None else units.reduce(v.square()).sqrt_()
        sizes = sizes.masked_fill_(self.closed, 0)
        shares = self._shares(sizes, steps.expand_as(sizes)) if units.limit else sizes
        shares = shares.masked_fill_(self.inside, 1)
        return v * units.spread(shares / (shares + steps)), shares

    def penalty(self, w: Tensor, shares: Tensor) -> Tensor:
        return (self.units.reduce(w.square()) / shares).nan_to_num_(0).sum(1) / 2

    def _shares(self, sizes: Tensor, steps: Tensor) -> Tensor:
        tiny = torch.finfo(sizes.dtype).tiny ** 0.5
        first = (sizes / (1 + steps)).topk(self.units.limit).indices  # to reach a share of 1

        def sums(values: Tensor) -> Tensor:
            """Sums of the values without the leading 0, 1, ... units of `first`."""
            head = values.gather(1, first)
            return values.sum(1, keepdim=True) - head.cumsum(1) + head

        t = self.t
        for _ in range(6 if t is None else 2):
            active = (sizes > 0 if t is None else sizes * t > steps).to(sizes.dtype)
            roots = (self.spare + sums(steps * active)) / sums(sizes * active).clamp_(min=tiny)
            t = roots.masked_fill_(self.spare <= 0, 0).amax(1, keepdim=True)
        assert t is not None
        self.t = t
        return (sizes * t).sub_(steps).clamp_(0, 1)
