"""The search beyond a local optimum: enumeration, or rounds of beam or tabu search."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.batch import ENTRY, OPERATION, QuadraticBatch
from torchsparse_opt.objectives.glm.linear import LinearLoss
from torchsparse_opt.runtime.evaluations import evaluations_so_far
from torchsparse_opt.solvers.base import State
from torchsparse_opt.solvers.status import Status

from .allowance import least_work, work_for
from .beam import Beam
from .constants import (
    ACCURATE,
    AGREED,
    BROAD,
    EARNED,
    ENUMERATION,
    FINALISTS,
    IDLE,
    KINKED,
    MOST_RISK,
    RESUMED,
    ROUND,
    SERIAL,
    SHORT_WALK,
    SPARE,
    SWAPS,
    TENURE,
    WALKERS,
    WIDER,
    WIDEST,
)
from .descent import adopt, exact, fast, settle, splice
from .enumeration import best_of_all, best_on_model, best_swap
from .local import Local, WorkingSet
from .serial import SerialBatch, evaluation_work
from .space import unit_limit
from .tableau import Tableau
from .tabu import walk
from .walkers import Walkers


@dataclass(frozen=True)
class SearchState(State):
    """`point` is the best so far, and `status` is set once the search has ended."""

    allowance: float = 0.0  # the work that is left
    reserve: float = 0.0  # further work, which improvements earn
    agreement: float = 0.0  # shares of the walkers that came back, since the last improvement
    on_model: bool = True  # whether the walkers move on the quadratic model, or on the loss
    others: Tensor | None = None  # the best places where walkers ended: (count, size)
    beam: Beam | None = None  # if that searches, in place of the walkers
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
    if beam := Beam.within(local, allowance):
        return SearchState(local.point, allowance, reserve, beam=beam)
    status = Status.CONVERGED if allowance < least_work(local) else None
    # The model misjudges distant supports. It serves only under a plain count, where it is cheap.
    batched = not local.exact and isinstance(local.objective, LinearLoss)
    on_model = not batched or (unit_limit(local.problem) is not None and not local.radius)
    serial = not (local.exact or batched)
    return SearchState(
        local.point, allowance, reserve, on_model=on_model, splicing=serial, status=status
    )


def search(
    local: Local, state: SearchState, working_set: WorkingSet | None, effort: float
) -> tuple[SearchState, WorkingSet | None]:
    """One round, and the true loss's verdict on what it found."""
    if state.splicing:
        return _spliced(local, state, working_set), working_set
    if state.beam is not None:
        found, state = _cycled(local, state, state.beam)
    else:
        found, state, working_set = _walked(local, state, working_set)
    better = found.loss < local.point.value - local.resolution
    if better and local.improved_by(point := adopt(local, found.copies(1))):
        earned = min(state.reserve, EARNED * effort)
        allowance, reserve = state.allowance + earned, state.reserve - earned
        if local.point.value - point.value > MOST_RISK * local.height:  # far from done
            allowance = max(allowance, EARNED * effort)
        state = replace(state, point=point, agreement=0.0, allowance=allowance, reserve=reserve)
    if state.agreement >= AGREED * effort or state.allowance < ROUND / 2:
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


def _cycled(local: Local, state: SearchState, old: Beam) -> tuple[Walkers, SearchState]:
    """The best support after one more cycle of the beam."""
    before = old.walkers.batch.work if old.cycles else 0.0
    beam = old.cycled()
    found = beam.walkers.first(FINALISTS)
    found = found if local.exact else _distinct(found.moved(found.units), 1)
    allowance, agreement = state.allowance - (found.batch.work - before), state.agreement + IDLE
    if beam.climbs and not old.cycles and local.objective.size < (local.objective.rows or 0):
        agreement = AGREED  # if it found nothing new, two searches from nothing have agreed
    return found, replace(state, beam=beam, allowance=allowance, agreement=agreement)


def _walked(
    local: Local, state: SearchState, working_set: WorkingSet | None
) -> tuple[Walkers, SearchState, WorkingSet]:
    """The best supports of a walk on a new working set."""
    budget = min(state.allowance, ROUND if state.on_model else SERIAL)
    start, working_set, work = _start(local, state, working_set, budget)
    # The wider set has the neighbours of insiders, which a short walk among groups may not try.
    first = state.others is None and start.space.labels is not None
    if first and (near := settle(start, TENURE)).beats(start):
        spent = replace(state, allowance=state.allowance - work - start.batch.work)
        return near, replace(spent, others=near.batch.lift(near.fits)), working_set
    overhead, each = _exchange_work(start)
    if not (state.on_model or isinstance(start.batch, SerialBatch)) and 4 * each > budget:
        return _walked(local, replace(state, on_model=True), working_set)
    if each > state.allowance:
        return start, replace(state, allowance=0.0), working_set
    count = max(2, min(WALKERS, round(3 * overhead / each)))
    steps = max(2, min(start.units.shape[1] + 2, int(budget / (count * each + overhead))))
    wider = WIDER if Tableau.serves(start) and not start.units.is_cpu else 1
    if wider > 1 and not local.exact:
        steps = min(steps, SHORT_WALK)
    with fast(start):
        found, agreement = walk(start, wider * count, steps, local.generator, state.others)
    found, misled = _on_loss(local, found, wider * ROUND)
    found = _distinct(found, RESUMED)
    state = replace(
        state,
        allowance=state.allowance - work - sum(batch.work for batch in {start.batch, found.batch}),
        agreement=state.agreement + agreement * (not misled),
        on_model=state.on_model and not misled,
        others=found.batch.lift(found.fits).clone(),
    )
    return found, state, working_set


def _exchange_work(start: Walkers) -> tuple[float, float]:
    """The overhead of one exchange by all the walkers, and each one's own work in it."""
    batch, size = start.batch, start.fits.x.shape[1]
    if Tableau.serves(start):
        return 2 * Tableau.OVERHEAD, 2 * Tableau.move_work(start)
    each = 2 * (batch.expand_work(size) + start.options * batch.refit_work(size))
    return 2 * batch.overhead, each + (start.space.limit is None) * 200 * OPERATION


def _start(
    local: Local, state: SearchState, old: WorkingSet | None, budget: float
) -> tuple[Walkers, WorkingSet, float]:
    """A walker at the point, on as wide a working set as the round can afford, and that work."""
    objective, k = local.objective, local.problem.capacity
    if local.exact and old is not None and len(old[0]) == objective.size:
        return local.model(old), old, 0.0
    scores, work = ranked(local, state.others, budget)
    width = math.isqrt(int(max(0, budget) / local.block_work(1, 1))) if objective.rows else 0
    most = local.fixed + max(min(width, WIDEST), 2 * k + SPARE)
    fresh = max(most // 2, most - len(old[0])) if local.exact and old is not None else most - k
    working_set = local.renew(old, scores, fresh, most)
    start = local.model(working_set)
    work += local.block_work(min(fresh, objective.size), len(working_set[0]))
    return start if state.on_model else exact(local, start), working_set, work


def ranked(local: Local, others: Tensor | None, budget: float) -> tuple[Tensor, float]:
    """A score from each outsider's best rank in several orders, and the work of making them.

    One that is close to an insider has a tiny gradient however good it is. It shows in its gain
    after a refit, or in the length of its step. The gradients at the other walkers' supports lead
    to distant ones.
    """
    objective, orders = local.objective, [local.gains[None]]
    work = 400 * OPERATION + ENTRY * objective.cost
    size = int(local.support.sum())
    if (rows_work := size * (objective.cost + size * objective.size)) < 2 * budget:
        working_set, diagonal = local.on(local.support), local.curvature[0]
        rows = local.curved.hessian(working_set[0])
        _, left = local.model(working_set).schur.complement(rows, diagonal)
        steps = local.point.gradient.abs() / left.abs() * (local.gains > 0)
        orders, work = [steps * local.point.gradient.abs(), steps], work + rows_work
    if others is not None:
        orders.append(objective.gradients(others).square_().div_(local.curvature[0]))
        work += (ENTRY + len(others)) * objective.cost
    table = torch.cat(orders).nan_to_num_(0).masked_fill_(local.support, 0)
    best, places = table.topk(min(objective.size, max(WIDEST, 4 * size)))
    ranks = (best > 0) / torch.ones_like(best).cumsum(1)
    scores = torch.zeros_like(local.gains)
    scores.scatter_reduce_(0, places.flatten(), ranks.flatten(), "amax")
    if others is not None:
        scores.masked_fill_(others.any(0) & ~local.support, 2)
    return scores, work


def _on_loss(local: Local, found: Walkers, budget: float) -> tuple[Walkers, bool]:
    """The supports refitted on the true loss, and whether the model is too poor to go on with.

    Where refits come in batches the model serves however it errs, since all its finds are tried.
    """
    if local.exact or isinstance(found.batch, SerialBatch):
        return found, False
    if not isinstance(found.batch, QuadraticBatch):
        return found.moved(found.units), False
    start = exact(local, found)
    serial = isinstance(start.batch, SerialBatch)
    affordable = budget // start.batch.refit_work(found.fits.x.shape[1])
    found = _distinct(found, max(FINALISTS, int(affordable) * (not serial)))
    refitted = start.copies(len(found.units)).moved(found.units.clone())
    error = (refitted.losses - found.losses).abs().mean()
    return refitted, serial and not error < ACCURATE * local.height


def _distinct(walkers: Walkers, most: int) -> Walkers:
    """One walker on each support, the best first."""
    order = walkers.losses.argsort()
    units = walkers.units[order].sort().values
    repeated = (units[:, None] == units).all(2).triu(1).any(0)
    return walkers.take(order[~repeated][:most])
