"""Gradual shrinking, for linear models with too many coefficients to hold a Hessian."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.tiled import Tiled
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status

MEMORY = 8  # pairs that L-BFGS remembers
FINAL_STEPS = 200
REGROWTH = 0.5  # of its Newton step, at which a dropped coefficient competes


@dataclass(frozen=True)
class GradualState(State):
    """`x` is over the budget until the last stage, and `point` stays at the start until then."""

    x: Tensor
    stage: int = 0


@dataclass(frozen=True)
class Gradual(Solver[GradualState]):
    """Tighten the budget by stages, with a few steps of L-BFGS on the true loss after each.

    For large GLMs with many outputs on dense data, such as a softmax head, from a dense `init`.
    It needs only products with X. A coefficient ranks by its square times its own curvature, and
    one that was dropped can return on its gradient. The last stage refits until two steps lower
    the loss by less than a share `tol` each. A run that is stopped before it returns its start.

    Attributes:
        shrink: The factor by which each stage divides the budget.
        steps: Steps of L-BFGS after each stage but the last.
    """

    tol: ClassVar[float] = 1e-3

    shrink: float = 1.6
    steps: int = 4

    def __post_init__(self) -> None:
        as_count(self.steps, "steps", least=1)
        if as_number(self.shrink, "shrink") <= 1:
            raise ValueError(f"shrink must be above 1, got {self.shrink}")

    def objection(self, problem: Problem) -> str | None:
        if not Tiled.serves(problem.objective):
            return "a loss other than a GLM's sum over the rows of a dense X"
        return None if problem.region is None else "bounds or a radius"

    def init(self, problem: Problem) -> GradualState:
        return GradualState(
            problem.start, problem.start.x if problem.init is None else problem.init
        )

    def step(self, problem: Problem, state: GradualState) -> GradualState:
        assert isinstance(problem.objective, GLM)
        loss, budgets = Tiled(problem.objective), self._budgets(problem)
        gradient, curvature, metric = loss.derivatives(state.x)
        proposal = torch.where(state.x == 0, -REGROWTH * gradient / curvature, state.x)
        scores = (proposal.square() * curvature).nan_to_num_(0.0, 0.0)
        active = problem.select(scores, budgets[state.stage]).nonzero()[:, 0]
        last = state.stage == len(budgets) - 1
        steps = FINAL_STEPS if last else self.steps
        values = _lbfgs(loss.on(active), state.x[active], metric[active], steps, problem.tol)
        if last:
            return replace(state, point=problem.lift(active, values), status=Status.CONVERGED)
        x = torch.zeros_like(state.x).index_copy_(0, active, values)
        return replace(state, x=x, stage=state.stage + 1)

    def _budgets(self, problem: Problem) -> list[Constraint]:
        """The constraint of each stage."""
        constraint = problem.constraint
        k = constraint.count(problem.shape)
        if not k or not 0 < problem.capacity < problem.n_coef:
            return [constraint]
        excess = problem.n_coef / problem.capacity
        stages = max(3, math.ceil(math.log(excess, self.shrink)))
        counts = {round(k * excess ** (stage / stages)) for stage in range(1, stages)} - {k}
        return [*map(constraint.resized, sorted(counts, reverse=True)), constraint]


def _lbfgs(
    loss: Callable[[Tensor], tuple[float, Tensor]],
    x: Tensor,
    metric: Tensor,
    steps: int,
    tol: float,
) -> Tensor:
    """Minimise from x. `metric` is a rough diagonal of the Hessian."""
    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=MEMORY)
    value, gradient = loss(x)
    scale, slow = 0.3 / metric, 0
    for _ in range(steps):
        step = -_inverse_times(gradient, pairs, scale)
        for _ in range(20):
            trial, next_gradient = loss(x + step)
            if trial <= value + 1e-4 * float(gradient @ step):
                break
            step = step / 4
        else:
            break
        change = next_gradient - gradient
        if step @ change > 0:
            pairs.append((step, change))
            scale = (step @ change) / (change / metric @ change) / metric
        slow = slow + 1 if value - trial <= tol * abs(trial) else 0
        x, value, gradient = x + step, trial, next_gradient
        if slow == 2:
            break
    return x


def _inverse_times(v: Tensor, pairs: deque[tuple[Tensor, Tensor]], scale: Tensor) -> Tensor:
    """The two-loop recursion (Nocedal, 1980)."""
    shares = []
    for step, change in reversed(pairs):
        shares.append((step @ v) / (step @ change))
        v = v - shares[-1] * change
    v = v * scale
    for step, change in pairs:
        v = v + (shares.pop() - (change @ v) / (step @ change)) * step
    return v
