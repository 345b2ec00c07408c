"""A support with its minimiser, and the second-order scores of changing it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from .budget import Budget


class Fit(ABC):
    """The loss minimised on a support. The moves of the search need no more than this.

    Attributes:
        mask: the units in the support.
        resolution: differences of the loss below this are rounding, or within the tolerance.
        finalists: how many of the best outsiders are worth a refit, since `gains` may misjudge.
    """

    budget: Budget
    mask: Tensor
    loss: float
    resolution: float
    finalists: int = 1

    @abstractmethod
    def moved(self, mask: Tensor) -> Self:
        """The fit on another support, which need not be within the budget."""

    @cached_property
    @abstractmethod
    def costs(self) -> Tensor:
        """By how much the loss would rise without each insider, after a refit; 0 for outsiders."""

    @cached_property
    @abstractmethod
    def gains(self) -> Tensor:
        """By how much the loss would fall with each outsider, after a refit; 0 for insiders."""

    @cached_property
    def size(self) -> int:
        """The units in the support, the fixed ones included."""
        return int(self.mask.sum())

    @cached_property
    def movable(self) -> Tensor:
        """The indices of the insiders that may leave."""
        return (self.mask & ~self.budget.fixed).nonzero()[:, 0]

    def beats(self, other: Fit) -> bool:
        return self.loss < other.loss - other.resolution


def weakest(fit: Fit, count: int) -> Tensor:
    """The insiders that cost least to remove, the cheapest first."""
    return fit.movable[torch.argsort(fit.costs[fit.movable], stable=True)[:count]]
