"""`Auto` along a rising sequence of budgets, with warm starts and shared working sets."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import Objective
from torchsparse_opt.objectives.minimize.newton import factorable
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.modes import plain_mode
from torchsparse_opt.solvers.classic.steps.units import unit_limit
from torchsparse_opt.solvers.coordinates import decode
from torchsparse_opt.solvers.loop import Run
from torchsparse_opt.solvers.optimality import confirmed
from torchsparse_opt.solvers.problem import Problem
from torchsparse_opt.solvers.result import Result
from torchsparse_opt.solvers.routes import choose_route
from torchsparse_opt.solvers.solve import prepare

from . import moves
from .batches.base import padded
from .constants import MIN_CANDIDATES, ROUND_FLOPS
from .descent import descend, screen, without_autograd
from .local import LocalModel, WorkingSet
from .planning import ranked
from .solver import Auto, AutoState
from .supports import SupportBatch
from .tableau import Tableau

# with less of a column outside the support's span, its gradient understates it
MIN_UNSPANNED_SHARE = 0.4
MAX_RENEWALS = 3  # further working sets in a stage, where correlated columns hide each other


def sweep(
    objective: Objective,
    constraints: Iterable[Constraint],
    *,
    init: Result | None = None,
    effort: float = 1.0,
    seed: int = 0,
) -> Iterator[Result]:
    """Solve for each budget in turn. Together they get the cost that `effort` allows one search.

    Nearby counts form a stage, which reads the data for its largest alone. The others are reached
    step by step on that one's working set.
    """
    constraints = list(constraints)
    solver = Auto(effort / max(1, len(constraints)))
    state: AutoState | None = None
    while constraints:
        constraint = constraints.pop(0)
        run = prepare(objective, constraint, solver, init=None if state else init, seed=seed)
        if state and choose_route(run.problem, solver.effort).solver:  # which starts from `init`
            state, run = None, prepare(objective, constraint, solver, init=init, seed=seed)
        state = _finish(run, state and AutoState(state.point, working_set=state.working_set))
        yield (latest := run.result())
        problem = run.problem
        while problems := _stage(problem, constraints):
            del constraints[: len(problems)]
            with plain_mode(objective.device):
                state, x, losses, done = _walk_through(problems, state)
            for problem, point, loss, final in zip(problems, x, losses, done, strict=True):
                if final and loss < latest.loss and not effort:
                    latest = _result_like(latest, problem, point, loss)
                else:
                    start = (
                        point
                        if loss < latest.loss
                        else objective.encode(latest.coef, latest.intercept)
                    )
                    with plain_mode(objective.device):
                        begun = AutoState(objective.at(start), descending=bool(effort))
                    _finish(run := Run(problem, solver), begun)
                    fit = run.result()
                    latest = latest if torch.equal(fit.support, latest.support) else fit
                yield latest
        init = latest


def _finish(run: Run, state: AutoState | None) -> AutoState:
    run.state = state
    while run.status is None:
        run.advance()
    return (
        replace(run.state, point=run.best)
        if isinstance(run.state, AutoState)
        else AutoState(run.best)
    )


def _stage(below: Problem, constraints: Sequence[Constraint]) -> list[Problem]:
    """The next problems, for as long as they differ from `below` in nothing but a nearby count."""
    objective, own, low = below.objective, below.constraint, unit_limit(below)
    batched = objective.quadratic or objective.rows is not None
    if low is None or not batched or own.radius is not None or own.count(below.shape) is None:
        return []
    problems: list[Problem] = []
    last = low
    for constraint in constraints:
        count = constraint.count(below.shape)
        if count is None or not last < count <= low + max(MIN_CANDIDATES, low // 2):
            break
        problem, last = below.resized(count), count
        if problem.constraint != constraint or not factorable(objective, problem.capacity):
            break
        problems.append(problem)
    return problems if len(problems) > 1 else []


def _walk_through(
    problems: Sequence[Problem], below: AutoState
) -> tuple[AutoState, Tensor, list[float], list[bool]]:
    """The state at the last problem; and each one's point, its loss, and whether that is final."""
    largest, limits = problems[-1], [unit_limit(problem) or 0 for problem in problems]
    local, working_set = _working_set(LocalModel(largest, below.point), below.working_set)
    start = local.model(working_set)
    start = start if local.exact else local.on_loss(start) or start
    with without_autograd(start):
        bottom = start.moved(start.space.used(padded(below.point.x[None, start.space.indices])))
        if local.exact and Tableau.serves(start):
            steps = _floating_selection(bottom, limits, start.unspanned < MIN_UNSPANNED_SHARE)
        else:
            steps = _forward_selection(bottom, limits)
    x = start.batch.lift_spread(torch.cat([x for _, x in steps])).clone()
    losses = [loss for loss, _ in steps]
    done = confirmed(problems, x, losses) if local.exact else [False] * len(x)
    return AutoState(local.objective.at(x[-1]), working_set=working_set), x, losses, done


def _working_set(below: LocalModel, old: WorkingSet | None) -> tuple[LocalModel, WorkingSet]:
    """A point near the largest fit, and a working set screened there and at the smaller fit."""
    working_set = screen(below, old)
    if len(working_set[0]) == below.objective.size:
        return below, working_set
    point, working_set, _ = descend(below, working_set, screened=True)
    local = LocalModel(below.problem, point)
    if local.exact and local.model(working_set).unspanned < MIN_UNSPANNED_SHARE:
        fresh = local.problem.capacity + 2 * MIN_CANDIDATES
        for _ in range(MAX_RENEWALS):
            scores = ranked(local, below.point.x[None], ROUND_FLOPS)[0]
            working_set = local.renew(working_set, scores, fresh, 4 * fresh)
            point, working_set, optimum = descend(local, working_set, screened=True)
            if optimum is not None:
                break
            local = LocalModel(below.problem, point)
        return local, working_set
    local.gains = local.gains.masked_fill((below.point.x != 0) & ~local.support, local.loss_scale)
    return local, screen(local, working_set)


def _forward_selection(current: SupportBatch, limits: Sequence[int]) -> list[tuple[float, Tensor]]:
    """Forward selection: each size's loss, and its coefficients by position."""
    steps = []
    for limit in limits:
        current = moves.fill(current.limited(limit))
        steps.append((float(current.losses), current.batch.spread(current.fits)))
    return steps


def _floating_selection(
    current: SupportBatch, limits: Sequence[int], correlated: bool
) -> list[tuple[float, Tensor]]:
    """Floating selection (Pudil et al., 1994): forward, then backward with swaps at each size.

    Returns each size's loss and coefficients. Among `correlated` columns swaps have many local
    optima, so they are made on the way up too.
    """
    tableau, steps = Tableau(current, limits[-1] + 1 - current.units.shape[1]), []
    for limit in limits:
        tableau.resize(limit)
        loss = tableau.settle(limit) if correlated else float(tableau.losses)
        steps.append((loss, tableau.spread()))
    for place in reversed(range(len(limits))):
        tableau.resize(limits[place])
        if (loss := tableau.settle(limits[place] if correlated else MIN_CANDIDATES // 2)) < steps[
            place
        ][0]:
            steps[place] = loss, tableau.spread()
    return steps


def _result_like(other: Result, problem: Problem, x: Tensor, loss: float) -> Result:
    coef, intercept = decode(problem.objective, problem.constraint, x)
    support, history = coef.flatten().nonzero()[:, 0], (other.loss, loss)
    fit = replace(other, coef=coef, intercept=intercept, support=support, loss=loss)
    if model := as_linear(problem.objective):
        fit = replace(fit, _columns=model.describe(support))
    return replace(fit, n_iter=1, history=history, n_evaluations=1)
