"""The search beyond a local optimum: enumeration, or the cycles of a beam."""

from dataclasses import dataclass

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.batch import QuadraticBatch, evaluation_work
from torchsparse_opt.objectives.glm.linear import LinearLoss
from torchsparse_opt.runtime.evaluations import evaluations_so_far
from torchsparse_opt.solvers.base import State
from torchsparse_opt.solvers.status import Status

from .allowance import patience_for, work_for
from .beam import Beam
from .constants import BROAD, EARNED, ENUMERATION, FINALISTS, KINKED, ROUND
from .descent import fast, splice
from .enumeration import best_of_all
from .local import Local, WorkingSet
from .planning import on_columns, on_working_set
from .walkers import Walkers


@dataclass(frozen=True)
class SearchState(State):
    """`point` is the best so far, and `status` is set once the search has ended."""

    allowance: float = 0.0  # the work that is left
    patience: float = 0.0  # cycles without a gain that end the search
    idle: int = 0  # cycles since the last improvement
    beam: Beam | None = None
    exhaustive: bool = False  # every support has been tried


def begin(
    local: Local, risk: float, working_set: WorkingSet | None, effort: float
) -> SearchState | Point:
    """Enumerate the supports if they are few, and else set the work that the search may take.

    Where refits come one at a time, a broad splice is tried first. A gain is returned as a point.
    """
    allowance = work_for(local, risk, effort)
    affordable = min(max(allowance, effort * ENUMERATION[0]), effort * ENUMERATION[1])
    if local.curvature[1]:
        affordable = effort * KINKED
    if (point := best_of_all(local, working_set, affordable)) is not None:
        return SearchState(point, exhaustive=True, status=Status.CONVERGED)
    if not allowance:
        return SearchState(local.point, status=Status.CONVERGED)
    serial = not (local.exact or isinstance(local.objective, LinearLoss))
    if serial and (point := splice(local, [BROAD])) is not None:
        return point
    beam = on_columns(local, allowance)
    patience = effort * patience_for(local, risk, beam is not None and beam.plan.climbs)
    return SearchState(local.point, allowance, patience, beam=beam)


def search(
    local: Local, state: SearchState, working_set: WorkingSet | None, effort: float
) -> tuple[SearchState, WorkingSet | None]:
    """One cycle, and the true loss's verdict on what it found."""
    beam, left = state.beam, state.allowance
    if beam is None or _is_stale(local, beam.walkers):
        beam, working_set = on_working_set(local, working_set, left, beam)
    elif beam.cycles:
        left += beam.walkers.batch.work  # a batch counts all its work since it was made
    with fast(beam.walkers):
        beam = beam.cycled(left - beam.walkers.batch.work)
    point, work = _verdict(local, beam.walkers)
    left -= beam.walkers.batch.work + work
    if local.improved_by(point):
        idle, left = 0, max(left, effort * EARNED)
    else:
        idle, point = state.idle + 1, local.point
    floor = local.objective.floor
    perfect = floor is not None and point.value <= floor + local.resolution
    ended = perfect or idle >= state.patience or left < max(ROUND / 3, 3 * beam.plan.level)
    status = Status.CONVERGED if ended else None
    return SearchState(point, left, state.patience, idle, beam, status=status), working_set


def _is_stale(local: Local, walkers: Walkers) -> bool:
    """Whether they are on the model of another point, or its working set has been searched."""
    if not isinstance(batch := walkers.batch, QuadraticBatch):
        return False
    searched = batch.work > 2 * ROUND and batch.padding < local.objective.size
    return searched or not (local.exact or batch.point.x is local.point.x)


def _verdict(local: Local, found: Walkers) -> tuple[Point, float]:
    """The best of the finds by the true loss, and any work that their own batch has not counted."""
    work = 0.0
    if isinstance(found.batch, QuadraticBatch) and not local.exact:
        if (start := local.on_loss(found)) is None:
            return _best_refit(local, found)
        count = int(ROUND / 2 / start.batch.refit_work(found.fits.x.shape[1]))  # a model errs
        units = found.units[: max(FINALISTS, count)].clone()
        found, work = start.copies(len(units)).moved(units), start.batch.work
    elif not local.exact:  # the beam's own fits are rough
        found = found.first(FINALISTS).moved(found.units[:FINALISTS].clone())
    best = found.take(found.losses.argmin(0, keepdim=True))
    better = best.loss < local.point.value - local.resolution
    return local.adopt(best) if better else local.point, work


def _best_refit(local: Local, found: Walkers) -> tuple[Point, float]:
    """The same by refits one at a time: of the finalists, and of more while that is cheap."""
    before, fits, work = evaluations_so_far(), [], 0.0
    for walker in found.each():
        fits.append(local.adopt(walker))
        work = (evaluations_so_far() - before) * evaluation_work(local.objective)
        if len(fits) >= FINALISTS and work > ROUND:
            break
    return min(fits, key=lambda point: point.value), work
