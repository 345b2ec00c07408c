"""Gradual shrinking, for linear models with too many coefficients to hold a Hessian."""

import math
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, TopK
from torchsparse_opt.linalg.precision import full_precision
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.structure import as_linear, vanishes
from torchsparse_opt.runtime.evaluations import LimitReached, without_deadline
from torchsparse_opt.runtime.inputs import as_count, as_number
from torchsparse_opt.solvers.base import Solver, State
from torchsparse_opt.solvers.gains import best_additions
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.status import Status

from .gram import Gram
from .hessian import BlockHessian, ExactHessian, SampledHessian, hessian_of
from .lbfgs import lbfgs
from .tiled import Tiled

DENSE_STEPS = 24  # of the first fit, if there is no `init`
FINAL_STEPS = 200  # L-BFGS steps of the last refit between two Hessian updates
PRIOR_ROWS = 2  # divided by the rows, the stages' ridge on standardised columns if there is none
STAGE_TOL = 1e-4  # share of the loss that a step must gain, in every refit but the last
RERANKINGS = 3  # within a stage, so that of two correlated coefficients only one goes
MIN_SPLIT_FACTOR = 1.1  # a stage that shrinks by less than this factor is not split again
GROWTH_SHARES = (1.0, 0.5, 0.25, 0.1, 0.05)  # shares of the budget added by successive exchanges
PREDICTOR_FLOPS = 100  # the cost in multiplications of the loss of one linear predictor, in a tile
# The cost limit of all exchanges, counting one gradient and Hessian for each.
MAX_EXCHANGE_FLOPS = 2.5e9
MIN_EXCHANGES, MAX_EXCHANGES = 2, 60  # limits on the number of exchanges
MIN_EXCHANGE_GAIN = 1e-3  # share of the loss that an exchange must gain to count as a success


class SparseFit(NamedTuple):
    """A sparse matrix of a `Tiled` or `Gram` loss, with its loss."""

    slots: Tensor
    values: Tensor
    loss: float


@dataclass(frozen=True)
class GradualState(State):
    """The state of `Gradual`. `point` stays at the start until `fit` is within the budget."""

    loss: Tiled | Gram = field(repr=False)
    fit: SparseFit
    size: int  # the most coefficients that `fit` may have
    exchanges: int = 0
    failures: int = 0  # exchanges in a row without progress


@dataclass(frozen=True)
class Gradual(Solver[GradualState]):
    """Tighten the budget by stages, then exchange coefficients; the true loss checks every step.

    For GLMs with many outputs on dense data, such as a softmax head. It starts from `init`, or else
    from a rough dense fit.

    A stage drops the coefficients that optimal brain surgery ranks lowest, on a block of the
    Hessian for each output, and refits by a few steps of L-BFGS, which the blocks precondition. If
    the loss then rises far more than the blocks predict, the stage is done again in two halves.
    Without a ridge, classes could be separated, so they get a small one while the stages last.

    An exchange adds each output's most promising coefficients, refits, and shrinks back to the
    budget. It is kept only if the loss is lower. Exchanges end when they stop paying, and large
    problems get fewer. The last refit is repeated, on a new Hessian, until it gains less than a
    share `tol`² of the loss, or no more than rounding in the dtype of the data. A run that is
    stopped before it reaches the budget returns its start.

    Attributes:
        shrink: The factor by which each stage divides the number of coefficients.
        steps: Steps of L-BFGS in each refit but the last.
        effort: Scales the number of exchanges.
    """

    tol: ClassVar[float] = 1e-4

    shrink: float = 1.4
    steps: int = 3
    effort: float = 1.0

    def __post_init__(self) -> None:
        as_count(self.steps, "steps", least=1)
        as_number(self.effort, "effort")
        if as_number(self.shrink, "shrink") <= 1:
            raise ValueError(f"shrink must be above 1, got {self.shrink}")

    def objection(self, problem: Problem) -> str | None:
        if not Tiled.serves(problem.objective):
            return "a loss other than a GLM's sum over the rows of a dense X"
        return None if problem.region is None else "bounds or a radius"

    def default_max_iter(self, problem: Problem) -> int:
        return math.ceil(math.log(problem.n_coef, self.shrink)) + MAX_EXCHANGES + self.max_iter

    def work(self, problem: Problem, product: float) -> float:
        """The estimated multiplications of a run, given those of a product with X."""
        return 8 * MAX_EXCHANGE_FLOPS + 60 * (product + _non_matvec_cost(problem))

    def init(self, problem: Problem) -> GradualState:
        model = as_linear(problem.objective)
        assert model is not None
        loss = Tiled(model)
        x = problem.start.x if problem.init is None else problem.init
        given = bool(x[: problem.n_coef].any())
        support = loss.live & loss.matrix(problem.support(x)) if given else loss.live
        slots = support.flatten().nonzero()[:, 0]
        values = loss.matrix(x).flatten()[slots].to(loss.dtype)
        with full_precision(problem.device):
            steps = self.steps if given else DENSE_STEPS
            fit = _Search(problem, _stage_loss(loss), self).refit(slots, values, steps)
        size = int(loss.flat(support)[: problem.n_coef].sum())
        # One stage is needed even for few coefficients, which may lie in the wrong places.
        return GradualState(problem.start, loss, fit, max(size, problem.capacity + 1))

    def resumed(self, problem: Problem, loss: Gram, W: Tensor) -> GradualState:
        """The state before the exchanges, at the fit on the support of a W within the budget."""
        search = _Search(problem, loss, self)

        def refitted(W: Tensor) -> SparseFit:
            slots = (loss.live & (W != 0)).flatten().nonzero()[:, 0]
            return search.refit(slots, W.flatten()[slots].to(loss.dtype), self.steps)

        with full_precision(problem.device):
            if (fit := refitted(W)).loss > problem.start.value:
                fit = refitted(loss.matrix(problem.start.x))
        return GradualState(search.point(fit), loss, fit, problem.capacity)

    def step(self, problem: Problem, state: GradualState) -> GradualState:
        with full_precision(problem.device):
            try:
                return self._step(problem, state)
            except LimitReached:
                if not state.exchanges:
                    raise
                with without_deadline():  # what the exchanges have gained is not in `point` yet
                    return replace(state, point=_Search(problem, state.loss, self).point(state.fit))

    def _step(self, problem: Problem, state: GradualState) -> GradualState:
        search, fit, budget = _Search(problem, state.loss, self), state.fit, problem.capacity
        if state.size > budget:
            size = max(budget, int(state.size / self.shrink)) if budget else 0
            assert isinstance(state.loss, Tiled)
            fit = replace(search, loss=_stage_loss(state.loss)).shrunk(fit, state.size, size)
            if size == budget and state.loss.response.unbounded:
                fit = search.refit(fit.slots, fit.values, self.steps)
            point = search.point(fit) if size == budget else state.point
            return replace(state, point=point, fit=fit, size=size)
        limit = max(
            MIN_EXCHANGES, self.effort * min(MAX_EXCHANGES, MAX_EXCHANGE_FLOPS / search.cost)
        )
        patience = max(MIN_EXCHANGES, limit / 3)
        kept = problem.n_free - (problem.objective.size - problem.n_coef)
        if kept < budget < problem.n_coef and state.exchanges < limit and state.failures < patience:
            trial = search.exchanged(fit, state.exchanges, perturb=state.failures >= MIN_EXCHANGES)
            trial = search.merged(fit, trial)
            progress = trial.loss < fit.loss - MIN_EXCHANGE_GAIN * search.loss_scale(fit.loss)
            return replace(
                state,
                fit=trial if trial.loss < fit.loss else fit,
                exchanges=state.exchanges + 1,
                failures=0 if progress else state.failures + 1,
            )
        fit = search.converged(search.filled(fit))
        return replace(state, point=search.point(fit), fit=fit, status=Status.CONVERGED)


def _stage_loss(loss: Tiled) -> Tiled:
    """The loss of the stages: with a small ridge if classes could otherwise be separated."""
    if not loss.response.unbounded:
        return loss
    ridge = loss.matrix(loss.objective.spread).to(loss.dtype) * (
        PRIOR_ROWS / (loss.objective.rows or 1)
    )
    ridge[:, ridge.shape[1] - loss.intercept :] = 0
    return loss.with_ridge(ridge)


def _non_matvec_cost(problem: Problem) -> float:
    """The multiplications in the rows' losses and in the Hessian of a `Tiled` loss."""
    outputs, rows = problem.shape[:-1].numel(), problem.objective.rows or 0
    return PREDICTOR_FLOPS * rows * outputs + SampledHessian.work(outputs, problem.capacity, rows)


@dataclass(frozen=True)
class _Search:
    """The moves of `Gradual` on one problem. A size counts coefficients, without intercepts."""

    problem: Problem
    loss: Tiled | Gram
    settings: Gradual

    def refit(self, slots: Tensor, values: Tensor, steps: int) -> SparseFit:
        return self._refit(hessian_of(self.loss, slots, values), values, steps)

    def converged(self, fit: SparseFit) -> SparseFit:
        """The fit at the minimum on its support, or where the loss vanishes."""
        tol = self.problem.tol**2
        while True:
            hessian, before = hessian_of(self.loss, fit.slots, fit.values), fit.loss
            fit = self._refit(hessian, fit.values, FINAL_STEPS, tol)
            gained = before - fit.loss > FINAL_STEPS * self._negligible(fit.loss, tol)
            if not gained or vanishes(self.problem.objective, fit.loss):
                return fit

    def shrunk(self, fit: SparseFit, start: int, size: int) -> SparseFit:
        """One stage, from `start` coefficients to `size`."""
        hessian, forecast = self._pruned(fit, start, size)
        best = self._refit(hessian, hessian.compensated(), self.settings.steps)
        if best.loss - fit.loss <= 2 * forecast + self.loss_scale(fit.loss) / 10:
            return best
        middle = round(math.sqrt(start * size))
        if start >= MIN_SPLIT_FACTOR * size and size < middle < start:
            del hessian  # the halves make their own
            other = self.shrunk(self.shrunk(fit, start, middle), middle, size)
        else:
            other = self._refit(hessian, fit.values, self.settings.steps)
        return best if best.loss < other.loss else other

    def exchanged(self, fit: SparseFit, number: int, perturb: bool) -> SparseFit:
        """Grow past the budget and shrink back. `perturb` first drops coefficients at random."""
        budget = self.problem.capacity
        extra = math.ceil(GROWTH_SHARES[number % len(GROWTH_SHARES)] * budget)
        excluded = None
        if perturb:
            fit, excluded = self._perturbed(fit, math.ceil(extra / 3), number)
        size = budget + extra
        fit = self._grown(fit, size, excluded)
        while size > budget:
            start, size = size, max(budget, int(size / self.settings.shrink))
            fit = self.shrunk(fit, start, size)
        return self.filled(fit)

    def merged(self, fit: SparseFit, trial: SparseFit) -> SparseFit:
        """Each output's better fit, if outputs have their own losses and budgets; else `trial`."""
        if not isinstance(loss := self.loss, Gram):
            return trial
        old, new = loss.dense(*fit[:2]), loss.dense(*trial[:2])
        change = loss.by_output(new) - loss.by_output(old)
        W = new.where(change[:, None] < 0, old)
        if not self.problem.allows(loss.flat(W) != 0):
            return trial
        slots = W.flatten().nonzero()[:, 0]
        return SparseFit(slots, W.flatten()[slots], fit.loss + float(change.clamp(max=0).sum()))

    def filled(self, fit: SparseFit) -> SparseFit:
        """The fit with spare budget filled: by every live slot, if the budget holds them all."""
        problem, loss = self.problem, self.loss
        if problem.capacity >= problem.n_coef:
            slots = loss.live.flatten().nonzero()[:, 0]
            return SparseFit(slots, loss.dense(*fit[:2]).flatten()[slots], fit.loss)
        while len(fit.slots) < problem.capacity + loss.shape[0] * loss.intercept:
            gains = hessian_of(loss, fit.slots, fit.values).entry_gains()
            gains *= gains > loss.rounding(fit.loss)
            if not (added := self._entering(fit, gains, problem.constraint)).any():
                break
            fit = self._with(fit, added)
        return fit

    def point(self, fit: SparseFit) -> Point:
        x = self.loss.flat(self.loss.dense(fit.slots, fit.values))
        return self.problem.objective.at(x.to(self.problem.start.x.dtype))

    def loss_scale(self, loss: float) -> float:
        return abs(loss - (self.problem.objective.floor or 0.0))

    @property
    def cost(self) -> float:
        """The multiplications in a gradient and a Hessian."""
        if isinstance(self.loss, Tiled):
            return self.problem.objective.cost + _non_matvec_cost(self.problem)
        outputs, p = self.loss.shape
        return outputs * p * p + ExactHessian.work(outputs, self.problem.capacity)

    def _negligible(self, loss: float, tol: float) -> float:
        return max(tol * self.loss_scale(loss), self.loss.rounding(loss))

    def _pruned(self, fit: SparseFit, start: int, size: int) -> tuple[BlockHessian, float]:
        """The Hessian on the best support of this size, and the predicted rise in loss."""
        hessian = hessian_of(self.loss, fit.slots, fit.values)
        values, forecast = fit.values, fit.values.new_zeros(())
        for turn in range(1, RERANKINGS + 1):
            costs = hessian.removal_costs(values)
            ranks = costs + hessian.kept * torch.finfo(costs.dtype).tiny
            target = round(start * (size / start) ** (turn / RERANKINGS))
            chosen = self._select(self.loss.dense(fit.slots, ranks), target).flatten()[fit.slots]
            forecast += costs.where(~chosen, 0.0).sum()
            hessian.keep(hessian.kept & chosen)
            values = hessian.compensated()
        return hessian, float(forecast)

    def _grown(self, fit: SparseFit, size: int, excluded: Tensor | None) -> SparseFit:
        """The refit with the most promising entries added, up to `size`."""
        loss, outputs = self.loss, self.loss.shape[0]
        gains = hessian_of(loss, fit.slots, fit.values).entry_gains()
        if excluded is not None:
            gains.view(-1).index_fill_(0, excluded, 0.0)
        room = max(1, size - len(fit.slots) + outputs * loss.intercept)
        if loosened := self._loosened(size):
            added = self._entering(fit, gains, loosened)
        else:
            # An output's best entries are often near copies of each other, so all get a share.
            gains *= top_mask(gains, math.ceil(room / outputs))
            added = top_mask(gains.flatten(), room).view_as(gains)
        return self._with(fit, added & (gains > 0))

    def _entering(self, fit: SparseFit, gains: Tensor, constraint: Constraint) -> Tensor:
        """The entries of greatest gain that this constraint allows beside the fit's own."""
        loss = self.loss
        own = loss.flat(loss.dense(fit.slots, torch.ones_like(fit.values))) != 0
        scores = loss.flat(gains).masked_fill_(own, 0)
        return loss.matrix(best_additions(self.problem, own, scores, constraint))

    def _with(self, fit: SparseFit, added: Tensor) -> SparseFit:
        """The refit with the entries of the mask `added` too."""
        slots = added.flatten().index_fill_(0, fit.slots, True).nonzero()[:, 0]
        return self.refit(slots, self.loss.dense(*fit[:2]).flatten()[slots], self.settings.steps)

    def _perturbed(self, fit: SparseFit, count: int, stream: int) -> tuple[SparseFit, Tensor]:
        """The refit without about `count` random coefficients, and the slots of these."""
        loss, problem = self.loss, self.problem
        draws = torch.rand(loss.shape, generator=problem.generator(stream), device=problem.device)
        draws *= loss.dense(fit.slots, fit.values != 0) & ~loss.matrix(problem.free)
        if tightened := self._loosened(count):
            dropped = loss.matrix(problem.select(loss.flat(draws), tightened))
        else:
            dropped = top_mask(draws.flatten(), count).view_as(draws)
        kept = ~(dropped & (draws > 0)).flatten()[fit.slots]
        hessian = hessian_of(loss, fit.slots, fit.values)
        hessian.keep(kept)
        return self._refit(hessian, hessian.compensated(), self.settings.steps), fit.slots[~kept]

    def _refit(
        self, hessian: BlockHessian, start: Tensor, steps: int, tol: float = STAGE_TOL
    ) -> SparseFit:
        """An L-BFGS refit on the slots that `hessian` keeps, which also preconditions it."""
        kept = hessian.kept.nonzero()[:, 0]

        def precondition(v: Tensor) -> Tensor:
            return hessian.solve(torch.zeros_like(start).index_copy_(0, kept, v))[kept]

        slots = hessian.slots[kept]
        found = lbfgs(
            self.loss.on(slots),
            start[kept],
            precondition,
            steps,
            lambda value: self._negligible(value, tol),
        )
        return SparseFit(slots, *found)

    def _select(self, scores: Tensor, size: int) -> Tensor:
        """The best support of about `size` coefficients that holds the best one in the budget."""
        problem, loss = self.problem, self.loss
        scores = loss.flat(scores)
        if size > problem.capacity and (loosened := self._loosened(size)):
            return loss.matrix(problem.select(scores, loosened))
        chosen = problem.select(scores)
        if size > problem.capacity:
            chosen |= problem.select(scores.masked_fill(chosen, 0), TopK(size - problem.capacity))
        return loss.matrix(chosen)

    def _loosened(self, size: int) -> Constraint | None:
        """The constraint that holds about `size` coefficients, unless they count one by one."""
        problem = self.problem
        return problem.constraint.loosened(problem.shape, size / max(1, problem.capacity))
