"""Deterministic cross-validation folds, invariant to the order of the rows and to any units."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsparse_opt.objectives.base import Point
from torchsparse_opt.objectives.glm.base import GLM
from torchsparse_opt.objectives.glm.linear import LinearPoint, Response

FOLDS = 5
TARGET_HELD_OUT_ROWS = 1000  # held-out rows beyond which further folds add little


@dataclass(frozen=True, eq=False)
class Holdout:
    """One fold: the model on its training rows, and the held-out loss of its fits."""

    whole: GLM
    train: GLM
    test: Tensor  # (n,): the part of each row's share of the whole weight that is held out

    @property
    def share(self) -> float:
        return float(self.whole.total(self.test.sum()))

    def loss(self, point: Point) -> float:
        """The held-out rows' contribution to the mean loss on all rows, without the ridge."""
        response, fitted = self.whole.response, self.train.response
        eta = response.complete(self.train.forward(point.x[None])[0])
        family = fitted.family
        if family.by_rows:
            test = self.whole.by_entry(self.test)
            return float(self.whole.total(family.value(eta, response.y, test)))
        # Rows that are coupled have no losses of their own (Verweij and van Houwelingen, 1993).
        assert isinstance(point, LinearPoint)
        return _value(response, eta) - (1 - self.share) * _value(fitted, point.eta)


def holdouts(objective: GLM) -> list[Holdout]:
    """Stratified folds, to which the sorted observations are assigned round-robin.

    A repeated row is assigned as often as it counts, so it may fall on both sides of a fold.
    """
    order, counts = _order(objective), objective.counts
    given = (
        counts.to(objective.response.weights) if objective.weights is None else objective.weights
    )
    shares = given / objective.total(given.sum())
    ends = torch.empty_like(counts).index_copy_(0, order, counts[order].cumsum(0))
    n, folds = objective.observations, []
    for fold in range(min(FOLDS, math.ceil(FOLDS * TARGET_HELD_OUT_ROWS / n)) if n >= FOLDS else 0):
        dealt = (ends + fold) // FOLDS - (ends - counts + fold) // FOLDS
        test = shares * dealt / counts.clamp(min=1)
        test = test.masked_fill(_is_needed(objective, shares - test), 0)
        if objective.total(test.sum()):
            folds.append(Holdout(objective, objective.reweighted(shares - test), test))
    return folds


def _order(objective: GLM) -> Tensor:
    """The rows sorted by their response, and then by their predictor after one gradient step."""
    y, empty = objective.response.y, objective.at(objective.zeros())
    step = empty.gradient / (objective.spread + (objective.spread == 0))
    step[objective.shape.numel() :] = 0
    order = objective.forward(step[None])[0].square().sum(0).argsort(stable=True)
    labels = y.new_ones(len(y)).cumsum(0) @ y
    return order[labels[order].argsort(stable=True)]


def _is_needed(objective: GLM, train: Tensor) -> Tensor:
    """The rows without which an output would be constant, such as the only one of a class."""
    y, train = objective.response.y, objective.by_entry(train).expand_as(objective.response.y)
    mean = (objective.total((y * train).sum(1)) / objective.total(train.sum(1)))[:, None]
    differs = ~((y - mean).abs() <= objective.eps**0.5 * mean.abs())  # all, if none is left
    constant = objective.total((differs * train).sum(1)) == 0
    return (differs & constant[:, None] & (objective.response.weights > 0)).any(0)


def _value(response: Response, eta: Tensor) -> float:
    return float(response.family.value(eta, response.y, response.weights))
