"""Auto along a rising sequence of budgets."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from torch import Tensor

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import Objective
from torchsparse_opt.objectives.batch import padded
from torchsparse_opt.objectives.minimize.newton import factorable
from torchsparse_opt.runtime.modes import plain_mode
from torchsparse_opt.solvers.loop import Run
from torchsparse_opt.solvers.result import Result
from torchsparse_opt.solvers.solve import prepare

from . import moves
from .constants import SPARE
from .descent import exact, fast, screen, settle
from .local import Local
from .solver import Auto, AutoState
from .space import unit_limit
from .walkers import Walkers


def sweep(
    objective: Objective,
    constraints: Iterable[Constraint],
    *,
    init: Result | None = None,
    effort: float = 1.0,
    seed: int = 0,
) -> Iterator[Result]:
    """Solve for each budget in turn. They share the work that `effort` allows one search.

    Nearby budgets form a stage. Only its largest reads the data: the others are reached on that
    one's working set, both by shrinking from above and by growing from below.
    """
    constraints = list(constraints)
    solver = Auto(effort / max(1, len(constraints)))
    state: AutoState | None = None
    runs = (
        prepare(objective, constraint, solver, init=None if place else init, seed=seed)
        for place, constraint in enumerate(constraints)
    )
    for stage in _stages(runs):
        largest = stage[-1]
        if state is not None:
            largest.restart(AutoState(state.point, working_set=state.working_set))
        below, state = state, _finish(largest)
        if len(stage) > 1 and below is not None:
            with plain_mode(objective.device):
                for run, x in zip(stage, _between(stage, below, state), strict=True):
                    run.restart(AutoState(objective.at(x), descending=bool(effort)))
        for run in stage:
            state = replace(state, point=_finish(run).point)
            yield run.result()


def _finish(run: Run) -> AutoState:
    while run.status is None:
        run.advance()
    state = run.state
    return state if isinstance(state, AutoState) and not state.delegated else AutoState(run.best)


def _stages(runs: Iterable[Run]) -> Iterator[list[Run]]:
    """The first run alone, and then runs of budgets that differ in nothing but a nearby count."""
    stage: list[Run] = []
    reach = -1
    for run in runs:
        if stage and not (_nested(stage[-1], run) and (unit_limit(run.problem) or 0) <= reach):
            yield stage
            below = unit_limit(stage[-1].problem) or 0
            stage, reach = [], (below + max(SPARE, below // 2) if _nested(stage[-1], run) else -1)
        stage.append(run)
    yield from [stage] * bool(stage)


def _nested(smaller: Run, larger: Run) -> bool:
    problem, objective = larger.problem, larger.problem.objective
    low, high = unit_limit(smaller.problem), unit_limit(problem)
    if low is None or high is None or low > high or problem.constraint.radius is not None:
        return False
    batched = objective.quadratic or objective.rows is not None
    if not batched or not factorable(objective, problem.capacity):
        return False
    return problem.constraint.count(
        problem.shape
    ) is not None and smaller.problem.constraint == problem.constraint.resized(low)


def _between(runs: Sequence[Run], below: AutoState, above: AutoState) -> list[Tensor]:
    """A point for each run, on the working set of the fits below and above them."""
    limits = [unit_limit(run.problem) or 0 for run in runs]
    local = Local(runs[-1].problem, above.point)
    local.gains = local.gains.masked_fill((below.point.x != 0) & ~local.support, local.height)
    top = local.model(screen(local, above.working_set))
    top = top if local.exact else exact(local, top)
    with fast(top):
        falling = list(_resized(top, reversed(limits)))[::-1]
        walker = top.moved(top.space.used(padded(below.point.x[None, top.space.indices])))
        best = []
        for limit, other in zip(limits, falling, strict=True):
            (walker,) = _resized(walker, [limit], other)
            best.append(walker)
    return [walker.batch.lift(walker.fits)[0].clone() for walker in best]


def _resized(
    walker: Walkers, limits: Iterable[int], rival: Walkers | None = None
) -> Iterator[Walkers]:
    for limit in limits:
        space = copy.copy(walker.space)
        space.limit = limit
        walker = moves.fill(moves.shrink(replace(walker, space=space)))
        if rival is not None and not walker.beats(rival):
            walker = rival
        elif walker.options == 1:
            walker = settle(walker)
        yield walker
