"""The interface between the branch-and-bound tree and a relaxation."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from .units import Units


class Bounds(NamedTuple):
    """The results of bounding a batch of nodes. Only the first three fields are rigorous."""

    lower: Tensor  # (nodes,): no support of the node has a lower loss
    if_in: Tensor  # (nodes, units): lower bound if an open unit is forced in
    if_out: Tensor  # (nodes, units): lower bound if it is forced out
    priority: Tensor  # (nodes, units): heuristic importance, for branching and rounding
    losses: Tensor  # (nodes,): of the support completed by priority; infinite if it was not fitted
    warm: Tensor  # (nodes, any): the iterate from which the children start


class Relaxation(ABC):
    """Lower bounds on the loss over the supports that agree with a node's choices.

    Attributes:
        work: the approximate cost of one node, in multiplications.
        provisional: it is quick to set up, but another is better for a long search.
    """

    units: Units
    work: int
    provisional = False

    @abstractmethod
    def start(self, x: Tensor) -> Tensor:
        """An iterate (1, any) near x, which is given on `units.indices`."""

    @abstractmethod
    def bound(self, choices: Tensor, warm: Tensor, cutoff: float) -> Bounds:
        """Bound the nodes `choices` (nodes, units). No bound need be raised beyond `cutoff`."""


class ChainedRelaxation(Relaxation):
    """Two relaxations in turn: the more expensive second runs on nodes that the first leaves open.

    The second must need no iterate.
    """

    def __init__(self, first: Relaxation, second: Relaxation) -> None:
        self.first, self.second = first, second
        self.units, self.work = first.units, first.work + second.work

    def start(self, x: Tensor) -> Tensor:
        return self.first.start(x)

    def bound(self, choices: Tensor, warm: Tensor, cutoff: float) -> Bounds:
        bounds = self.first.bound(choices, warm, cutoff)
        rows = (bounds.lower < cutoff).nonzero()[:, 0]
        if len(rows):
            other = self.second.bound(choices[rows], warm[rows], cutoff)
            tighten(bounds, rows, *other[:3])
            bounds.priority[rows], bounds.losses[rows] = other.priority, other.losses
        return bounds


def tighten(bounds: Bounds, rows: Tensor, lower: Tensor, if_in: Tensor, if_out: Tensor) -> None:
    """Raise the bounds of these rows in place. A NaN proves nothing, and is ignored."""
    for old, new in zip(bounds, (lower, if_in, if_out), strict=False):
        old[rows] = old[rows].fmax(new)


def trivial_bounds(choices: Tensor, warm: Tensor) -> Bounds:
    """Trivial bounds of −∞, to be tightened."""
    table, column = warm.new_full(choices.shape, -math.inf), warm.new_full((len(warm),), -math.inf)
    return Bounds(column, table, table.clone(), torch.zeros_like(table), -column, warm.clone())


def rounding(terms: int, dtype: torch.dtype) -> float:
    """The relative rounding error allowed in a sum of `terms` terms, against Σ|term|.

    Rounding errors grow as the square root of their number, except with negligible probability
    (Higham and Mary, 2019).
    """
    return 8 * math.sqrt(terms + 1) * torch.finfo(dtype).eps
