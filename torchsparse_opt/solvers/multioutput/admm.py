"""The alternating direction method of multipliers, for quadratics with many outputs."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status

from .gradual import Gradual, GradualState
from .gram import Gram
from .hessian import ExactHessian
from .splitting import RISING_PENALTIES, sparse_regression

# Share of the exchanges that `Gradual` makes alone: ADMM leaves less to gain.
EXCHANGE_SHARE = 1 / 4


@dataclass(frozen=True)
class ADMM(Solver[State]):
    """Alternate a ridge solve, the constraint's projection and a dual update; then exchange.

    For `Quadratic` and `LeastSquares` under any constraint. Choose it when many outputs share one
    Hessian and many coefficients are kept, as in a layer of a network: a round costs one product
    with a p×p matrix, whatever k is. It is a heuristic; on small problems `Auto` is better.

    The first iteration makes all the rounds of `sparse_regression`. Under strong correlation they
    miss weights that only a refit shows, so the exchanges and the last refit of `Gradual` follow,
    on the same matrix. Within bounds or a radius there is only the refit.

    Attributes:
        rounds: How many rounds.
        effort: Scales the number of exchanges.
    """

    rounds: int = 32
    effort: float = 1.0

    def __post_init__(self) -> None:
        as_count(self.rounds, "rounds", least=1)
        as_number(self.effort, "effort")

    def objection(self, problem: Problem) -> str | None:
        if Gram.serves(problem.objective):
            return None
        return "a loss other than Quadratic or LeastSquares"

    def work(self, outputs: int, p: int, capacity: int) -> float:
        """The estimated multiplications of a run on (outputs, p) coefficients, given H."""
        product = (outputs + ENTRY_FLOPS / 4) * p * p
        each_round = product + 10 * ENTRY_FLOPS * outputs * p + 20 * OP_FLOPS
        exchange = 20 * product + 30 * ExactHessian.work(outputs, capacity) + 2000 * OP_FLOPS
        return len(RISING_PENALTIES) * p**3 + self.rounds * each_round + 4 * exchange

    def init(self, problem: Problem) -> State:
        return State(problem.start)

    def step(self, problem: Problem, state: State) -> State:
        exchanges = Gradual(effort=EXCHANGE_SHARE * self.effort)
        if isinstance(state, GradualState):
            return exchanges.step(problem, state)
        with full_precision(problem.device):
            gram = Gram.of(problem.objective)
            W = self._rounds(problem, gram)
        if problem.region is None:
            return exchanges.resumed(problem, gram, W)
        x = gram.flat(W.to(problem.start.x.dtype))
        return replace(state, point=problem.refit(x != 0, x), status=Status.CONVERGED)

    def _rounds(self, problem: Problem, gram: Gram) -> Tensor:
        """Sparse coefficients, from rounds at unit diagonal and at the precision of the data."""
        dtype = torch.promote_types(problem.objective.dtype, torch.float32)
        scale = gram.diagonal.where(gram.live, 1.0).sqrt().view(gram.b.shape)
        W = gram.matrix(problem.start.x if problem.init is None else problem.init).to(gram.dtype)
        found = sparse_regression(
            lambda: (gram.H / scale[:, :1]).div_(scale[:, :1].mT).to(dtype),
            (W.view_as(scale) * scale).to(dtype),
            (gram.gradient(W).view_as(scale) / -scale).to(dtype),
            lambda scores: problem.constraint.support(scores.view(problem.shape)).view(scale.shape),
            self.rounds,
            region=problem.region and _scaled(problem.region, scale.flatten(), dtype),
        )
        return (found / scale).view(gram.shape)


def _scaled(region: Region, scale: Tensor, dtype: torch.dtype) -> Region:
    """The region of the coefficients, which come first, once they are multiplied by `scale`."""
    own = slice(len(scale))
    lower, upper = ((bound[own] * scale).to(dtype) for bound in (region.lower, region.upper))
    return Region(lower, upper, (region.metric[own] / scale.square()).to(dtype), region.radius)
