"""The search beyond a local optimum: enumeration, or rounds of tabu search."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.batch import ENTRY, OPERATION, QuadraticBatch
from torchsparse_opt.solvers.base import State
from torchsparse_opt.solvers.status import Status

from .allowance import least_work, work_for
from .constants import (
    ACCURATE,
    AGREED,
    FINALISTS,
    LOOSE,
    RESUMED,
    ROUND,
    SPARE,
    TYPICAL,
    WALKERS,
    WIDER,
    WIDEST,
)
from .descent import adopt, exact, fast
from .local import Local, WorkingSet
from .serial import SerialBatch
from .space import Space, unit_limit
from .tableau import Tableau
from .tabu import enumerated, walk
from .walkers import Walkers


@dataclass(frozen=True)
class SearchState(State):
    """`point` is the best so far, and `status` is set once the search has ended."""

    allowance: float = 0.0  # the work that is left
    reserve: float = 0.0  # further work, which improvements earn
    agreement: float = 0.0  # shares of the walkers that came back, since the last improvement
    on_model: bool = True  # whether the walkers move on the quadratic model, or on the loss
    others: Tensor | None = None  # the best places where walkers ended: (count, size)
    exhaustive: bool = False  # every support has been tried


def begin(local: Local, risk: float, working_set: WorkingSet | None, effort: float) -> SearchState:
    """Enumerate the supports if they are few, and else set the work that the search may take."""
    allowance, reserve = work_for(local, risk, effort)
    affordable = min(max(allowance, effort * ROUND / 3), effort * ROUND * 3)
    if (point := _enumerate(local, working_set, affordable)) is not None:
        return SearchState(point, exhaustive=True, status=Status.CONVERGED)
    batched = not (local.exact or local.radius) and local.point.smoothed is not None
    on_model = not batched or risk < TYPICAL
    status = Status.CONVERGED if allowance < least_work(local) else None
    return SearchState(local.point, allowance, reserve, on_model=on_model, status=status)


def search(
    local: Local, state: SearchState, working_set: WorkingSet | None, effort: float
) -> tuple[SearchState, WorkingSet | None]:
    """One round: a new working set, a walk on it, and the true loss's verdict."""
    budget = min(state.allowance, ROUND if state.on_model else 4 * ROUND)
    start, working_set, work = _start(local, state, working_set, budget)
    overhead, each = _exchange_work(start)
    serial = isinstance(start.batch, SerialBatch)
    if not (state.on_model or serial) and 4 * each > budget:
        return search(local, replace(state, on_model=True), working_set, effort)
    if each > state.allowance:
        return replace(state, status=Status.CONVERGED), working_set
    count = max(2, min(WALKERS, round(3 * overhead / each)))
    steps = max(2, min(start.units.shape[1] + 2, int(budget / (count * each + overhead))))
    wider = WIDER if local.exact and Tableau.serves(start) and not start.units.is_cpu else 1
    with fast(start):
        found, agreement = walk(start, wider * count, steps, local.generator, state.others)
    found, misled = _on_loss(local, found)
    found = _distinct(found, RESUMED)
    better = found.losses[0] < local.point.value - local.resolution
    point = adopt(local, found.copies(1)) if better else local.point
    state = replace(
        state,
        allowance=state.allowance - work - sum(batch.work for batch in {start.batch, found.batch}),
        agreement=state.agreement + agreement * (not misled),
        on_model=state.on_model and not misled,
        others=found.batch.lift(found.fits).clone(),
    )
    if local.improved_by(point):
        earned = min(state.reserve, 3 * ROUND * effort)
        allowance, reserve = state.allowance + earned, state.reserve - earned
        state = replace(state, point=point, agreement=0.0, allowance=allowance, reserve=reserve)
    if state.agreement >= AGREED * effort or state.allowance < ROUND / 2:
        state = replace(state, status=Status.CONVERGED)
    return state, working_set


def _exchange_work(start: Walkers) -> tuple[float, float]:
    """The overhead of one exchange by all the walkers, and each one's own work in it."""
    batch, size = start.batch, start.fits.x.shape[1]
    if Tableau.serves(start):
        return 2 * Tableau.OVERHEAD, 2 * Tableau.move_work(start)
    each = 2 * (batch.expand_work(size) + start.options * batch.refit_work(size))
    return 2 * batch.overhead, each + (start.space.limit is None) * 200 * OPERATION


def _start(
    local: Local, state: SearchState, old: WorkingSet | None, budget: float
) -> tuple[Walkers, WorkingSet | None, float]:
    """A walker at the point, on as wide a working set as the round can afford, and that work."""
    objective, k = local.objective, local.problem.capacity
    if local.exact and old is not None and len(old[0]) == objective.size:
        return local.model(old), old, 0.0
    scores, work = ranked(local, state.others, budget)
    width = math.isqrt(int(max(0, budget) / local.block_work(1, 1))) if objective.rows else 0
    most = local.fixed + max(min(width, WIDEST), 2 * k + SPARE)
    if not (state.on_model or local.radius):
        indices = local.listed(
            local.support
            | local.best(scores, most * objective.shape[:-1].numel() ** 0.5 * 2 / 3 - k)
        )
        if batch := local.point.batch(indices, local.problem.region):
            space = Space(local.problem, indices, local.fixed, unit_limit(local.problem))
            return Walkers.at_point(batch, space, local.resolution), None, work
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


def _on_loss(local: Local, found: Walkers) -> tuple[Walkers, bool]:
    """The supports refitted on the true loss, and whether the model is too poor to go on with.

    Where refits come in batches the model serves however it errs, since all its finds are tried.
    """
    if local.exact or isinstance(found.batch, SerialBatch):
        return found, False
    if not isinstance(found.batch, QuadraticBatch):
        return found.moved(found.units), False
    start = exact(local, found)
    serial = isinstance(start.batch, SerialBatch)
    affordable = ROUND // start.batch.refit_work(found.fits.x.shape[1])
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


def _enumerate(local: Local, old: WorkingSet | None, allowance: float) -> Point | None:
    """The best of all supports, if that much work tries them all."""
    problem, limit, size = local.problem, unit_limit(local.problem), local.objective.size
    if (
        limit is None
        or problem.partition is None
        or local.block_work(size, size) + 100 * size**2 > allowance
    ):
        return None
    units = size - local.fixed if problem.partition.labels is None else problem.partition.n_groups
    if (count := math.comb(units, min(limit, units))) > allowance / (OPERATION / 4):
        return None
    start = local.model(
        old if local.exact and old and len(old[0]) == size else local.on(~problem.free)
    )
    start = start if local.exact else exact(local, start)
    if count * start.batch.refit_work(problem.capacity + local.fixed) > allowance:
        return None
    with fast(start):
        found = enumerated(start, WALKERS)
    found = found if local.exact else found.moved(found.units)
    close = found.losses < min(local.point.value, float(found.losses.min())) + LOOSE * local.height
    fits = [
        adopt(local, found.take(place))
        for place in found.losses.argsort()[: min(FINALISTS, int(close.sum())), None]
    ]
    return min(filter(local.improved_by, fits), key=lambda point: point.value, default=local.point)
