"""One round of the descent: a pass over the data, and downhill moves on the working set."""

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.objectives import Point
from torchsparse_opt.solvers.classic.steps.units import unit_limit

from . import moves
from .constants import (
    LARGE_GAIN,
    MAX_MODEL_SWAPS,
    MAX_RETAINED_FLOPS,
    MIN_CANDIDATES,
    MIN_GAIN_RATIO,
    PRUNE_SHARE,
    RANKING_TOL,
    SPLICE_SHARES,
    STAGE_SHARE,
    THRESHOLD_STEPS,
    TRIAL_TOL,
)
from .local import LocalModel, WorkingSet
from .supports import SupportBatch


class Round(NamedTuple):
    """The point after a round. If no move improved it, `optimum` is its support on the model."""

    point: Point
    working_set: WorkingSet
    optimum: SupportBatch | None = None


def descend(local: LocalModel, working_set: WorkingSet | None, screened: bool = False) -> Round:
    """One round of the descent. If `screened`, the working set is already renewed at this point."""
    working_set = working_set if screened and working_set else screen(local, working_set)
    secant = local.secant(working_set)
    for modelled in [working_set] if secant is working_set else [secant, working_set]:
        start = local.model(modelled, serial=True)
        for stage in _stages(local, start):
            for found in proposals(local, stage):
                if local.improved_by(better := local.adopt(found)):
                    return Round(better, working_set)
    if (smaller := _without_redundant(local, start)) is not None:
        return Round(smaller, working_set)
    return Round(local.point, working_set, start)


def proposals(local: LocalModel, start: SupportBatch) -> Iterator[SupportBatch]:
    """Supports that are better on the model: a large move first, then one nearer to the start."""
    with without_autograd(start):
        found = _regrown(local, start)
        large = start.loss - found.loss > LARGE_GAIN * local.loss_scale
        found = found if large else moves.settle(found, None if local.exact else MAX_MODEL_SWAPS)
    if found.beats(start):
        yield found
        if not local.exact:
            filled = moves.grow(start, 0)
            nearer = filled if filled.beats(start) else moves.settle(start, 1)
            if nearer.beats(start) and not nearer.shares_support(found):
                yield nearer


def without_autograd(supports: SupportBatch) -> AbstractContextManager[Any]:
    """Inference mode on a quadratic model, which runs no user code and so needs no autograd."""
    return torch.inference_mode() if supports.batch.closed_form else nullcontext()


def headroom(local: LocalModel, supports: SupportBatch) -> int:
    """By how many units a support may exceed the budget before it interpolates the data."""
    space, objective = supports.space, local.objective
    if objective.rows is None:
        return space.null
    spare = objective.rows * objective.shape[:-1].numel() - local.problem.capacity
    return max(1, spare * space.null // (2 * max(1, len(space.indices) - space.fixed)))


def _regrown(local: LocalModel, start: SupportBatch) -> SupportBatch:
    """Add promising inactive units, shrink back by removal cost, and fill the budget."""
    space, used = start.space, start.units.shape[1]
    missing = (local.problem.capacity if space.limit is None else space.limit) - used
    count = 2 * missing
    for step in THRESHOLD_STEPS if space.limit is None else ():
        if (found := moves.fill(moves.threshold(start, step))).beats(start):
            return found
    if used and (missing <= 0 or space.limit is None):
        count = max(count, int((start.gains > MIN_GAIN_RATIO * start.costs.min()).sum()))
    found = moves.overshoot(start, min(count, missing + headroom(local, start)))
    found = moves.fill(found if found.beats(start) else start)
    return found if found.beats(start) else start


def _is_staged(local: LocalModel) -> bool:
    """Whether the loss is a linear model's, and its quadratic model holds only nearby."""
    return not local.exact and local.objective.rows is not None


def _stages(local: LocalModel, start: SupportBatch) -> Iterator[SupportBatch]:
    """The start; first under a tighter budget, if a linear model is far from filling its own."""
    limit = start.space.limit
    if limit and _is_staged(local):
        stage = start.units.shape[1] + max(MIN_CANDIDATES // 3, math.ceil(STAGE_SHARE * limit))
        if stage < limit:
            yield start.limited(stage)
    yield start


def screen(local: LocalModel, old: WorkingSet | None) -> WorkingSet:
    """The working set after a pass: a few new candidates for each promising inactive coordinate."""
    k, scores, spare = local.problem.capacity, local.gains, MIN_CANDIDATES
    fresh = 2 * k
    if local.exact and old is not None:
        x = local.point.x[: local.problem.n_coef]
        costs = (x.square() * local.curvature[0][: len(x)]).masked_fill_(x == 0, math.inf)
        beaten = scores.topk(k).values > MIN_GAIN_RATIO / 2 * costs.topk(k, largest=False).values
        used, promising = torch.stack([x.count_nonzero(), beaten.sum()]).tolist()
        fresh = 2 * (k - used) + min(k, 3 * promising)
    elif _is_staged(local) and (limit := unit_limit(local.problem)):
        # Given more candidates than a stage needs, the model leaves the region where it holds.
        fresh = 2 * min(k, math.ceil(k * max(STAGE_SHARE, MIN_CANDIDATES / limit)))
    if local.exact and local.linear and (sketch := local.linear.sketch) is not None:
        scores, fresh = _sketched(local, sketch)
        fresh, spare = fresh + spare // 3, spare // 3
    fresh = max(fresh, spare)
    # Keep old candidates while that is cheap: one correlated with the support has little gradient.
    cheap = local.block_work(fresh, 4 * k) < MAX_RETAINED_FLOPS
    most = 4 * (k + spare) if cheap else k + fresh + max(k // 4, spare)
    return local.renew(old, scores, fresh, most + local.fixed)


def _sketched(local: LocalModel, sketch: Tensor) -> tuple[Tensor, int]:
    """Scores from a descent among all columns on a rough Hessian, and how many it brought in.

    On correlated columns this picks far better than the gradient, and long columns are expensive.
    """
    indices = local.listed(torch.ones_like(local.support))
    start = local.model((indices, sketch[indices[:, None], indices]))
    found = moves.settle(_regrown(local, start), MAX_MODEL_SWAPS)
    chosen = (found.batch.lift(found.fits)[0] != 0) & ~local.support
    gains = (found.expansion.gradient.square() / found.complement[1])[0, :-1]
    scores = torch.zeros_like(gains).index_copy_(0, indices, gains).masked_fill_(local.support, 0)
    return scores.masked_fill_(chosen, 2 * scores.max() + local.loss_scale), int(chosen.sum())


def _without_redundant(local: LocalModel, start: SupportBatch) -> Point | None:
    """The fit without redundant active units (duplicates, or an exact fit's rounding), or None."""
    batch, (_, x, _, _) = start.batch, start.fits
    diagonal = start.expansion.diagonal[start.fits.inside]
    least = local.noise + 10 * batch.damping * start.space.grouped(
        start.units, x * x * diagonal
    ).sum(2)
    if not (start.costs <= least).any():
        return None
    order = (start.costs <= least).argsort(stable=True)
    units = start.units.gather(1, order)
    needed = start.sequential_costs(units) > least.gather(1, order)
    if needed.all():
        return None
    kept = batch.lift(start.moved(units[needed][None]).fits)[0] != 0
    smaller = local.problem.refit(kept, local.point.x)
    return smaller if smaller.value <= local.point.value + local.noise else None


def prune(local: LocalModel) -> Point:
    """One step of backward elimination towards the budget, from a point that exceeds it."""
    start = local.model(local.secant(local.on(local.support)))
    smaller = moves.trim(start, math.ceil(PRUNE_SHARE * start.units.shape[1]))
    return local.problem.start if smaller is start else local.adopt(smaller)


def splice(local: LocalModel) -> Point | None:
    """Splicing (Zhu et al., 2020): add candidates, refit, and keep the largest; None if no gain.

    It needs no quadratic model. A large share of the budget is tried first, then a small one.
    """
    problem, point = local.problem, local.point
    missing = max(0, problem.capacity - int(point.x[: problem.n_coef].count_nonzero()))
    for share in SPLICE_SHARES:
        entering = local.best(local.gains, missing + math.ceil(share * problem.capacity))
        x = problem.refit(local.support | entering, point.x, tol=RANKING_TOL).x
        trial = problem.refit(problem.select(x.square() * local.curvature[0]), x, tol=TRIAL_TOL)
        if trial.value < point.value - max(local.resolution, TRIAL_TOL * local.loss_scale):
            return trial
    return None
