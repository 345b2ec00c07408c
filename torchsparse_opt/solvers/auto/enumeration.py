"""Trying every support, where they are few."""

import math

import torch

from torchsparse_opt.objectives import Point
from torchsparse_opt.objectives.batch import OPERATION

from .constants import CHEAP, FINALISTS, LOOSE, WALKERS
from .descent import adopt, exact, fast
from .local import Local, WorkingSet
from .space import unit_limit
from .walkers import Walkers


def best_of_all(local: Local, old: WorkingSet | None, allowance: float) -> Point | None:
    """The best of all supports, if that much work tries them all."""
    return _best(local, old, allowance, on_loss=not local.exact)


def best_on_model(local: Local, old: WorkingSet | None, allowance: float) -> Point | None:
    """The same on the quadratic model, if the true loss agrees that it is an improvement."""
    best = None if local.curvature[1] else _best(local, old, allowance, on_loss=False)
    return best if best is not None and local.improved_by(best) else None


def _best(local: Local, old: WorkingSet | None, allowance: float, on_loss: bool) -> Point | None:
    problem, limit, size = local.problem, unit_limit(local.problem), local.objective.size
    if limit is None or problem.partition is None or local.whole_work > allowance:
        return None
    units = size - local.fixed if problem.partition.labels is None else problem.partition.n_groups
    if (count := math.comb(units, min(limit, units))) > allowance / (OPERATION / 4):
        return None
    start = local.model(
        old if local.exact and old and len(old[0]) == size else local.on(~problem.free)
    )
    start = exact(local, start) if on_loss else start
    if count * start.batch.refit_work(problem.capacity + local.fixed) > allowance:
        return None
    with fast(start):
        found = _ranked(start, WALKERS)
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


def _ranked(start: Walkers, keep: int) -> Walkers:
    """The `keep` best of all the supports of full size."""
    space = start.space
    assert space.limit is not None
    k, device = min(space.limit, space.null), start.units.device
    supports, every = start.units[:, :0], torch.arange(space.null, device=device)
    for place in range(k):
        last = supports[:, -1:] if place else supports.new_full((1, 1), -1)
        parents, units = ((every > last) & (every <= space.null - k + place)).nonzero().T
        supports = torch.cat([supports[parents], units[:, None]], 1)
    size = space.positions(supports[:1]).shape[1]
    chunks = supports.split(math.ceil(10 * CHEAP / start.batch.refit_work(size)))
    losses = torch.cat([start.copies(len(some)).moved(some).losses for some in chunks])
    best = supports[losses.argsort(stable=True)[:keep]]
    return start.copies(len(best)).moved(best)
