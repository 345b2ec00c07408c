"""One round of the descent: a pass over the data, and a search on the working set."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from . import effort, moves
from .doubt import gain_ratio, in_doubt
from .model import ModelFit
from .refit import TrueFit
from .working_set import WorkingSet, renew

FRESH_LEAST = 24  # coordinates that join the working set in a round
CONTENDER = 0.1  # of the weakest insider's cost: an outsider that gains less hardly matters
CONTESTED = 0.5  # of an insider's cost: an outsider that gains this much alone may replace it
STAGES, STAGE_LEAST = 4, 8  # a loss that is not quadratic fills its budget in stages
CHEAP_BLOCK = 50.0  # the work of a Hessian block that is not worth saving
SWAP_ROUNDS = 6  # a model that is not the loss itself is not worth searching to the end
SMALL = 20  # units up to which every step of a move can be refitted
LEAP = 0.2  # after a gain of this share the next pass changes too much for swaps to pay


class Round(NamedTuple):
    """A better fit, or else whether one may exist all the same."""

    better: TrueFit | None
    doubtful: bool
    working_set: WorkingSet | None
    exact: TrueFit | None = None  # the same support at full precision, if that came for free


def has_model(fit: TrueFit) -> bool:
    """Whether a quadratic model's closed forms apply: no bounds, and a usable Hessian."""
    return fit.problem.region is None and not fit.large and not fit.flat


def descend(fit: TrueFit, working_set: WorkingSet | None, careful: bool = True) -> Round:
    """If `careful`, a model that the true loss belies gives way to moves on the true loss."""
    if not has_model(fit):
        outcome = Round(_on_true_loss(fit), True, None)
    elif (stage := _stage(fit)) and (better := _on_model(stage, None, careful=False).better):
        outcome = Round(better, False, None)
    else:
        outcome = _on_model(fit, working_set, careful)
    if outcome.better is None and fit.budget.opaque and (moved := _relocated(fit)).beats(fit):
        return Round(moved, False, outcome.working_set)
    return outcome


def _relocated(fit: TrueFit) -> TrueFit:
    """Project a far wider fit onto the budget: a jump to a support that no small move reaches."""
    count = min(moves.headroom(fit), 4 * fit.budget.k)
    wide = fit.moved(fit.mask | fit.budget.rivals(fit.marginal, count))
    projections = (fit.budget.select(worth) for worth in (wide.rough_costs, wide.point.x.square()))
    return min(map(fit.moved, projections), key=lambda moved: moved.loss)


def _stage(fit: TrueFit) -> TrueFit | None:
    """The fit under a smaller budget, if it is far from full: a model holds only nearby."""
    budget, objective = fit.budget, fit.objective
    if objective.quadratic or objective.rows is None or budget.limit is None:
        return None
    k = len(fit.movable) + max(STAGE_LEAST, math.ceil(budget.k / STAGES))
    return TrueFit(fit.point, budget.capped(k), fit.meter) if k < budget.k else None


def _on_model(fit: TrueFit, working_set: WorkingSet | None, careful: bool) -> Round:
    working_set = _renewed(fit, working_set)
    start = fit.model(*working_set).start
    grown = _grown(start)
    leap = start.loss - grown.loss > LEAP * fit.objective.height(fit.loss, fit.problem.start.value)
    misled = False
    # A bold proposal first; far from a quadratic, a modest one may still hold.
    for found in (grown, start) if grown.beats(start) else (start,):
        if found is start or not leap:
            found = moves.swap(found, None if fit.objective.quadratic else SWAP_ROUNDS)
        if found.beats(start) and (better := fit.adopt(found)).beats(fit):
            return Round(better, False, working_set)
        misled |= found.beats(start)
    if fit.objective.quadratic:
        # The model's own minimiser is one step of iterative refinement.
        return Round(None, in_doubt(fit, start), working_set, fit.adopt(start))
    curved = start.model.convex and working_set[1].diagonal()[start.schur.inside].all()
    if not curved or (misled and careful and fit.budget.k <= SMALL):
        return Round(_on_true_loss(fit), True, None)
    if (filled := moves.fill(fit)).beats(fit):
        return Round(filled, False, None)
    return Round(None, in_doubt(fit, start), None)


def _renewed(fit: TrueFit, working_set: WorkingSet | None) -> WorkingSet:
    """The working set after a pass: a few new candidates for each place that is contested."""
    k, scores = fit.budget.k, fit.budget.total(fit.marginal)
    missing = k - len(fit.movable)
    fresh, spare = 2 * k, math.ceil(FRESH_LEAST / fit.budget.width)
    if fit.objective.quadratic and working_set is not None:
        prices = fit.rough_costs[fit.movable].sort().values
        contested = int((scores.topk(len(prices)).values > CONTESTED * prices).sum())
        fresh = 2 * missing + min(k, 4 * contested)
    if (sketch := fit.point.sketch) is not None:
        scores, wanted = _sketched(fit, sketch)
        fresh, spare = wanted + spare // 3, spare // 3
    fresh = max(fresh, spare, 1)
    # Old candidates stay while that is cheap, since near-twins of the insiders are among them.
    cheap = effort.block(fit.objective, fresh, 4 * k) * fit.budget.width**2 < CHEAP_BLOCK
    most = 4 * (k + spare) if cheap else k + fresh + max(k // 4, spare)
    return renew(fit, working_set, scores, fresh, most)


def _sketched(fit: TrueFit, sketch: Tensor) -> tuple[Tensor, int]:
    """Scores from a search of all the columns on a rough Hessian, and how many it brought in.

    Among correlated columns this picks far better than the gradient, and tall columns are dear.
    """
    start = fit.model(torch.arange(len(sketch), device=sketch.device), sketch).start
    found = moves.swap(_grown(start), SWAP_ROUNDS)
    scores = torch.where(found.mask, 2 * found.gains.max() + found.costs, found.gains)
    return scores.masked_fill_(fit.mask, 0), int((found.mask & ~fit.mask).sum())


@torch.inference_mode()  # many small operations, whose overhead this cuts
def _grown(start: ModelFit) -> ModelFit:
    """Add the contenders, and shrink back by true cost."""
    k = start.budget.k
    missing = k - len(start.movable)
    count = 2 * missing
    if missing <= 0:
        count = int((start.gains > CONTENDER * start.costs[start.movable].min()).sum())
    if missing <= 0 and (not count or gain_ratio(start) < 2 * CONTENDER):
        return start
    return moves.fill(moves.overshoot(start, min(count, missing + moves.headroom(start))))


def _on_true_loss(fit: TrueFit) -> TrueFit | None:
    if (filled := moves.fill(fit)).beats(fit):
        return filled
    for share in (0.5, 0.05):
        count = min(moves.headroom(fit), math.ceil(share * fit.budget.k))
        if (trial := moves.fill(moves.overshoot(fit, count))).beats(fit):
            return trial
    if not fit.large and (trial := moves.exchange(fit, tries=4)).beats(fit):
        return trial
    return None
