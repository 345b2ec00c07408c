"""Newton hard-thresholding pursuit."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.linalg.cg import conjugate_gradient
from torchsparse_opt.linalg.cholesky import solve_symmetric
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.minimize.newton import MAX_CHOLESKY_SIZE
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.objectives.tolerances import rounding
from torchsparse_opt.runtime.inputs import as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.stopping import final_status, improves

from .steps.curvature import metric
from .steps.gradient import gradient_step
from .steps.thresholding import detect, refit

SIGMA, BETA = 5e-5, 0.5  # of the Armijo search
MAX_ARMIJO_TRIALS = 8
ETA_DECAY = 1.05  # the factor by which η shrinks over ten failed line searches
MAX_SLOW_DECAYS = 40  # failed line searches after which η shrinks ten times as fast


@dataclass(frozen=True)
class NHTPState(State):
    eta: float
    setbacks: tuple[float, ...] = ()  # the losses after the steps that failed the search
    left: Point | None = None  # the lowest point from which such a step has led away


@dataclass(frozen=True)
class NHTP(Solver[NHTPState]):
    """Zhou, Xiu and Qi (2021), table 1: threshold, then one Newton step that empties the rest.

    Choose it for compressed sensing, or a smooth loss that is wanted to high accuracy: it ends
    quadratically. It takes every constraint but bounds and a radius, which its Newton system
    ignores. It stops when the distance from stationarity (15), relative to x, or the relative
    change in the loss falls to `tol`.

    η₀ assumes unit columns, so all lengths are measured in the loss's curvature. The paper's η is
    too large for its own lemma 6, and dropping coordinates can leave no step that meets (27). The
    search is then cut short and its best point taken if that is lower. If not, the plain step
    Hₖ(x − η∇f) is taken although it leads uphill, as in the authors' code: this is how NHTP
    escapes poor supports. η shrinks after such steps at the paper's rate, ten times faster
    after many of them, and never grows.

    Args:
        eta: the first η, in units of 1/curvature. The default is that of §4, which is 1 to 2
            for a small k. A smaller one settles sooner, on a poorer support.
    """

    refits: ClassVar[bool] = True
    max_iter: ClassVar[int] = 2000
    eta: float | None = None

    def __post_init__(self) -> None:
        if self.eta is not None:
            as_number(self.eta, "eta", positive=True)

    def objection(self, problem: Problem) -> str | None:
        return None if problem.region is None else "bounds or a radius"

    def init(self, problem: Problem) -> NHTPState:
        p = max(problem.n_coef, 256)  # the paper's least size: below it the formula runs away
        eta = self.eta or 10 * (1 + problem.capacity / p) / min(10, math.log(p))
        return NHTPState(_first_point(problem), eta)

    def step(self, problem: Problem, state: NHTPState) -> NHTPState:
        point, eta = state.point, state.eta
        weights = metric(problem, point)
        support = detect(problem, point, weights / eta)  # (12)
        if _stationary(problem, point, support, weights):
            return _finished(problem, state)
        direction = _direction(problem, point, support, weights, eta)
        trial, descends = _armijo(problem, point, support, direction)
        if not descends and point.x.masked_fill(support, 0).any():
            if not trial.value < point.value:
                trial = problem.objective.at(gradient_step(problem, point, support, weights / eta))
            return _after_failed_search(problem, state, trial)
        if not descends:  # a nonsmooth point, or the edge of the domain
            trial = refit(problem, support, point.x)
        state = replace(state, point=trial)
        return state if improves(problem, trial, point) else _finished(problem, state)


def _first_point(problem: Problem) -> Point:
    """Zero, unless that may be a saddle: the paper then starts from ones."""
    start, objective = problem.start, problem.objective
    if (
        problem.init is not None
        or as_linear(objective)
        or objective.quadratic
        or start.gradient.any()
    ):
        return start
    ones = objective.at(problem.project(torch.ones_like(start.x)))
    return ones if math.isfinite(ones.value) else start


def _after_failed_search(problem: Problem, state: NHTPState, trial: Point) -> NHTPState:
    """Move uphill and shrink η.

    A Newton step comes down from any height on a quadratic. Another loss may flatten far out, where
    such steps crawl, so it is not let rise above its value at the start.
    """
    ceiling = math.inf if problem.objective.quadratic else problem.start.value
    if not math.isfinite(trial.value) or trial.value > max(state.point.value, ceiling):
        return replace(state, eta=state.eta * BETA)
    eta = state.eta / ETA_DECAY ** (1 if len(state.setbacks) >= MAX_SLOW_DECAYS else 0.1)
    left = min(state.left or state.point, state.point, key=lambda point: point.value)
    return NHTPState(trial, eta, (*state.setbacks, trial.value), left)


def _finished(problem: Problem, state: NHTPState) -> NHTPState:
    """If a better support was left behind, perhaps half fitted, go back and finish its fit."""
    point, left = state.point, state.left
    if left is not None and left.value < point.value:
        point = refit(problem, problem.support(left.x), left.x)
    return NHTPState(point, state.eta, status=final_status(state.point))


def _stationary(problem: Problem, point: Point, support: Tensor, weights: Tensor) -> bool:
    """The test of (15), relative to x. Its second term vanishes with the first, ‖F‖ of (13)."""
    residual = torch.where(support, point.gradient / weights, point.x)
    size = point.x[: problem.n_coef].square() @ weights[: problem.n_coef]
    return not residual.square() @ weights > problem.tol**2 * size


def _direction(
    problem: Problem, point: Point, support: Tensor, weights: Tensor, eta: float
) -> Tensor:
    """(22): the Newton direction if it passes the test (20), else the gradient direction (21)."""
    leaving = point.x.masked_fill(support, 0)
    newton = _newton(problem, point, support, leaving)
    dropped = leaving.square() @ weights
    length = newton.square() @ weights + dropped
    penalty = torch.where(dropped > 0, 1e-4 * length, 1e-10 * length)
    good = point.gradient @ newton <= dropped / (4 * eta) - penalty
    return torch.where(good, newton, -point.gradient * support / weights) - leaving


def _newton(problem: Problem, point: Point, support: Tensor, leaving: Tensor) -> Tensor:
    """The solution of (18) on `support`, and zero elsewhere."""
    indices = support.nonzero()[:, 0]
    union, k = torch.cat([indices, leaving.nonzero()[:, 0]]), len(indices)
    local = problem.objective.restrict(union).at(point.x[union])
    rhs = -point.gradient[indices]
    if len(union) > k:
        rhs = rhs + local.hvp(leaving[union])[:k]
    if k <= MAX_CHOLESKY_SIZE:
        head = None if len(union) == k else torch.arange(k, device=problem.device)
        solution = solve_symmetric(local.hessian(head, head), rhs)
    else:
        padding, diagonal = rhs.new_zeros(len(union) - k), local.rough_diagonal
        solution = conjugate_gradient(
            lambda v: local.hvp(torch.cat([v, padding]))[:k],
            rhs,
            diagonal=None if diagonal is None else diagonal[:k],
            tol=1e-6,
        )
    return torch.zeros_like(leaving).index_copy_(0, indices, solution)


def _armijo(
    problem: Problem, point: Point, support: Tensor, direction: Tensor
) -> tuple[Point, bool]:
    """The first point (26) that meets (27), and True; or the lowest that was tried, and False."""
    slope = min(0.0, float(point.gradient @ direction))
    noise, lowest = rounding(problem.objective, point.value), None
    for alpha in (BETA**power for power in range(MAX_ARMIJO_TRIALS)):
        trial = problem.objective.at(torch.where(support, point.x + alpha * direction, 0.0))
        if -math.inf < trial.value <= point.value + SIGMA * alpha * slope + noise:
            return trial, True
        if lowest is not None and trial.value >= lowest.value:
            break  # past the minimum along the line
        lowest = trial if math.isfinite(trial.value) else lowest
    return lowest or point, False
