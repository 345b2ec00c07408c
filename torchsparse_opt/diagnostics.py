"""Diagnostics of a problem's conditioning and of a solution's stationarity.

Curvatures, steps and distances are in the coordinates that the solvers see: standardised, unless
the objective was made with `standardize=False`.
"""

import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.designs.base import CHUNK_ENTRIES
from torchsparse_opt.designs.convert import as_design
from torchsparse_opt.designs.standardized import standardized
from torchsparse_opt.linalg.spectrum import eigh, pinv
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.runtime.modes import plain_mode, wide_dtype

from .constraints import Constraint, TopK, as_constraint
from .objectives import Objective, Point
from .solvers import Problem

__all__ = ["Conditioning", "coherence", "restricted_condition", "stationarity"]

_POWER_STEPS = 2  # from each random support towards more strongly related coordinates
_BLOCK_COLUMNS = 1024  # columns that `coherence` compares at a time


class Conditioning(NamedTuple):
    """The extreme curvatures that were found, and their ratio: a lower bound on the true one."""

    number: float
    smallest: float
    largest: float


def restricted_condition(
    objective: Objective,
    constraint: Constraint | int,
    at: Any = None,
    *,
    samples: int = 50,
    step: float | None = None,
    seed: int = 0,
) -> Conditioning:
    """A sampled lower bound on the ratio of greatest to least curvature over allowed supports.

    This is the stable restricted Hessian constant (Bahmani, Raj and Boufounos, 2013, definition
    1), or for a structured constraint its model-restricted form (Bahmani, Boufounos and Raj, 2016,
    definition 2). A large value proves a problem ill-conditioned; a small one proves nothing.
    Intercepts are minimised out. The number is infinite if a curvature is zero or negative.

    Args:
        objective: the loss.
        constraint: the supports to sample. The papers' theorems ask for a multiple of the budget.
        at: where to measure: a `Result` or coefficients, whose non-zeros are then part of every
            support. By default zero, or random points if the constraint has a radius.
        samples: how many random supports to start from. Each costs a few gradients.
        step: for a loss without a Hessian, measure instead how far it rises above its tangent,
            along random moves of this length (the first paper's definition 3).
        seed: for the samples. The global generators are left alone.
    """
    samples = as_count(samples, "samples", least=1)
    step = None if step is None else as_number(step, "step", positive=True)
    problem = _problem(objective, constraint, at, as_count(seed, "seed"))
    if not problem.capacity:
        raise ValueError("the constraint allows no coefficient at all: raise k")
    with plain_mode(problem.device):
        if problem.init is not None and not problem.allows(problem.init != 0):
            raise ValueError("the non-zeros of `at` are not a support that the constraint allows")
        found = torch.cat([c for i in range(samples) for c in _sample(problem, i, step)])
    smallest, largest = map(float, found.aminmax())
    singular = smallest <= 16 * objective.eps * problem.capacity * largest
    return Conditioning(math.inf if singular else largest / smallest, smallest, largest)


def stationarity(
    objective: Objective, constraint: Constraint | int, at: Any, *, step: float | None = None
) -> float:
    """The distance from η-stationarity: zero if a projected gradient step would not move `at`.

    For `TopK` without bounds or a radius this is the tolerance (15) of Zhou, Xiu and Qi (2021).
    For other constraints it is the length of that step, divided by η.

    Args:
        objective: the loss.
        constraint: the budget.
        at: a `Result`, an `nn.Linear`, or the coefficients of a model without an intercept.
        step: η; a longer one is a stricter test. The default is half the inverse of the greatest
            curvature along a coordinate, at which a quadratic's best k-sparse point always passes.
    """
    if at is None:
        raise TypeError("at must be a Result or coefficients, got None")
    problem = _problem(objective, constraint, at)
    assert problem.init is not None
    with plain_mode(problem.device):
        point = _finite(objective.at(problem.init))
        step = _safe_step(point) if step is None else as_number(step, "step", positive=True)
        target = point.x - step * point.gradient
        if isinstance(problem.constraint, TopK) and problem.region is None:
            return _stationarity_residual(problem, point, problem.select(target.square()), step)
        return float((point.x - problem.project(target)).norm()) / step


def coherence(X: Any, *, center: bool = False) -> float:
    """The greatest absolute cosine between two columns of X: 0 if orthogonal, 1 if collinear.

    With `center`, as suits a model with an intercept, it is the greatest absolute correlation.
    Zero-norm columns are ignored. It takes n·p²/2 multiplications, a block at a time.
    """
    raw = as_design(X)
    n, p = raw.shape
    if n == 0:
        raise ValueError(f"X has no rows: its shape is {(n, p)}")
    with plain_mode(raw.device):
        share = 1 / raw.total(torch.full((), n, dtype=wide_dtype(raw.device), device=raw.device))
        mean, deviation = raw.moments(share)
        length = deviation if center else deviation.hypot(mean)
        design = standardized(raw, mean * center, torch.where(length > 0, 1 / length, 0), False)
        blocks = (
            (length > 0)
            .nonzero()[:, 0]
            .split(max(1, min(_BLOCK_COLUMNS, int(CHUNK_ENTRIES * share))))
        )
        greatest = share.new_zeros(())
        for i, rows in enumerate(blocks):
            for cols in blocks[i:] if len(rows) else ():
                cosines = design.total(design.gram(share, rows, cols)).abs()
                greatest = greatest.maximum((cosines.triu(1) if cols is rows else cosines).max())
    return min(float(greatest), 1.0)


def _problem(objective: Objective, constraint: Constraint | int, at: Any, seed: int = 0) -> Problem:
    if not isinstance(objective, Objective):
        raise TypeError(
            "the first argument must be an objective, such as LeastSquares(X, y), "
            f"got {type(objective).__name__}"
        )
    with plain_mode(objective.device):
        try:
            return Problem(objective, as_constraint(constraint), init=at, seed=seed)
        except (TypeError, ValueError) as error:
            raise type(error)(re.sub(r"\binit\b", "at", str(error))) from None


def _finite(point: Point) -> Point:
    if not (math.isfinite(point.value) and point.gradient.isfinite().all()):
        raise ValueError("the loss or its gradient is not finite there: pass an at= where they are")
    return point


def _sample(problem: Problem, stream: int, step: float | None) -> Iterator[Tensor]:
    """Curvatures on one random support, and on those that the power method leads to from it."""
    generator, objective = problem.generator(stream), problem.objective
    x = objective.zeros() if problem.init is None else problem.init
    required = (x != 0) & ~problem.free
    scores = torch.empty_like(x).exponential_(generator=generator)
    for _ in range(1 + _POWER_STEPS):
        support = problem.select(scores + (2 * scores.sum() + torch.finfo(x.dtype).tiny) * required)
        move = torch.empty_like(x).normal_(generator=generator) * support
        move[problem.n_coef :] = 0
        if not move.any():
            return
        place = x if problem.init is not None else _point_within_radius(problem, x, move, generator)
        point = _finite(objective.at(place))
        if step is not None:
            yield _secant_curvatures(point, move * (step / move.norm()))
            continue
        indices = support.nonzero()[:, 0]
        curvatures, directions = _spectrum(point, indices, objective.size - problem.n_coef)
        yield curvatures
        steepest = torch.zeros_like(x).index_copy_(0, indices[: len(directions)], directions[:, -1])
        scores = point.hvp(steepest).square()


def _point_within_radius(
    problem: Problem, origin: Tensor, move: Tensor, generator: torch.Generator
) -> Tensor:
    """A point in the direction of `move`, inside the radius; the origin if there is none."""
    region = problem.region
    if region is None or region.radius is None:
        return origin
    share = float(move.new_empty(()).uniform_(generator=generator))
    return region.project(origin + move * (share * region.radius / region.norm(move)))


def _spectrum(point: Point, indices: Tensor, intercepts: int) -> tuple[Tensor, Tensor]:
    """The eigenpairs of a block of the Hessian, whose last coordinates are minimised out."""
    H, size = point.hessian(indices, indices), len(indices) - intercepts
    cross, inner = H[:size, size:], H[size:, size:]
    inverse = pinv(inner, rtol=1e-10, hermitian=True)  # a softmax's is singular
    return eigh(H[:size, :size] - cross @ inverse @ cross.T)


def _secant_curvatures(point: Point, move: Tensor) -> Tensor:
    """Twice the Bregman divergence over the squared distance, forwards and backwards."""
    slope = point.gradient @ move
    values = [point.objective.at(point.x + sign * move).value for sign in (1, -1)]
    rises = move.new_tensor(values) - point.value - torch.stack([slope, -slope])
    return (2 * rises / move.square().sum()).nan_to_num(math.inf, math.inf)


def _safe_step(point: Point) -> float:
    diagonal, gradient = point.diagonal, point.gradient
    if diagonal is None:  # too costly: look only at the coordinates that might move
        indices = (top_mask(gradient.abs(), 64) | top_mask(point.x.abs(), 64)).nonzero()[:, 0]
        diagonal = point.hessian(indices, indices).diagonal()
    curvature = float(diagonal.max())
    if not curvature > 0:
        raise ValueError("the loss has no curvature there to choose a step from: pass step=")
    return 1 / (2 * curvature)


def _stationarity_residual(problem: Problem, point: Point, chosen: Tensor, step: float) -> float:
    """‖(gradient on the support, x off it)‖, plus the largest violation by an inactive gradient."""
    x, gradient = point.x, point.gradient
    residual = float(torch.where(chosen, gradient, x).norm())
    k = int((chosen & ~problem.free).sum())
    if k == 0 or chosen.all():
        return residual
    weakest = x[~problem.free].abs().topk(k).values[-1]
    return residual + max(float(gradient[~chosen].abs().max() - weakest / step), 0.0)
