"""Synthetic rows for the classes that the batches lack, on which the dense head is distilled.

On rows of other classes a confident head gives a missing class almost no probability, so
distilling those rows alone loses it. Each synthetic row is therefore a real one, reflected in the
dense head's decision boundary into the missing class. For Gaussian classes with a common diagonal
covariance and equal priors, that maps the one class's distribution onto the other's.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

OVERSAMPLING = 2  # synthetic rows for each real one that is lacking, since they are less exact
# cap on synthetic rows: per real row, or in all if more
MAX_SYNTHETIC_PER_ROW, MIN_SYNTHETIC_CAP = 4, 4096


class Teacher(NamedTuple):
    """The dense head, as the Linear that gives its logits."""

    weight: Tensor
    bias: Tensor
    scales: Tensor  #: of the features, in which distances are measured

    def logits(self, X: Tensor) -> Tensor:
        return F.linear(X, self.weight, self.bias)

    def softmax_rows(self, X: Tensor, classes: Tensor) -> Tensor:
        """A row for each of `classes`, where it and the likeliest other class swap their logits."""
        X, classes = _sample(X, len(classes)), classes[:, None]
        logits = self.logits(X)
        own = logits.gather(1, classes)
        top, rivals = logits.scatter_(1, classes, -torch.inf).max(1, keepdim=True)
        return self._reflected(X, self.weight[classes[:, 0]] - self.weight[rivals[:, 0]], own - top)

    def sigmoid_rows(self, X: Tensor, outputs: Tensor, positive: Tensor) -> Tensor:
        """A row for each of `outputs`, where its logit has the sign that `positive` (all) gives."""
        X, signs = _sample(X, len(outputs)), positive[outputs, None] * 2 - 1
        margins = signs * self.logits(X).gather(1, outputs[:, None])
        return self._reflected(X, signs * self.weight[outputs], margins)

    def _reflected(self, X: Tensor, normals: Tensor, margins: Tensor) -> Tensor:
        """Each row with a negative margin, mirrored in the plane on which that margin is zero."""
        normals = normals * self.scales
        steps = -2 * margins.clamp(max=0) / normals.square().sum(1, keepdim=True)
        return X + steps.nan_to_num(0, 0) * normals * self.scales


def synthetic_classes(
    counts: Tensor, rows: int, wanted: Tensor | None = None, fewest: int = 0
) -> Tensor:
    """The class of each synthetic row; empty unless a class has no real one.

    Every class is filled up towards the lower quartile of the counts of those that occur. If that
    is a single row, as with the words of a text, classes are missing because they are rare (Good,
    1953), and get no rows.

    Args:
        counts: The real rows of each class, which need not be whole.
        rows: The number of real rows.
        wanted: The classes to consider; by default all.
        fewest: The rows that a missing class gets in any case.
    """
    counts = counts.float().round()
    wanted = torch.ones_like(counts, dtype=torch.bool) if wanted is None else wanted
    missing = wanted & (counts == 0)
    usual = counts.where(counts > 0, torch.nan).nanquantile(0.25).nan_to_num(rows)
    deficits = OVERSAMPLING * (usual - 1 - counts).clamp(min=0) * (wanted & missing.any())
    deficits *= (max(MAX_SYNTHETIC_PER_ROW * rows, MIN_SYNTHETIC_CAP) / deficits.sum()).clamp(max=1)
    return torch.repeat_interleave(deficits.long().maximum(fewest * missing))


def _sample(X: Tensor, count: int) -> Tensor:
    """Rows from all over X, which may be sorted by class; the same ones on any device."""
    generator = torch.Generator().manual_seed(0)
    return X[torch.randint(len(X), (count,), generator=generator, device="cpu").to(X.device)]
