"""Choosing a layer's damping, and its correction for earlier layers, on held-out rows."""

from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.prune.calibration.moments import Moments
from torchsparse_opt.solvers.multioutput.splitting import MIN_ROUNDS_TO_RISE, sparse_regression

from .reconstruction import Reconstruction

DAMPINGS = (0.003, 0.01, 0.04, 0.15, 0.5)
CORRECTIONS = (1.0, 0.7, 0.4)
TRIAL_OUTPUTS = 16  # about this many of the layer's outputs are used to try each pair
# ADMM iterations, unless a full run takes fewer multiplications than `MAX_TRIAL_FLOPS`
TRIAL_ADMM_ROUNDS = 6
MAX_TRIAL_FLOPS = 5e8
MIN_HELD_OUT_ROWS = 64  # held-out rows that a choice needs


class Regularization(NamedTuple):
    """A layer's damping and correction. The defaults suit many rows for each input."""

    damping: float = 0.01
    correction: float = 1.0


def by_row_count(moments: Moments) -> Regularization:
    """The default when no rows are held out: the fewer rows for each input, the more damping."""
    rows = moments.count + (0 if moments.held is None else moments.held.count)
    scarcity = min(1.0, moments.weight.shape[2] / max(1, rows))
    return Regularization(max(Regularization().damping, DAMPINGS[-1] * scarcity**2))


def optimism(errors: list[Reconstruction], weights: Tensor) -> float:
    """The estimated ratio of these weights' error on new rows to that on the fitted rows.

    The covariance of scarce rows is shrunk towards its diagonal, by the damping that they add.
    """
    seen = unseen = 0.0
    for error, weight in zip(errors, weights.chunk(len(errors)), strict=True):
        weight = weight.to(error.weight).reshape(error.weight.shape)
        shrinkage = by_row_count(error.moments).damping - Regularization().damping
        ridge = (weight - error.weight).square() * error.diagonal(0.0)
        seen += error.moments.count * float(error.error_sums(weight, None)[1])
        unseen += error.moments.count * shrinkage * float(ridge.sum())
    return 1 + unseen / seen if seen > 0 else 1.0


def choose(
    moments: Moments, outputs: slice, free_bias: bool, density: float, correction: float | None
) -> Regularization:
    """The settings with the least held-out error when a few outputs are pruned to `density`.

    All candidates are solved at once, as rows of one problem. A given `correction` is kept.
    """
    if moments.held is None or moments.held.count < MIN_HELD_OUT_ROWS:
        default = by_row_count(moments)
        return default if correction is None else default._replace(correction=correction)
    stride = max(1, (outputs.stop - outputs.start) // TRIAL_OUTPUTS) | 1  # odd, to visit every head
    sample = slice(outputs.start, outputs.stop, stride)
    train, held = (Reconstruction(part, sample, free_bias) for part in (moments, moments.held))
    scale, hessian, centre, pull = train.standardized(DAMPINGS[0])
    corrections = CORRECTIONS[: 1 if pull is None else None] if correction is None else [correction]
    pairs = [Regularization(*pair) for pair in product(DAMPINGS, corrections)]
    copies, k = (1, len(pairs), 1), max(1, round(density * centre.shape[2]))
    each = centre.new_tensor(pairs).repeat_interleave(centre.shape[1], 0)
    dampings, strengths = each[:, :1], each[:, 1:]
    ridge = (train.diagonal(1.0) - train.diagonal(0.0)) / scale.square()
    affordable = int(MAX_TRIAL_FLOPS / (len(pairs) * centre.numel() * centre.shape[2]))
    found = sparse_regression(
        hessian,
        centre.repeat(copies),
        None if pull is None else pull.repeat(copies) * strengths,
        lambda scores: top_mask(scores, k),
        MIN_ROUNDS_TO_RISE if affordable >= MIN_ROUNDS_TO_RISE else TRIAL_ADMM_ROUNDS,
        ridge=ridge * (dampings - DAMPINGS[0]),
    )

    def error(weight: Tensor) -> Tensor:
        return held.output_errors(weight, train.shift(weight) if free_bias else 0.0).sum()

    errors = torch.stack([error(weight) for weight in found.div_(scale).chunk(len(pairs), 1)])
    return pairs[int(errors.argmin())]
