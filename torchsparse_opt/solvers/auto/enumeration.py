"""Trying every support, or every swap, where they are few."""

import math

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.batch import ENTRY, OPERATION, padded
from torchsparse_opt.objectives.glm.linear import LinearLoss
from torchsparse_opt.objectives.glm.work import LinearWork
from torchsparse_opt.solvers.problem import Problem

from .constants import BEAM, CHEAP, FINALISTS, LOOSE
from .descent import adopt, exact, fast
from .local import Local, WorkingSet
from .moves import without
from .space import unit_limit
from .walkers import Walkers


def best_of_all(local: Local, old: WorkingSet | None, allowance: float) -> Point | None:
    """The best of all supports, if that much work tries them all."""
    return _best(local, old, allowance, on_loss=not local.exact)


def best_on_model(local: Local, old: WorkingSet | None, allowance: float) -> Point | None:
    """The same on the quadratic model, if the true loss agrees that it is an improvement."""
    best = None if local.curvature[1] else _best(local, old, allowance, on_loss=False)
    return best if best is not None and local.improved_by(best) else None


def best_swap(local: Local, allowance: float) -> Point | None:
    """The best of all swaps by the true loss, if it gains and that much work refits them all.

    A linear model's quadratic model may underrate one severalfold, as for a rare category.
    """
    objective, (units, limit) = local.objective, _counts(local)
    if local.exact or not isinstance(objective, LinearLoss) or not 0 < limit < units:
        return None
    each = LinearWork.of(objective, objective.size, local.curvature[1])
    size = int(local.support.sum())
    work = limit * (units - limit) * each.steps * each.step(size)
    if work + local.model_work(objective.size) > allowance:
        return None
    start = exact(local, local.model(local.on(~local.problem.free)))
    inside, every = start.units[0], torch.arange(start.space.null, device=start.units.device)
    outside = every[(every[:, None] != inside).all(1)]
    if len(inside) < limit or not len(outside):
        return None
    others = without(inside.expand(limit, -1), every[:limit, None]).repeat_interleave(
        len(outside), 0
    )
    swaps = torch.cat([others, outside.repeat(len(inside))[:, None]], 1)
    found = start.copies(len(swaps)).moved(swaps)
    found = found.take(found.losses.argmin(0, keepdim=True))
    if not found.beats(start):
        return None
    return better if local.improved_by(better := adopt(local, found)) else None


def _counts(local: Local) -> tuple[int, int]:
    """How many units there are, and how many may be used; 0 if the constraint asks more."""
    partition, limit = local.problem.partition, unit_limit(local.problem)
    if limit is None or partition is None:
        return 0, 0
    units = local.objective.size - local.fixed if partition.labels is None else partition.n_groups
    return units, min(limit, units)


def _best(local: Local, old: WorkingSet | None, allowance: float, on_loss: bool) -> Point | None:
    problem, listed, used = local.problem, None, ~local.problem.free
    most = int(allowance / (OPERATION / 4 + ENTRY * problem.capacity**2))  # at the cheapest refits
    if unit_limit(problem) is not None:
        count, size = math.comb(*_counts(local)), local.objective.size
    elif (listed := _listed(problem, most)) is not None:
        used = padded(local.support).index_fill_(0, listed.flatten(), True)[:-1]
        count, size = len(listed), int(used.sum())
    else:
        return None
    if count > most or local.model_work(size) > allowance:
        return None
    whole = local.exact and old and len(old[0]) == local.objective.size
    start = local.model(old if old and whole else local.on(used))
    start = exact(local, start) if on_loss else start
    if count * start.batch.refit_work(problem.capacity + local.fixed) > allowance:
        return None
    with fast(start):
        found = _ranked(start, _all(start) if listed is None else start.space.units_of(listed))
    found = found.moved(found.units) if on_loss else found
    close = found.losses < min(local.point.value, float(found.losses.min())) + LOOSE * local.height
    fits = [
        adopt(local, found.take(place))
        for place in found.losses.argsort()[: min(FINALISTS, int(close.sum())), None]
    ]
    if len(fits) > 1 and not local.exact:  # loose fits cannot tell near ties apart
        fits = [problem.refit(fit.x != 0, fit.x) for fit in fits]
    best = min(fits, key=lambda point: point.value, default=local.point)
    return best if best.value < local.point.value - local.resolution else local.point


def _listed(problem: Problem, most: int) -> Tensor | None:
    """The constraint's list of supports, as rows of coordinates padded with one past the last."""
    if not (supports := problem.constraint.maximal_supports(problem.shape, most)):
        return None
    width, padding = max(map(len, supports)), len(problem.free)
    rows = [[*support, *[padding] * (width - len(support))] for support in supports]
    return torch.tensor(rows, dtype=torch.long, device=problem.device)


def _all(start: Walkers) -> Tensor:
    """All the supports that use up a count of units."""
    space = start.space
    assert space.limit is not None
    k, device = min(space.limit, space.null), start.units.device
    supports, every = start.units[:, :0], torch.arange(space.null, device=device)
    for place in range(k):
        last = supports[:, -1:] if place else supports.new_full((1, 1), -1)
        parents, units = ((every > last) & (every <= space.null - k + place)).nonzero().T
        supports = torch.cat([supports[parents], units[:, None]], 1)
    return supports


def _ranked(start: Walkers, supports: Tensor) -> Walkers:
    """The best of these supports, in order."""
    size = start.space.positions(supports[:1]).shape[1]
    chunks = supports.split(math.ceil(10 * CHEAP / start.batch.refit_work(size)))
    losses = torch.cat([start.copies(len(some)).moved(some).losses for some in chunks])
    best = supports[losses.argsort(stable=True)[:BEAM]]
    return start.copies(len(best)).moved(best)
