"""Distilling from the dense head the classes and labels that the batches lack.

On rows of other classes a confident head gives a missing class almost no probability, so
distilling those rows alone loses it. Under a softmax it gets synthetic rows: each is a real one,
reflected in the dense head's decision boundary into the missing class. For Gaussian classes with a
common diagonal covariance and equal priors, that maps one class's distribution onto the other's.

An independent label gets none, since they would move the other labels' fits too. It is distilled
on the real rows under a larger prior, which is a known offset to both heads' logits.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

OVERSAMPLING = 2  # synthetic rows for each real one that is lacking, since they are less exact
# cap on synthetic rows: per real row, or in all if more
MAX_SYNTHETIC_PER_ROW, MIN_SYNTHETIC_CAP = 4, 4096
BISECTIONS = 30  # in the search for a missing label's offset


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

    def labels(self, X: Tensor, targets: Tensor) -> "Distilled":
        """Targets for the labels of which these targets, (rows, outputs), have only one value.

        An offset gives the other value the probability of one row at least, which holds its own
        against the ridge. A weight makes it count as much as the rarer of the labels that occur.
        """
        ones, zeros = targets.sum(0), (1 - targets).sum(0)
        counts = ones.minimum(zeros).round()
        outputs = (counts == 0).nonzero()[:, 0]
        signs = (ones < zeros)[outputs] * 2 - 1
        margins = signs * F.linear(X, self.weight[outputs], self.bias[outputs])
        low, high = torch.zeros_like(margins[0]), (-margins.amin(0)).clamp(min=0)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            short = (margins + middle).sigmoid().sum(0) < 1
            low, high = middle.where(short, low), high.where(short, middle)
        margins = margins + low
        weights = (_usual(counts, len(X)) / margins.sigmoid().sum(0).clamp(min=1)).clamp(min=1)
        return Distilled(outputs, signs * low, weights, (signs * margins).sigmoid())

    def _reflected(self, X: Tensor, normals: Tensor, margins: Tensor) -> Tensor:
        """Each row with a negative margin, mirrored in the plane on which that margin is zero."""
        normals = normals * self.scales
        steps = -2 * margins.clamp(max=0) / normals.square().sum(1, keepdim=True)
        return X + steps.nan_to_num(0, 0) * normals * self.scales


class Distilled(NamedTuple):
    """The labels that are fitted to the dense head, with `offsets` added to both heads' logits."""

    outputs: Tensor  #: their indices
    offsets: Tensor
    weights: Tensor  #: of their losses, where any other label has 1
    targets: Tensor  #: (rows, labels)

    def note(self) -> str:
        """A sentence for the report; empty if there are none."""
        note = f"labels with one value in the batches were distilled: {listed(self.outputs)}"
        return note if len(self.outputs) else ""


def listed(indices: Tensor, most: int = 10) -> str:
    """The first of some classes or labels, for a message."""
    more = f" and {len(indices) - most} more" if len(indices) > most else ""
    return ", ".join(map(str, indices[:most].tolist())) + more


def synthetic_classes(counts: Tensor, rows: int, wanted: Tensor, fewest: int) -> Tensor:
    """The class of each synthetic row; empty unless a class has no real one.

    Every class is filled up towards the lower quartile of the counts of those that occur. If that
    is a single row, as with the words of a text, classes are missing because they are rare (Good,
    1953), and get no rows.

    Args:
        counts: The real rows of each class, which need not be whole.
        rows: The number of real rows.
        wanted: The classes to consider.
        fewest: The rows that a missing class gets in any case.
    """
    counts = counts.float().round()
    missing = wanted & (counts == 0)
    usual = _usual(counts, rows)
    deficits = OVERSAMPLING * (usual - 1 - counts).clamp(min=0) * (wanted & missing.any())
    deficits *= (max(MAX_SYNTHETIC_PER_ROW * rows, MIN_SYNTHETIC_CAP) / deficits.sum()).clamp(max=1)
    return torch.repeat_interleave(deficits.long().maximum(fewest * missing))


def _usual(counts: Tensor, rows: int) -> Tensor:
    """The lower quartile of the counts that are not zero; `rows` if all are."""
    return counts.where(counts > 0, torch.nan).nanquantile(0.25).nan_to_num(rows)


def _sample(X: Tensor, count: int) -> Tensor:
    """Rows from all over X, which may be sorted by class; the same ones on any device."""
    generator = torch.Generator().manual_seed(0)
    return X[torch.randint(len(X), (count,), generator=generator, device="cpu").to(X.device)]
