"""Auto along a rising sequence of budgets."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

from torchsparse_opt.constraints import Constraint
from torchsparse_opt.objectives import Objective
from torchsparse_opt.runtime.modes import plain_mode
from torchsparse_opt.solvers.loop import Run
from torchsparse_opt.solvers.result import Result
from torchsparse_opt.solvers.solve import prepare
from torchsparse_opt.solvers.status import Status

from . import moves
from .budget import Budget
from .descent import has_model
from .effort import Meter
from .refit import TrueFit
from .solver import ALLOWANCE, Auto, AutoState
from .stepwise import stepwise

STALE = 0.08  # the share by which k may grow before the data is read again
SMALLEST_BOUT = 40.0  # less work than this is saved up for a later budget


def sweep(
    objective: Objective,
    constraints: Iterable[Constraint],
    *,
    init: Result | None = None,
    effort: float = 1.0,
    seed: int = 0,
) -> Iterator[Result]:
    """Solve for each budget in turn, from the fit and the working set of the one before.

    The budgets share the work that `effort` allows one answer in doubt. With no effort to spend,
    a quadratic is solved stepwise for as far as that goes.
    """
    constraints = list(constraints)
    if objective.quadratic and not effort and len(constraints) > 2:
        (first,) = _in_turn(objective, constraints[:1], init, effort, seed)
        for init in chain([first], stepwise(objective, tuple(constraints), first)):
            del constraints[0]
            yield init
    yield from _in_turn(objective, constraints, init, effort, seed)


def _in_turn(
    objective: Objective,
    constraints: list[Constraint],
    init: Result | None,
    effort: float,
    seed: int,
) -> Iterator[Result]:
    """While k has barely grown since the last pass, a quadratic needs only its working set."""
    state: AutoState | None = None
    credit, screened = 0.0, 0
    for constraint in constraints:
        credit += effort * ALLOWANCE / len(constraints)
        solver = Auto(credit / ALLOWANCE if credit > SMALLEST_BOUT else 0.0)
        run = prepare(
            objective, constraint, solver, init=init if state is None else None, seed=seed
        )
        if state is not None:
            run.state = AutoState(state.point, working_set=state.working_set)
        if run.problem.capacity > (1 + STALE) * screened or not _extend(run):
            screened = run.problem.capacity
        while run.status is None:
            run.advance()
        if isinstance(run.state, AutoState):
            state = run.state
            credit -= state.escape_work
        yield run.result()


def _extend(run: Run) -> bool:
    """Finish a run on the working set that it inherited, if that can be done."""
    state = run.state
    if not isinstance(state, AutoState) or state.working_set is None:
        return False
    with plain_mode(run.problem.device):
        fit = TrueFit(state.point, Budget(run.problem), Meter())
        if not (fit.objective.quadratic and has_model(fit)):
            return False
        found = moves.swap(moves.fill(fit.model(*state.working_set).start))
        run.state = replace(state, point=fit.adopt(found).point, status=Status.CONVERGED)
    return True
