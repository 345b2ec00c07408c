"""The search beyond a local optimum: enumeration, or the cycles of a beam."""

from dataclasses import dataclass, replace

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.batch import QuadraticBatch
from torchsparse_opt.objectives.glm.batch import LinearBatch
from torchsparse_opt.objectives.glm.linear import LinearLoss
from torchsparse_opt.runtime.evaluations import evaluations_so_far
from torchsparse_opt.solvers.base import State
from torchsparse_opt.solvers.status import Status

from .allowance import least_work, work_for
from .beam import Beam
from .constants import (
    ACCURATE,
    BROAD,
    EARNED,
    ENUMERATION,
    EXCHANGES,
    FINALISTS,
    IDLE,
    KINKED,
    MOST_RISK,
    ROUND,
    SWAPS,
)
from .descent import adopt, exact, fast, settle, splice
from .enumeration import best_of_all, best_on_model, best_swap
from .local import Local, WorkingSet
from .planning import on_columns, on_working_set
from .serial import SerialBatch, evaluation_work
from .tableau import Tableau
from .walkers import Walkers


@dataclass(frozen=True)
class SearchState(State):
    """`point` is the best so far, and `status` is set once the search has ended."""

    allowance: float = 0.0  # the work that is left
    reserve: float = 0.0  # further work, which improvements earn
    idle: int = 0  # cycles since the last improvement
    beam: Beam | None = None
    on_model: bool = True  # whether a beam on a working set moves on the model, or on the loss
    splicing: bool = False  # whether a broad splice on the true loss is next
    exhaustive: bool = False  # every support has been tried


def begin(
    local: Local, risk: float, working_set: WorkingSet | None, effort: float
) -> SearchState | Point:
    """Enumerate the supports if they are few, and else set the work that the search may take.

    If a swap still gains on the true loss, this returns its fit, from which to descend first.
    """
    allowance, reserve = work_for(local, risk, effort)
    affordable = min(max(allowance, effort * ENUMERATION[0]), effort * ENUMERATION[1])
    if local.curvature[1]:
        affordable = effort * KINKED
    if (point := best_of_all(local, working_set, affordable)) is not None:
        return SearchState(point, exhaustive=True, status=Status.CONVERGED)
    if (point := best_swap(local, effort * SWAPS)) is not None:
        return point
    if beam := on_columns(local, allowance):
        return SearchState(local.point, allowance - beam.walkers.batch.work, reserve, beam=beam)
    status = Status.CONVERGED if allowance < least_work(local) else None
    serial = not (local.exact or isinstance(local.objective, LinearLoss))
    return SearchState(local.point, allowance, reserve, splicing=serial, status=status)


def search(
    local: Local, state: SearchState, working_set: WorkingSet | None, effort: float
) -> tuple[SearchState, WorkingSet | None]:
    """One cycle, and the true loss's verdict on what it found."""
    if state.splicing:
        return _spliced(local, state, working_set), working_set
    beam, before = state.beam, 0.0
    if beam is None or _is_stale(local, beam, state.on_model):
        beam, working_set = on_working_set(
            local, working_set, state.allowance, state.on_model, beam
        )
    else:
        before = beam.walkers.batch.work
    with fast(beam.walkers):
        beam = _advanced(local, beam, first=beam is not state.beam or not beam.cycles)
    found, misled = _on_loss(local, beam.walkers)
    spent = sum(batch.work for batch in {beam.walkers.batch, found.batch}) - before
    state = replace(state, beam=beam, allowance=state.allowance - spent, idle=state.idle + 1)
    state = replace(state, on_model=state.on_model and not misled)
    if beam.plan.climbs and beam.cycles == 1 and local.objective.size < (local.objective.rows or 0):
        state = replace(state, idle=IDLE)  # if it finds nothing new, two searches have agreed
    better = found.loss < local.point.value - local.resolution
    if better and local.improved_by(point := adopt(local, found)):
        earned = min(state.reserve, EARNED * effort)
        allowance, reserve = state.allowance + earned, state.reserve - earned
        if local.point.value - point.value > MOST_RISK * local.height:  # far from done
            allowance = max(allowance, EARNED * effort)
        state = replace(state, point=point, idle=0, allowance=allowance, reserve=reserve)
    if state.idle >= IDLE * effort or state.allowance < ROUND / 2:
        state = replace(state, status=Status.CONVERGED)
    return state, working_set


def _spliced(local: Local, state: SearchState, working_set: WorkingSet | None) -> SearchState:
    """Two bold moves, where refits are too dear to make many. They go on for as long as they gain.

    The model's best support of all serves where it is accurate, and a splice where it is poor.
    """
    before = evaluations_so_far()
    better = best_on_model(local, working_set, ENUMERATION[1]) or splice(local, [BROAD])
    allowance = state.allowance - (evaluations_so_far() - before) * evaluation_work(local.objective)
    return replace(
        state, point=better or local.point, allowance=allowance, splicing=better is not None
    )


def _is_stale(local: Local, beam: Beam, on_model: bool) -> bool:
    """Whether the beam's model is that of another point, or its working set has been searched."""
    batch = beam.walkers.batch
    if isinstance(batch, LinearBatch):
        return False
    if not local.exact and (
        batch.point.x is not local.point.x or isinstance(batch, QuadraticBatch) != on_model
    ):
        return True
    return batch.work > 2 * ROUND and batch.padding < local.objective.size


def _advanced(local: Local, beam: Beam, first: bool) -> Beam:
    """A cycle moves the cheap units. Where scores are exact, swaps then move the dear ones."""
    if isinstance(beam.walkers.batch, QuadraticBatch) or Tableau.serves(beam.walkers):
        if first and (near := settle(beam.walkers, EXCHANGES)).beats(beam.walkers):
            return replace(beam, walkers=near)
        if local.exact:
            beam = beam.cycled()
            return replace(beam, walkers=settle(beam.walkers.copies(1), EXCHANGES))
    return beam.cycled()


def _on_loss(local: Local, found: Walkers) -> tuple[Walkers, bool]:
    """The best support after refits on the true loss, and whether the model is too poor to use.

    Where refits come in batches the model serves however it errs, since many finds are tried.
    """
    if local.exact or isinstance(found.batch, SerialBatch):
        return found.copies(1), False
    start, count = found, FINALISTS
    if isinstance(found.batch, QuadraticBatch):
        start = exact(local, found)
        count = max(count, int(ROUND / 2 / start.batch.refit_work(found.fits.x.shape[1])))
    serial = isinstance(start.batch, SerialBatch)
    units = found.units[: FINALISTS if serial else count].clone()
    refitted = (found.first(count) if start is found else start.copies(len(units))).moved(units)
    error = (refitted.losses - found.losses[: len(units)]).abs().mean()
    best = refitted.take(refitted.losses.argmin(0, keepdim=True))
    return best, serial and not error < ACCURATE * local.height
