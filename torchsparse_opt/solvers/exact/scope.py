"""Which problems `Exact` supports, and which relaxation it uses for each."""

import math

import torch
from torch import Tensor

from torchsparse_opt.constraints.topk import total_of
from torchsparse_opt.designs.dense import Dense
from torchsparse_opt.objectives import GLM, Objective, Point, Quadratic
from torchsparse_opt.objectives.minimize.newton import minimize
from torchsparse_opt.objectives.structure import as_linear, as_quadratic, linear_point
from torchsparse_opt.runtime.memory import total_bytes
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.runtime.ranks import Group
from torchsparse_opt.solvers.problem import Problem

from .gram import GramPerspective
from .leaps import Leaps, square_root
from .predictor import PredictorPerspective
from .relaxation import ChainedRelaxation, Relaxation, rounding
from .single import Float32Perspective
from .units import Units

# coordinates up to which the Gram matrix is the cheaper form, however few the rows
MAX_CHEAP_GRAM_SIZE = 512
GRAM_COPIES = 8  # copies of the Gram matrix that are held at once while it is factored
MAX_UNBOUNDED_SUPPORTS = 10**7  # supports that can be searched even with no lower bound above zero
# below this `strength`, a perspective relaxation is combined with `Leaps`
MIN_PERSPECTIVE_STRENGTH = 0.03
MAX_LEAPS_SIZE = 128  # coordinates up to which that is done: it costs a factorisation at each node


def objection(problem: Problem) -> str | None:
    """Why `Exact` cannot solve this problem, with a remedy in brackets; None if it can."""
    objective, partition = problem.objective, problem.partition
    if wide_dtype(problem.device) != torch.float64:
        return 'a problem on MPS, which has no float64 for its bounds (pass device="cpu")'
    if partition is None or (partition.labels is not None and partition.each is not None):
        return "a constraint other than TopK or whole Groups"
    if problem.region is not None or total_of(problem.constraint) is not None:
        return "lower=, upper=, radius= or total= (a proof without them bounds the loss with them)"
    if model := as_linear(objective):
        return _model_objection(problem, model)
    if (explicit := as_quadratic(objective)) is None:
        return "a loss that is neither a linear model nor a Quadratic (write it as one)"
    if not _gram_fits(objective, objective.size):
        return "a Quadratic too large to factor (prove each output on its own, or fewer features)"
    if not _has_minimum(explicit):
        return "a Quadratic that has no minimum, to rounding (add a ridge to the diagonal of H)"
    return None


def units_of(problem: Problem) -> Units:
    """The units, without the coordinates that the loss ignores, such as constant columns."""
    model = as_linear(problem.objective)
    curvature = problem.start.diagonal if model is None else model.spread
    assert curvature is not None
    return Units.of(problem, curvature > 0)


def relax(incumbent: Point, units: Units, first: bool = False) -> Relaxation:
    """The best affordable relaxation on these units. If `first`, it may be provisional."""
    objective, best = incumbent.objective, incumbent.x[units.indices]
    # Measured from the fit of the fixed coordinates, gains are not drowned by a large intercept.
    x, fixed = objective.zeros()[units.indices], units.fixed
    x[:fixed] = minimize(_in_full_precision(objective, units.indices[:fixed]), x[:fixed]).x
    affordable = first and _gram_fits(objective, len(x))
    if affordable and (single := Float32Perspective.at(objective, units, x, best)):
        return single
    loss = _in_full_precision(objective, units.indices)
    origin = loss.at(x)
    linear = linear_point(origin)
    ridge = None if linear is None else linear.objective.ridge
    if linear is not None and ridge is not None:
        narrow = loss.size <= max(MAX_CHEAP_GRAM_SIZE, 2 * linear.eta.shape[1]) and _gram_fits(
            loss, loss.size
        )
        if not (loss.quadratic and narrow):
            return PredictorPerspective(linear, units, best)
    given = (
        origin,
        units,
        torch.zeros_like(x) if ridge is None else ridge,
        _value_lower_bound(origin),
    )
    perspective = GramPerspective.at(*given) if units.count else None
    if perspective is None:
        return Leaps.at(*given)
    if perspective.strength < MIN_PERSPECTIVE_STRENGTH and loss.size <= MAX_LEAPS_SIZE:
        return ChainedRelaxation(perspective, Leaps.at(*given))
    return perspective


def setup_cost(objective: Objective, size: int) -> float:
    """Roughly the multiplications that `relax` takes on so many coordinates."""
    rows = objective.rows or size
    return size**2 * (rows / 2 + size) if objective.quadratic and size <= 2 * rows else size * rows


def _model_objection(problem: Problem, model: GLM) -> str | None:
    family, (n, p) = model.family, model.design.shape
    if isinstance(model.ranks, Group):
        return "rows that are split among processes (prove it in one process)"
    if model.entry_weights is not None:
        return "weights for each entry of y (prove each output on its own)"
    if not (family.convex or family.quadratic):
        return "a loss that is not known to be convex (a Family says so with convex = True)"
    if not family.smooth:
        return "a nonsmooth loss (Huber is a smooth stand-in)"
    if model.dtype != wide_dtype(model.device) and not model.design.holds(p):
        return f"an X too large to copy from {model.dtype} (pass it as float64)"
    if model.l2:
        return None
    if not family.quadratic:
        return "a loss other than least squares without a ridge (set l2 > 0, such as l2=1e-2)"
    units, outputs = units_of(problem), model.response.outputs
    size = len(units.indices)
    if (
        size >= (model.rows or n) * outputs
        and math.comb(units.count, units.limit) > MAX_UNBOUNDED_SUPPORTS
    ):
        return "as many features as rows without a ridge (set l2 > 0, such as l2=0.1)"
    if not _gram_fits(model, size):
        return "so many features without a ridge, which need their Gram matrix (set l2 > 0)"
    return None


def _gram_fits(objective: Objective, size: int) -> bool:
    return GRAM_COPIES * size**2 * wide_dtype(objective.device).itemsize <= total_bytes(
        objective.device
    )


def _has_minimum(objective: Quadratic) -> bool:
    """Whether H is semi-definite and b is in its range, as far as rounding shows."""
    zero = objective.at(objective.zeros())
    curved = zero.diagonal > 0
    if zero.gradient[~curved].any():
        return False
    origin = objective.restrict(curved.nonzero()[:, 0]).at(zero.x[curved])
    H, unit = origin.hessian(), zero.diagonal[curved].sqrt()
    noise = len(H) * rounding(len(H), H.dtype)
    if not torch.linalg.cholesky_ex(H.diagonal_scatter(H.diagonal() * (1 - 2 * noise)))[1]:
        return True
    A, t, _ = square_root(origin)
    indefinite = ((A.T @ A - H) / unit / unit[:, None]).abs().max() > 2 * noise
    outside = ((t @ A + origin.gradient) / unit).norm() > 100 * noise * t.norm()
    return not (indefinite or outside)


def _in_full_precision(objective: Objective, indices: Tensor) -> Objective:
    """The loss on these coordinates, with no pass over X in a narrower dtype."""
    if (model := as_linear(objective)) is None:
        return objective.restrict(indices)
    loss = model.restrict(indices)
    if loss.dtype != wide_dtype(loss.device):
        every = torch.arange(loss.design.shape[1], device=loss.device)
        loss.dtype = wide_dtype(loss.device)
        loss.design = Dense(loss.design.columns(every).T, loss.dtype)
    return loss


def _value_lower_bound(origin: Point) -> float:
    """A lower bound on the loss, allowing for rounding errors in its value and its gradient."""
    size = abs(origin.value)
    if linear := linear_point(origin):
        response = linear.response
        slope = response.family.gradient(linear.eta, response.y, response.weights)
        size += float((slope * linear.eta).abs().sum())
    return origin.value - rounding(origin.objective.rows or 0, origin.x.dtype) * size
