"""The open nodes of the search tree, and how a node is narrowed and split."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .relaxation import Bounds
from .units import IN, OPEN, OUT, Units, is_leaf


class Nodes(NamedTuple):
    """Sets of supports, each given by a choice for every unit."""

    choices: Tensor  # (nodes, units), of int8
    lower: Tensor  # (nodes,)
    warm: Tensor  # (nodes, any)

    def take(self, rows: Tensor) -> Nodes:
        return Nodes(*(part[rows] for part in self))


class Bucket(NamedTuple):
    lower: float
    nodes: Nodes


@dataclass(frozen=True)
class OpenNodes:
    """The open nodes, the newest last, and the least bound of all that has been discarded.

    Every support is in one or the other. Nothing is changed in place, so a step that is
    interrupted loses none, and nodes are held in buckets, so a step copies few.
    """

    buckets: tuple[Bucket, ...] = ()
    discarded: float = math.inf

    def __len__(self) -> int:
        return sum(len(bucket.nodes.lower) for bucket in self.buckets)

    @property
    def lower(self) -> float:
        return min([self.discarded, *(bucket.lower for bucket in self.buckets)])

    def pop(self, count: int, depth_first: bool) -> tuple[Nodes, OpenNodes]:
        """About `count` nodes, the newest or those of the lowest bounds, and the rest."""
        order = list(range(len(self.buckets)))
        if not depth_first:
            order.sort(key=lambda place: -self.buckets[place].lower)
        taken: list[Nodes] = []
        while order and count > 0:
            taken.insert(0, self.buckets[order.pop()].nodes)
            count -= len(taken[0].lower)
        rest = tuple(self.buckets[place] for place in sorted(order))
        return Nodes(*map(torch.cat, zip(*taken, strict=True))), OpenNodes(rest, self.discarded)

    def pushed(self, nodes: Nodes, count: int, depth_first: bool) -> OpenNodes:
        """The queue with these nodes added, to be popped `count` at a time."""
        if not len(nodes.lower):
            return self
        order = torch.arange(len(nodes.lower), device=nodes.lower.device)
        order = order if depth_first else nodes.lower.argsort(descending=True, stable=True)
        parts = [nodes.take(rows) for rows in order.split(count)]
        lowers = torch.stack([part.lower.min() for part in parts]).tolist()
        return OpenNodes((*self.buckets, *map(Bucket, lowers, parts)), self.discarded)

    def pruned(self, cutoff: float, discarded: float = math.inf) -> OpenNodes:
        """The queue without the buckets at or above the cutoff. It also records `discarded`."""
        gone = [bucket.lower for bucket in self.buckets if bucket.lower >= cutoff]
        buckets = tuple(bucket for bucket in self.buckets if bucket.lower < cutoff)
        return OpenNodes(buckets, min(self.discarded, discarded, *gone))


def fix_forced_units(units: Units, choices: Tensor) -> Tensor:
    """Fix open units: out if the budget is full, and in if all fit, which raises no loss."""
    undecided, room = choices == OPEN, units.room(choices)
    choices = choices.masked_fill(undecided & (room <= 0), OUT)
    return choices.masked_fill_(undecided & (undecided.sum(1, keepdim=True) <= room), IN)


def prune_and_fix(
    units: Units, nodes: Nodes, bounds: Bounds, cutoff: float
) -> tuple[Nodes, Tensor, float]:
    """Prune nodes and fix units. Returns the rest, their priorities and the least pruned bound.

    A unit is fixed where its other choice cannot get below the cutoff (Atamtürk and Gómez, 2020).
    """
    undecided = nodes.choices == OPEN
    either = bounds.if_in.minimum(bounds.if_out).masked_fill_(~undecided, -math.inf)
    lower = torch.cat([either, nodes.lower[:, None], bounds.lower[:, None]], 1).amax(1)
    done = (lower >= cutoff) | is_leaf(nodes.choices)
    undecided &= ~done[:, None]
    out, inside = undecided & (bounds.if_in >= cutoff), undecided & (bounds.if_out >= cutoff)
    discarded = bounds.if_in.where(out, bounds.if_out.where(inside, math.inf))
    discarded = torch.cat([discarded.flatten(), lower.where(done, math.inf)])
    choices = nodes.choices.masked_fill(out, OUT).masked_fill_(inside, IN)
    rows = (~done & (units.room(choices)[:, 0] >= 0)).nonzero()[:, 0]
    left = Nodes(fix_forced_units(units, choices), lower, bounds.warm).take(rows)
    return left, bounds.priority[rows], float(discarded.min())


def branched(units: Units, nodes: Nodes, priority: Tensor, depth: int) -> Nodes:
    """The children: for each i up to `depth`, the first i units by priority in and the next out.

    The last child has them all in. With a depth of 1 this is the usual split in two.
    """
    order, fits = (part[:, :depth] for part in units.ranked(nodes.choices, priority))
    parents, turns = F.pad(fits, (1, 0), value=True).nonzero().T
    order, fits, children = order[parents], fits[parents], nodes.take(parents)
    places = torch.arange(order.shape[1], device=order.device)
    choices = children.choices.gather(1, order)
    choices.masked_fill_(fits & (places < turns[:, None]), IN)
    choices.masked_fill_(fits & (places == turns[:, None]), OUT)
    return children._replace(
        choices=fix_forced_units(units, children.choices.scatter(1, order, choices))
    )
