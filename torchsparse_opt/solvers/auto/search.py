"""The search beyond a local optimum: near-duplicate columns, enumeration, or beam search.

Its course does not depend on the effort, which only says where it ends. So a greater effort passes
through the answer of a lesser one.
"""

from dataclasses import dataclass, field, replace

from torchsparse_opt.objectives import Point
from torchsparse_opt.runtime.evaluations import evaluations_so_far
from torchsparse_opt.solvers.base import State
from torchsparse_opt.solvers.flops import evaluation_flops

from .allowance import max_search_cost, min_search_cost, patience_for
from .beam import Beam, Memory
from .constants import (
    ENUMERATION_FLOPS,
    MIN_FLOPS_AFTER_GAIN,
    N_FINALISTS,
    NEGLIGIBLE_FLOPS,
    ROUND_FLOPS,
    SKETCH_SIZE,
)
from .descent import without_autograd
from .enumeration import best_of_all
from .local import LocalModel, WorkingSet
from .planning import on_columns, on_working_set
from .supports import SupportBatch
from .twins import with_near_duplicates


@dataclass(frozen=True)
class SearchState(State):
    """The search's progress. `point` is the best so far, and the limits are for an effort of 1."""

    allowance: float = 0.0  # the cost limit
    patience: float = 0.0  # cycles without a gain that end the search
    spent: float = 0.0
    idle: int = 0  # cycles since the last gain
    needed: float = 0.0  # the cost that must still be affordable for another cycle
    exhaustive: bool = False  # every support has been tried
    memory: Memory | None = None
    beam: Beam | None = field(default=None, metadata={"saved": False})

    def goes_on(self, local: LocalModel, effort: float) -> bool:
        """Whether the search should make another cycle at this effort."""
        floor = local.objective.floor
        perfect = floor is not None and local.point.value <= floor + local.resolution
        affords = self.spent + self.needed <= effort * self.allowance
        return affords and not perfect and self.idle < effort * self.patience


def begin(
    local: LocalModel, expected_gain: float, working_set: WorkingSet | None, effort: float
) -> SearchState | Point:
    """Enumerate the supports if they are few, and else plan the cycles of a beam.

    Pairs of near-duplicate columns are tried first. A gain from these is returned as a point.
    """
    allowance, least = expected_gain * max_search_cost(local), min_search_cost(local)
    searches = effort * allowance >= least
    cheap = SKETCH_SIZE * local.objective.cost <= NEGLIGIBLE_FLOPS
    if (searches or cheap) and (point := with_near_duplicates(local)) is not None:
        return point
    affordable = min(max(allowance, ENUMERATION_FLOPS[0]), ENUMERATION_FLOPS[1])
    # Only where it is sure to find the best support may enumeration replace a lesser effort's beam.
    sure = local.objective.convex and not local.curvature[1]
    if (point := best_of_all(local, working_set, affordable * (effort if sure else 1))) is not None:
        return SearchState(point, exhaustive=True)
    if not searches:
        return SearchState(local.point)
    allowance = max(allowance, least)
    beam = on_columns(local, allowance)
    climbs = beam is not None and beam.plan.climbs
    needed = beam.size * beam.plan.level if beam and climbs else 0.0
    patience = patience_for(local, expected_gain, climbs)
    return SearchState(local.point, allowance, patience, needed=min(needed, allowance), beam=beam)


def search(
    local: LocalModel, state: SearchState, working_set: WorkingSet | None
) -> tuple[SearchState, WorkingSet | None]:
    """Run one cycle of the beam, and evaluate what it found on the true loss."""
    beam, before = state.beam, 0.0
    left = state.allowance - state.spent % state.allowance  # each unit of effort is spent alike
    if beam is None or _is_stale(local, beam.supports):
        beam, working_set = on_working_set(local, working_set, left, state.memory)
    elif beam.cycles:
        before = beam.supports.batch.work  # a batch counts its total cost since it was made
    with without_autograd(beam.supports):
        beam = beam.cycled(left + before - beam.supports.batch.work)
    point, work = _best_by_true_loss(local, beam.supports)
    spent = state.spent + beam.supports.batch.work - before + work
    needed = max(ROUND_FLOPS / 3, 3 * beam.plan.level)
    state = replace(state, spent=spent, needed=needed, memory=beam.memory, beam=beam)
    if local.improved_by(point):
        allowance = max(state.allowance, spent + MIN_FLOPS_AFTER_GAIN)
        return replace(state, point=point, idle=0, allowance=allowance), working_set
    return replace(state, point=local.point, idle=state.idle + 1), working_set


def _is_stale(local: LocalModel, supports: SupportBatch) -> bool:
    """Whether these supports are on another point's model, or their working set is exhausted."""
    if not (batch := supports.batch).closed_form:
        return False
    searched = batch.work > 2 * ROUND_FLOPS and batch.padding < local.objective.size
    return searched or not (local.exact or batch.point.x is local.point.x)


def _best_by_true_loss(local: LocalModel, found: SupportBatch) -> tuple[Point, float]:
    """The best of `found` by the true loss, and any cost that their own batch has not counted."""
    work = 0.0
    if found.batch.closed_form and not local.exact:
        if (start := local.on_loss(found)) is None:
            return _best_refit(local, found)
        count = int(
            ROUND_FLOPS / 2 / start.batch.refit_flops(found.fits.x.shape[1])
        )  # a model errs
        units = found.units[: max(N_FINALISTS, count)].clone()
        found, work = start.copies(len(units)).moved(units), start.batch.work
    elif not local.exact:  # the beam's own fits are rough
        found = found.first(N_FINALISTS).moved(found.units[:N_FINALISTS].clone())
    best = found.take(found.losses.argmin(0, keepdim=True))
    better = best.loss < local.point.value - local.resolution
    return local.adopt(best) if better else local.point, work


def _best_refit(local: LocalModel, found: SupportBatch) -> tuple[Point, float]:
    """The best of `found` and the cost, by serial refits: the finalists, and more while cheap."""
    before, fits, work = evaluations_so_far(), [], 0.0
    for one in found.each():
        fits.append(local.adopt(one))
        work = (evaluations_so_far() - before) * evaluation_flops(local.objective)
        if len(fits) >= N_FINALISTS and work > ROUND_FLOPS:
            break
    return min(fits, key=lambda point: point.value), work
