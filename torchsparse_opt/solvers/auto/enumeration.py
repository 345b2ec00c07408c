"""Exhaustive enumeration of the supports, where they are few."""

import math

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.solvers.classic.steps.units import unit_limit
from torchsparse_opt.solvers.flops import ENTRY_FLOPS, OP_FLOPS, evaluation_flops
from torchsparse_opt.solvers.problem import Problem

from .batches.base import padded
from .constants import MAX_BEAM_WIDTH, N_FINALISTS, NEGLIGIBLE_FLOPS, TRIAL_TOL
from .descent import without_autograd
from .local import LocalModel, WorkingSet
from .supports import SupportBatch


def best_of_all(local: LocalModel, old: WorkingSet | None, allowance: float) -> Point | None:
    """The best fit over all supports, or None if enumeration would cost more than `allowance`."""
    problem, listed, used = local.problem, None, ~local.problem.free
    # at the cheapest refits
    most = int(allowance / (OP_FLOPS / 4 + ENTRY_FLOPS * problem.capacity**2))
    size, partition = local.objective.size, problem.partition
    if (limit := unit_limit(problem)) is not None and partition is not None:
        units = size - local.fixed if partition.labels is None else partition.n_groups
        count = math.comb(units, min(limit, units))
    elif (listed := _listed(problem, most)) is not None:
        used = padded(local.support).index_fill_(0, listed.flatten(), True)[:-1]
        count, size = len(listed), int(used.sum())
    else:
        return None
    if count > most or local.model_work(size) > allowance:
        return None
    whole = local.exact and old and len(old[0]) == local.objective.size
    start = local.model(old if old and whole else local.on(used))
    truth = start if local.exact else local.on_loss(start)
    size = problem.capacity + local.fixed
    serial = (10 + 2 * size) * evaluation_flops(local.objective.restrict(start.space.indices))
    if count * (truth.batch.refit_flops(size) if truth else serial) > allowance:
        return None
    supports = _all_supports(start) if listed is None else start.space.units_of(listed)
    rough = not local.exact
    if truth is None:
        fits = [local.adopt(one) for one in start.copies(count).moved(supports).each()]
    else:
        with without_autograd(truth):
            found = _ranked(truth, supports)
        found = found if local.exact else found.moved(found.units)
        least, losses = (
            found.losses.min().clamp(max=local.point.value),
            found.batch.undamped(found.fits),
        )
        close = losses < least + TRIAL_TOL * local.loss_scale
        places = losses.argsort()[: min(N_FINALISTS, int(close.sum()))]
        rough = rough or bool((found.losses - losses).max() > local.resolution)
        fits = [local.adopt(one) for one in found.take(places).each()]
    fits = sorted(fits, key=lambda point: point.value)[:N_FINALISTS]
    if len(fits) > 1 and rough:  # loose fits cannot tell near ties apart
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


def _all_supports(start: SupportBatch) -> Tensor:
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


def _ranked(start: SupportBatch, supports: Tensor) -> SupportBatch:
    """The best of these supports, in order."""
    size = start.space.positions(supports[:1]).shape[1]
    chunks = supports.split(math.ceil(10 * NEGLIGIBLE_FLOPS / start.batch.refit_flops(size)))
    losses = torch.cat(
        [start.batch.undamped(start.copies(len(some)).moved(some).fits) for some in chunks]
    )
    best = supports[losses.argsort(stable=True)[:MAX_BEAM_WIDTH]]
    return start.copies(len(best)).moved(best)
