"""Detection of separation and rank deficiency, which leave a GLM without a unique best fit."""

import math

import torch
from torch import Tensor

from torchsparse_opt.constraints.topk import total_of
from torchsparse_opt.designs.base import Design
from torchsparse_opt.designs.dense import Dense
from torchsparse_opt.linalg.cholesky import jitter
from torchsparse_opt.linalg.sampling import evenly_spread
from torchsparse_opt.linalg.spectrum import eigh, eigvalsh
from torchsparse_opt.objectives import GLM, Point
from torchsparse_opt.objectives.minimize.newton import factorable, minimize
from torchsparse_opt.objectives.structure import as_linear, linear_point
from torchsparse_opt.objectives.tolerances import loss_scale

from .coordinates import names_of
from .problem import Problem

# A direction is flat if its curvature is below this share of the empty model's.
MAX_FLAT_CURVATURE = 1e-5
SAMPLED_COLUMNS = 16  # columns sampled to test whether the support spans X


def can_diverge(problem: Problem) -> bool:
    """Whether the constraint leaves the coefficients unbounded."""
    region = problem.region
    if region is None:
        return True
    closed = [
        bool(side[: problem.n_coef].isfinite().all()) for side in (region.lower, region.upper)
    ]
    return region.radius is None and not (
        all(closed) or (any(closed) and total_of(problem.constraint) is not None)
    )


def divergence(problem: Problem, point: Point) -> str | None:
    """A warning naming coefficients with no finite optimum (Albert and Anderson, 1984), or None.

    They predict some rows perfectly, so the loss has lost its curvature along them, and it does
    not rise if they are doubled.
    """
    objective = as_linear(problem.objective)
    if objective is None or objective.l2 or not objective.family.saturates:
        return None
    indices = problem.support(point.x).nonzero()[:, 0]
    if not point.x[: problem.n_coef].any() or not factorable(objective, len(indices)):
        return None
    part, region = objective.restrict(indices), problem.region and problem.region.restrict(indices)
    fit, empty = minimize(part, point.x[indices], region, tol=1e-12), objective.zeros()[indices]
    unit = _nonzero(objective.spread[indices].sqrt())
    H, H0 = (at.hessian() / unit / unit[:, None] for at in (fit, part.at(empty)))
    if not (H + H0).isfinite().all():
        return None
    ray = _flat_part((fit.x - empty) * unit, H, H0)
    large = (ray.abs() > 0.02 * ray.abs().max()) & (indices < problem.n_coef)
    if (
        region is not None
        and torch.where(ray > 0, region.upper, region.lower)[large].isfinite().any()
    ):
        return None
    slack = 1e-7 * loss_scale(objective, fit.value, problem.start.value)
    if not large.any() or not part.at(fit.x + ray / unit).value <= fit.value + slack:
        return None
    features = (indices[large] % problem.shape[-1]).unique().tolist()
    labels = names_of(problem.objective)
    names = [repr(labels[j] if labels else j) for j in features[:5]]
    subject = f"feature {names[0]} predicts"
    if len(features) > 1:
        subject = f"features {', '.join(names)}{', ...' * (len(features) > 5)} predict"
    return (
        f"{subject} some rows perfectly (quasi-complete separation), so the loss has no minimum "
        "and the size of such a coefficient is arbitrary: set l2 > 0, or l2=None to have it chosen"
    )


def excess_over_rank(problem: Problem, point: Point) -> str | None:
    """A warning if the budget exceeds the rank of X, or None.

    Constant columns and copies of a column, which the solvers leave out, are no cause alone.
    """
    objective = as_linear(problem.objective)
    if objective is None or objective.l2:
        return None
    p, outputs = problem.shape[-1], objective.response.outputs
    count = min(math.ceil(problem.capacity / outputs), p)
    if count < 2 or not factorable(objective, count) or _could_gain(problem, objective, point):
        return None
    live, used = objective.column_spread[:p] > 0, point.x[: problem.n_coef].view(outputs, p).any(0)
    if (count := min(count, int(live.sum()))) < 2:
        return None
    unused = (live & ~used).nonzero()[:, 0]
    inside = (live & used).nonzero()[:count, 0]
    columns = torch.cat([inside, _sample(unused, count - len(inside) + SAMPLED_COLUMNS)])
    design, weights = objective.design, objective.response.row_weights
    rank = _rank(objective, design.subset(columns))
    if rank < count and len(columns) < live.sum():  # random combinations have the span of X
        mixtures = weights.new_zeros(count + SAMPLED_COLUMNS, design.shape[1])
        mixtures[:, :p].normal_(generator=problem.generator(0))
        mixtures[:, :p] /= _nonzero(objective.column_spread[:p].sqrt())
        rank = _rank(objective, Dense(design.matvec(mixtures).T))
    if rank >= count or rank >= max(len(inside), _count_distinct(problem, objective, live)):
        return None
    return (
        f"the budget k ({problem.capacity} coefficients) exceeds the rank of X ({rank} independent "
        "columns), so many models fit the data equally well: lower k, or set l2 > 0"
    )


def _flat_part(x: Tensor, H: Tensor, H0: Tensor) -> Tensor:
    """The projection of x, in the metric H0, on directions where H < `MAX_FLAT_CURVATURE`·H0."""
    values, vectors = eigh(H0)
    curved = values > 1e3 * jitter(H0.dtype) * values[-1]
    whitening = vectors[:, curved] * values[curved].rsqrt()
    ratios, directions = eigh(whitening.T @ H @ whitening)
    flat = whitening @ directions[:, ratios < MAX_FLAT_CURVATURE]
    return flat @ (x @ H0 @ flat)


def _could_gain(problem: Problem, objective: GLM, point: Point) -> bool:
    """Whether some sampled column has a non-zero gradient, so that the support does not span X."""
    response, p = objective.response, objective.shape[-1]
    columns = evenly_spread(min(SAMPLED_COLUMNS, p), p, objective.device)
    if not response.family.smooth:
        return False
    at_zero = problem.init is None and problem.region is None
    empty = (at_zero and linear_point(problem.start)) or objective.at(objective.zeros())
    slopes = response.family.gradient(empty.eta, response.y, response.weights)
    scale = objective.total(slopes[0].abs().sum())  # these columns are the first output's
    lengths = objective.column_spread[columns].sqrt()
    return bool((point.partial(columns).abs() > 1e-4 * scale * lengths).any())


def _count_distinct(problem: Problem, objective: GLM, live: Tensor) -> int:
    """The number of `live` columns that are distinct up to scale, from two random projections."""
    design, weights = objective.design, objective.response.row_weights
    rows = weights.new_empty(2, design.shape[0]).normal_(generator=problem.generator(1))
    first, second = objective.total(design.rmatvec(rows * weights))[:, : len(live)][:, live]
    angles = (first / second).atan().sort().values
    return 1 + int((angles.diff() > torch.finfo(design.dtype).eps ** 0.5).sum())


def _rank(objective: GLM, design: Design) -> int:
    """The numerical rank. Directions that the Gram matrix loses to rounding are rechecked on X."""
    weights = objective.response.row_weights
    gram = objective.total(design.gram(weights, None, None))
    unit = _nonzero(gram.diagonal().clamp(min=0).sqrt())
    values, vectors = eigh(gram / unit / unit[:, None])
    weak = vectors.T[values <= jitter(gram.dtype)]
    if not len(weak):
        return len(values)
    images = design.matvec(weak / unit)
    least = max(jitter(gram.dtype) ** 1.6, (30 * torch.finfo(objective.dtype).eps) ** 2)
    small = eigvalsh(objective.total((images * weights) @ images.T))
    return len(values) - int((small <= least).sum())


def _sample(indices: Tensor, count: int) -> Tensor:
    if len(indices) <= count:
        return indices
    return indices[evenly_spread(count, len(indices), indices.device)]


def _nonzero(scale: Tensor) -> Tensor:
    return scale + (scale == 0)
