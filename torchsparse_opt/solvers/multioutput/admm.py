"""The alternating direction method of multipliers, for quadratics with many outputs."""

from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.linalg.cg import conjugate_gradient
from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives import GLM, Point, Quadratic
from torchsparse_opt.objectives.minimize.newton import DIRECT
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status

from .splitting import penalized_inverse

RELAXATION = 1.7
POLISH = 8  # the most steps of conjugate gradients on a large support, at the default `tol`
SPLICE, WORTHWHILE = 0.1, 0.01  # the share of the budget that enters, and of the loss that must go


@dataclass(frozen=True)
class ADMMState(State):
    """The loss is Σ ½wᵀHw − bᵀw over the rows w of each group, scaled to a mean diagonal of 1."""

    H: Tensor  # (groups, p, p)
    b: Tensor  # (groups, outputs, p), as are z and dual
    z: Tensor  # the feasible copy of the coefficients
    dual: Tensor
    stage: int = 0


@dataclass(frozen=True)
class ADMM(Solver[ADMMState]):
    """Alternate a ridge solve, the constraint's projection and a dual update.

    For `Quadratic` and `LeastSquares` under any constraint. Choose it when many outputs share one
    Hessian and many coefficients are kept, as in a layer of a network: a round costs one product
    with a p×p matrix, whatever k is. It is a heuristic; on small problems `Auto` is better.

    The penalty rises geometrically, so the support first moves freely and then settles. One
    iteration is one penalty, whose inverse serves all of its rounds. The last iteration refits
    on the support: exactly if it is small, and else by a few steps of conjugate gradients
    that end early at the relative residual `tol`. Under a lower `tol` than the default they go on
    until it is met, and the support is spliced for as long as that lowers the loss by a percent.

    Attributes:
        stages: How many penalties.
        rounds: Rounds at each penalty.
        first, last: The first and last penalty, relative to the Hessian's mean diagonal.
    """

    tol: ClassVar[float] = 1e-2

    stages: int = 4
    rounds: int = 6
    first: float = 0.1
    last: float = 1.5

    def __post_init__(self) -> None:
        for name in ("stages", "rounds"):
            as_count(getattr(self, name), name, least=1)
        for name in ("first", "last"):
            as_number(getattr(self, name), name, positive=True)

    def objection(self, problem: Problem) -> str | None:
        objective = problem.objective
        if objective.quadratic and isinstance(objective, Quadratic | GLM):
            return None
        return "a loss other than Quadratic or LeastSquares"

    def default_max_iter(self, problem: Problem) -> int:
        return self.stages + 1

    def init(self, problem: Problem) -> ADMMState:
        H, b, point = _normal_equations(problem)
        dtype = torch.promote_types(point.objective.dtype, torch.float32)
        unit = H.diagonal(dim1=1, dim2=2).mean()
        unit = unit + (unit == 0)
        z = point.x[: b.numel()].view(b.shape).to(dtype)
        return ADMMState(point, (H / unit).to(dtype), (b / unit).to(dtype), z, torch.zeros_like(z))

    def step(self, problem: Problem, state: ADMMState) -> ADMMState:
        with full_precision(problem.device):
            return self._step(problem, state)

    def _step(self, problem: Problem, state: ADMMState) -> ADMMState:
        if state.stage == self.stages:
            return replace(state, point=_refit(problem, state), status=Status.CONVERGED)
        rho = self.first * (self.last / self.first) ** (state.stage / max(1, self.stages - 1))
        inverse = penalized_inverse(state.H.clone(), rho)
        z, u, pull = state.z, state.dual / rho, state.b / rho
        for _ in range(self.rounds):
            w = (pull + z).sub_(u) @ inverse  # minimises the loss + ρ/2·‖w − z + u‖²
            u += torch.lerp(z, w, RELAXATION)
            z = _project(problem, state, u)
            u -= z
        point = _lifted(problem, state, z)
        return replace(state, point=point, z=z, dual=u.mul_(rho), stage=state.stage + 1)


def _lifted(problem: Problem, state: ADMMState, z: Tensor) -> Point:
    """The point with these coefficients and the state's intercepts."""
    x = state.point.x.clone()
    x[: z.numel()] = z.flatten()
    return problem.objective.at(x if problem.region is None else problem.region.project(x))


def _project(problem: Problem, state: ADMMState, v: Tensor) -> Tensor:
    if problem.region is None:
        return v * problem.constraint.support(v.square().view(problem.shape)).view(v.shape)
    x = torch.cat([v.flatten().to(state.point.x), state.point.x[v.numel() :]])
    return problem.project(x)[: v.numel()].view(v.shape).to(v.dtype)


def _normal_equations(problem: Problem) -> tuple[Tensor, Tensor, Point]:
    """H, b, and the start with its intercepts fitted."""
    objective, point = problem.objective, problem.start
    if isinstance(objective, Quadratic):
        p = objective.b.shape[1]
        H = objective.H.view(-1, p, p)
        return H, objective.b.view(len(H), -1, p), point
    # The columns are centred, so the intercepts do not depend on the coefficients.
    p, n_coef = problem.shape[-1], problem.n_coef
    first_output = torch.arange(p, device=problem.device)
    H = point.hessian(first_output, first_output)[None]
    b = point.x[:n_coef].view(1, -1, p) @ H - point.gradient[:n_coef].view(1, -1, p)
    x, diagonal = point.x.clone(), point.rough_diagonal
    assert diagonal is not None
    x[n_coef:] -= point.gradient[n_coef:] / diagonal[n_coef:]
    return H, b, objective.at(x)


def _refit(problem: Problem, state: ADMMState) -> Point:
    x, z = state.point.x, state.z
    if problem.region is not None or problem.capacity <= DIRECT:
        return problem.refit(problem.support(x), x)
    thorough = problem.tol < ADMM.tol
    steps = 2 * z.shape[2] if thorough else POLISH

    def fitted(z: Tensor, mask: Tensor) -> Tensor:
        support = mask.to(z.dtype)
        residual = (state.b - z @ state.H).mul_(support)
        return z + conjugate_gradient(
            lambda v: (v @ state.H).mul_(support), residual, tol=problem.tol, max_iter=steps
        )

    point = _lifted(problem, state, z := fitted(z, z != 0))
    while thorough:  # under strong correlation, the rounds miss weights that only a refit shows
        slopes = (state.b - z @ state.H).abs_().masked_fill_(z != 0, 0)
        entering = top_mask(slopes.flatten(), int(SPLICE * problem.capacity)).view(z.shape)
        z = _project(problem, state, fitted(z, entering | (z != 0)))
        trial = _lifted(problem, state, z := fitted(z, z != 0))
        height = problem.objective.height(point.value, problem.empty_loss)
        thorough = point.value - trial.value > WORTHWHILE * height
        point = trial if trial.value < point.value else point
    return point
