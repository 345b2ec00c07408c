"""Pairs of nearly parallel columns, which may help by their difference and show no gradient."""

import math

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter
from torchsparse_opt.linalg.schur import Schur, dependence_tol
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.structure import linear_point

from .constants import (
    MIN_GAIN_RATIO,
    N_FINALISTS,
    N_HASHES,
    NEAR_DUPLICATE_SIN2,
    SKETCH_SIZE,
    TRIAL_TOL,
)
from .local import LocalModel


def with_near_duplicates(local: LocalModel) -> Point | None:
    """A better fit with a near-duplicate pair in place of its cheapest active units, or None."""
    for pair in _promising_pairs(local):
        if local.improved_by(trial := _exchanged(local, pair)):
            return trial
    return None


def _promising_pairs(local: LocalModel) -> Tensor:
    """The pairs (count, 2) whose difference would gain most, here and where the run began.

    A difference that the support spans gains nothing here, but may stand for many active columns.
    """
    problem, generator = local.problem, local.problem.generator(0)
    sketch = _sketch(local.curved, generator)[:, : problem.n_coef].T
    pairs = near_parallel(sketch, generator)
    pairs = pairs[~local.support[pairs].all(1)]
    if not len(pairs):
        return pairs
    first, second = sketch[pairs].unbind(1)
    slope = (first * second).sum(1) / second.square().sum(1)
    unspanned = (first - slope[:, None] * second).square().sum(1) / first.square().sum(1)
    diagonal, point = local.curvature[0], local.point
    curvature = diagonal[pairs[:, 0]] * (unspanned + dependence_tol(local.objective.eps) ** 2)
    gradients = torch.stack([point.gradient, problem.start.gradient])[:, pairs]
    gains = (gradients[..., 0] - slope * gradients[..., 1]).square() / curvature
    cheapest = (point.x.square() * diagonal).masked_fill(problem.free | (point.x == 0), math.inf)
    least = (MIN_GAIN_RATIO * cheapest.min()).nan_to_num(posinf=0).clamp(min=local.resolution)
    gains *= unspanned > (16 * torch.finfo(local.objective.dtype).eps) ** 2  # duplicates
    best, places = gains.nan_to_num_(0).topk(min(N_FINALISTS, len(pairs)))
    return _confirmed(local.curved, pairs[places.T[least < best.T][:N_FINALISTS]])


def _confirmed(point: Point, pairs: Tensor) -> Tensor:
    """The pairs that the exact Hessian confirms as near-duplicates, since the sketch can err."""
    if not len(pairs):
        return pairs
    indices, places = pairs.unique(return_inverse=True)
    H = point.hessian(indices, indices)
    return pairs[
        H[places.unbind(1)].square() > (1 - NEAR_DUPLICATE_SIN2) * H.diagonal()[places].prod(1)
    ]


def _sketch(point: Point, generator: torch.Generator) -> Tensor:
    """A few random projections of each coordinate's column, which keep their angles."""

    def noise(*shape: int) -> Tensor:
        return point.x.new_empty(SKETCH_SIZE, *shape).normal_(generator=generator)

    if linear := linear_point(point):
        objective, weights = linear.objective, linear.eta_hessian.diagonal.abs()
        sketch = objective.adjoint(noise(*linear.eta.shape).mul_(weights.sqrt()))
        ridge = objective.ridge
        return sketch if ridge is None else sketch.addcmul_(noise(len(ridge)), ridge.sqrt())
    # The Hessian's columns stand in for the data's, once a dominant direction has been evened out.
    sketch = point.hvp(noise(len(point.x)))
    factor = torch.linalg.cholesky_ex(damped(sketch @ sketch.T, jitter(sketch.dtype) ** 0.5))[0]
    return torch.linalg.solve_triangular(factor, sketch, upper=False)


def near_parallel(vectors: Tensor, generator: torch.Generator) -> Tensor:
    """Most of the pairs (count, 2) of rows whose squared sine is below `NEAR_DUPLICATE_SIN2`.

    They are neighbours once sorted by a random-hyperplane hash (Charikar, 2002).
    """
    units = (vectors * vectors.square().sum(1, keepdim=True).rsqrt_()).nan_to_num_(0, 0, 0)
    units = units.float().contiguous()
    bits = min(23, len(units).bit_length() + 4)  # their sum is exact in float32
    powers, found = 2.0 ** torch.arange(bits, device=units.device, dtype=units.dtype), []
    for planes in units.new_empty(N_HASHES, units.shape[1], bits).normal_(generator=generator):
        sides = (units @ planes).sign_()
        order = (sides @ powers * sides[:, -1]).int().argsort(stable=True)  # alike for ±
        ordered = units.index_select(0, order)
        near = torch.linalg.vecdot(ordered[1:], ordered[:-1]).square_() > 1 - NEAR_DUPLICATE_SIN2
        found.append(order.unfold(0, min(2, len(order)), 1)[: len(near)][near].view(-1, 2))
    pairs = torch.cat(found).sort().values
    codes = (pairs[:, 0] * len(units) + pairs[:, 1]).unique()
    return torch.stack([codes // len(units), codes % len(units)], 1)


def _exchanged(local: LocalModel, pair: Tensor) -> Point:
    """The fit with this pair, and with the active coordinates that are then worth most."""
    problem, entering = local.problem, torch.zeros_like(local.support).index_fill_(0, pair, True)
    larger = LocalModel(
        problem, problem.refit(local.support | entering, local.point.x, tol=TRIAL_TOL)
    )
    larger.curvature, x = local.curvature, larger.point.x
    indices, H = larger.on(local.support | entering)
    factor = torch.linalg.cholesky_ex(damped(H, dependence_tol(local.objective.eps)))[0]
    costs = torch.zeros_like(x)
    costs[indices] = (x[indices].square() / Schur(factor).inverse_diagonal).nan_to_num_(0, 0)
    costs = costs.masked_fill(problem.free, 0)
    support = problem.select(costs.where(~entering, 2 * costs.sum() + local.loss_scale))
    return problem.refit(support, local.point.x, tol=TRIAL_TOL)
