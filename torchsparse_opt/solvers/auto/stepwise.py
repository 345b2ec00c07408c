"""A quadratic at many nearby sizes, with one pass over the data for a whole stage of them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint, TopK
from torchsparse_opt.objectives import Objective
from torchsparse_opt.runtime.modes import plain_mode
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.result import Result
from torchsparse_opt.solvers.status import Status

from .budget import Budget
from .effort import Meter
from .refit import TrueFit
from .solver import Auto
from .tableau import Tableau
from .working_set import WorkingSet, renew, thorough_scores

STRIDE, GROWTH = 12, 0.5  # a stage adds this many to k, or this share of it if that is more
LARGEST = 512  # beyond this size, block updates beat those of rank one
FRESH = 64  # coordinates that join the working set at a pass, at the least
WEAKEST = 12  # without near-twins, only this many of the cheapest insiders are worth swapping
PASSES, NOTABLE = 4, 0.02  # the most passes in a stage, and the relative gain that earns another
THOROUGH = 200.0  # the work that a pass may take to look for near-twins of the support
PERFECT = 1e-7  # a loss below this share of the first has too few digits left in closed form


class Step(NamedTuple):
    """A fit on the working set."""

    loss: float
    size: int
    x: Tensor


def stepwise(
    objective: Objective, constraints: Sequence[Constraint], first: Result
) -> Iterator[Result]:
    """The fits for `constraints[1:]`, given that for the first, for as long as this method suits.

    It ends early at a jump in k, at any other budget than a plain `TopK`, and where rounding would
    spoil the closed forms.
    """
    stages = _stages(objective, constraints)
    if not stages:
        return
    with plain_mode(objective.device):
        search = Search(Problem(objective, constraints[0], tol=Auto.tol), first, stages[0][-1])
    for sizes in stages:
        with plain_mode(objective.device):
            fits = list(search.stage(sizes))
        yield from fits
        if len(fits) < len(sizes):
            return


class Search:
    """A stage grows greedily to its largest size, reads the data there, and shrinks with swaps.

    A size is also grown from the one before it if that ends worse than the greedy fit, or if the
    columns are entangled, since swaps then have many local optima.
    """

    def __init__(self, problem: Problem, first: Result, top: int) -> None:
        self.problem, objective = problem, problem.objective
        floor = objective.floor
        self.least = (
            -torch.inf if floor is None else floor + PERFECT * (problem.start.value - floor)
        )
        self.entangled = False
        self.working_set: WorkingSet | None = None
        self.loss, self.last = first.loss, objective.encode(first.coef, first.intercept)
        self.tableau = self._renewed(self.last, torch.zeros_like(self.last), top)

    def stage(self, sizes: Sequence[int]) -> Iterator[Result]:
        greedy = {}
        for size in sizes:
            self.tableau.resize(size)
            greedy[size] = self.tableau.loss + self.tableau.resolution
        self._settle(sizes[-1])
        from_above = {size: self._reach(size) for size in reversed(sizes)}
        for size in sizes:
            step = from_above[size]
            if self.entangled or step.loss > min(greedy[size], self.loss):
                self._return()
                step = min(step, self._reach(size), key=lambda step: step.loss)
            if step.size < size or step.loss <= self.least or not self.tableau.accurate:
                return
            yield self._result(step)
        self._return()

    def _settle(self, size: int) -> None:
        """Read the data once, or while that gains if near-twins crowd each other out of a pass."""
        for _ in range(PASSES):
            if not self.tableau.accurate:
                return
            x, gains = self._lifted(self.tableau.x), self._lifted(self.tableau.gains)
            self.entangled = self.tableau.entangled
            self.tableau = self._renewed(x, None if self.entangled else gains, size)
            before = self.tableau.loss
            if not self.entangled or self._reach(size).loss > before - NOTABLE * abs(before):
                return

    def _return(self) -> None:
        """Put the tableau on the support of the last result."""
        self.tableau.move_to(self.problem.support(self.last)[self.tableau.indices])

    def _reach(self, size: int) -> Step:
        tableau = self.tableau
        tableau.resize(size)
        tableau.swap(size if self.entangled else WEAKEST)
        return Step(tableau.loss, tableau.size, tableau.x)

    def _renewed(self, x: Tensor, gains: Tensor | None, size: int) -> Tableau:
        """Read the data at x. The working set's exact `gains` suffice unless there are twins."""
        fit = TrueFit(self.problem.objective.at(x), Budget(self.problem), Meter())
        scores = thorough_scores(fit, THOROUGH) if gains is None else fit.marginal.maximum(gains)
        scores.masked_fill_((self.last != 0) & ~fit.mask, torch.finfo(scores.dtype).max)
        fresh = max(FRESH, size // 2)
        most = size + 3 * fresh + int(self.problem.free.sum())
        self.working_set = renew(fit, self.working_set, scores, fresh, most)
        return Tableau(fit.model(*self.working_set).start)

    def _lifted(self, values: Tensor) -> Tensor:
        return torch.zeros_like(self.last).index_copy_(0, self.tableau.indices, values)

    def _result(self, step: Step) -> Result:
        history = (self.loss, step.loss)
        self.loss, self.last = step.loss, self._lifted(step.x)
        coef, intercept = self.problem.decode(self.last)
        support, link = coef.flatten().nonzero()[:, 0], self.problem.objective.link
        return Result(coef, intercept, support, step.loss, Status.CONVERGED, 1, history, link)


def _stages(objective: Objective, constraints: Sequence[Constraint]) -> list[list[int]]:
    first = constraints[0]
    if not objective.quadratic or not _is_plain(first, first):
        return []
    stages: list[list[int]] = []
    size, end = first.count(objective.shape) or 0, 0.0
    for constraint in constraints[1:]:
        before, size = size, constraint.count(objective.shape) or 0
        reach = before + max(STRIDE, GROWTH * before)
        if not (_is_plain(constraint, first) and before < size <= reach):
            break
        if constraint.capacity(objective.shape) > LARGEST:
            break
        if size > end:
            stages.append([])
            end = reach
        stages[-1].append(size)
    return stages


def _is_plain(constraint: Constraint, first: Constraint) -> bool:
    limits = (constraint.lower, constraint.upper, constraint.radius)
    unlimited = all(limit is None for limit in limits)
    return type(constraint) is TopK and unlimited and constraint.keep is first.keep
