"""Keeping the rare classes and labels that a shared budget would crowd out.

The least mean loss spends few weights on a rare class, and may never predict it. The rows of such
a class are then weighted more, and the search goes on from that fit, so that the class gains both
weights and bias. With few weights for each class, that only crowds out others. So a reweighted fit
must gain in macro F1 what it costs in accuracy. It may fall short by the sampling error,
1/sqrt(rows), times the share of the lost classes that it brings back.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives import GLM
from torchsparse_opt.solvers import Result

WEIGHT_RATIO = 3  # by which each round multiplies the weights of the lost outputs' rows
MAX_REWEIGHTINGS = 4


class Decisions(NamedTuple):
    """Masks (rows, outputs) of the classes or labels that a head predicts, and of the true ones."""

    predicted: Tensor
    true: Tensor
    kind: str  #: "classes" or "labels"

    def found(self) -> Tensor:
        """The outputs whose hits exceed chance by two standard errors, and by a row."""
        predicted, true, _ = self
        hits, chance = (predicted & true).sum(0), predicted.sum(0) * true.sum(0) / len(true)
        return hits - chance > 2 * chance.sqrt().clamp(min=0.5)

    def lost(self, wanted: Tensor) -> Tensor:
        """Those of the `wanted` outputs that are never predicted."""
        return wanted & ~self.predicted.any(0)

    def merit(self, wanted: Tensor) -> float:
        """The share of the rows that are wholly right, plus the mean F1 of the `wanted` outputs."""
        predicted, true, _ = self
        f1 = 2 * (predicted & true).sum(0) / (predicted.sum(0) + true.sum(0)).clamp(min=1)
        return float((predicted == true).all(1).float().mean() + (f1 * wanted).sum() / wanted.sum())


def keeping_rare(
    objective: GLM,
    result: Result,
    wanted: Tensor,
    decide: Callable[[Result], Decisions],
    solve: Callable[[GLM, Result], Result],
) -> Result:
    """The fit that loses the fewest `wanted` outputs, of `result` and reweighted ones as good.

    Args:
        decide: A fit's decisions on the objective's first rows; any further rows are synthetic.
        solve: Minimises an objective under the budget, starting from a fit.
    """
    decisions = decide(result)
    lost, true = decisions.lost(wanted), decisions.true
    if not lost.any():
        return result
    best, first, error = result, decisions.merit(wanted), len(true) ** -0.5
    fewest = most = int(lost.sum())
    weights = objective.response.weights.new_ones(objective.raw.shape[0])
    for _ in range(MAX_REWEIGHTINGS):
        raised = F.pad((true & lost).any(1), (0, len(weights) - len(true)))
        weights = torch.where(raised, WEIGHT_RATIO * weights, weights)
        result = solve(objective.reweighted(weights), result)
        decisions = decide(result)
        lost, cost = decisions.lost(wanted), first - decisions.merit(wanted)
        if (count := int(lost.sum())) < fewest and cost <= error * (1 - count / most):
            best, fewest = result, count
        if not count or cost > error:
            break
    return best
