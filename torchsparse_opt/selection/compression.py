"""The folds of a tall least-squares problem, each as a few rows with the same moments.

Least squares depends on its rows only through the mean and covariance of X and y. A fold's sums are
the whole data's minus those of the rows left out, so all the folds together read X about once.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsparse_opt.designs.dense import Dense
from torchsparse_opt.objectives import GLM, LeastSquares

MIN_COMPRESSED_ENTRIES = 2**18  # of X; with fewer, the rows do not dominate a fold's time
# columns; with more, the Gram matrix costs more than the passes over X that it saves
MAX_COMPRESSED_COLUMNS = 512
MIN_PIVOT_SHARE = 1e-8  # of a column's variance; a smaller Cholesky pivot loses half the digits
MAX_BLOCK_ENTRIES = 2**20  # entries that are standardised at a time


def compressed_folds(
    objective: GLM, weights: Tensor, training: Sequence[Tensor]
) -> list[GLM | None]:
    """For each fold's `training` rows, a small objective with the same loss at every model.

    An entry is None where that would be slower or less accurate than the rows themselves.
    """
    if not _worth_compressing(objective, len(training)):
        return [None] * len(training)
    table, shares = _Table(objective), weights / weights.sum()
    left_out, never = [], torch.ones_like(shares)
    for rows in training:
        absent = 1 - rows.bincount(minlength=len(shares))  # negative for a row that is repeated
        left_out.append(table.products(shares * absent))
        never -= absent
    whole = sum(left_out, table.products(shares * never))  # no row is read if each is left out once
    return [table.equivalent(whole - products) for products in left_out]


def _worth_compressing(objective: GLM, folds: int) -> bool:
    """Whether X is tall, and the folds' rows together are far fewer than its own."""
    if type(objective) is not LeastSquares or objective.raw.as_dense() is None:
        return False
    (n, p), y = objective.raw.shape, objective.response.y
    width = p + len(y)
    tall = folds > 1 and n * p >= MIN_COMPRESSED_ENTRIES and 2 * folds * width <= n
    return (
        tall
        and width <= MAX_COMPRESSED_COLUMNS
        and y.dtype == torch.float64
        and objective.quadratic
    )


class _Table:
    """The columns of X and y, standardised on all the rows, and a last column of ones."""

    def __init__(self, objective: GLM) -> None:
        response, raw = objective.response, objective.raw
        dense = raw.as_dense()
        assert dense is not None
        self.objective, self.X = objective, dense.X
        self.y = (response.y if response.offset is None else response.y - response.offset).T
        moments = [part.moments(response.weights) for part in (raw, Dense(self.y))]
        self.mean, self.deviation = map(torch.cat, zip(*moments, strict=True))
        self.factor = self.deviation.reciprocal().where(self.deviation > 0, 0.0)

    def products(self, weights: Tensor) -> Tensor:
        """The weighted sums of the products of two columns. Rows of weight 0 are not read."""
        p, width = self.X.shape[1], len(self.mean) + 1
        total = weights.new_zeros(width, width)
        for rows in weights.nonzero()[:, 0].split(max(1, MAX_BLOCK_ENTRIES // width)):
            block = weights.new_empty(len(rows), width)
            block[:, :p], block[:, p:-1], block[:, -1] = self.X[rows], self.y[rows], 1
            block[:, :-1].sub_(self.mean).mul_(self.factor)
            total += Dense(block).gram(weights[rows], None, None)
        return total

    def equivalent(self, products: Tensor) -> GLM | None:
        """The objective on rows with these products, unless its columns are nearly dependent."""
        share, sums = products[-1, -1], products[-1, :-1]
        scatter = products[:-1, :-1].addr(sums, sums / share, alpha=-1)
        scatter.diagonal().masked_fill_(self.factor == 0, 1)
        root, failed = torch.linalg.cholesky_ex(scatter, upper=True)
        if failed or not root.diagonal().square().min() > MIN_PIVOT_SHARE:
            return None
        rows = _centered_rows(root * share.rsqrt()).add_(sums / share)
        rows, model, p = rows.mul_(self.deviation).add_(self.mean), self.objective, self.X.shape[1]
        small = LeastSquares(
            rows[:, :p], rows[:, p:], intercept=model.intercept, standardize=model.standardize
        )
        small.link = model.link
        return small.ridged(model.l2, standardized=model.ridge_standardized)


def _centered_rows(root: Tensor) -> Tensor:
    """Rows of mean zero and covariance RᵀR, one more than R has, by a Householder reflection."""
    scale, sums = math.sqrt(len(root) + 1), root.sum(0, keepdim=True)
    return torch.cat([scale * root - sums / (scale + 1), -sums])
