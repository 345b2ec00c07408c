"""One round of the descent: a pass over the data, and a search on the working set."""

import math
from typing import NamedTuple

from ...objectives.minimize import DIRECT
from . import moves
from .model import ModelFit
from .refit import TrueFit
from .working_set import WHOLE, WorkingSet, renew

FRESH_LEAST = 24  # coordinates that join the working set in a round
CONTENDER = 0.1  # of the weakest insider's cost: an outsider that gains less hardly matters
RIVAL = 0.35  # of that cost: an outsider that gains more puts the support in doubt
EVIDENT = 30  # the squared t statistic above which the weakest insider is no accident


class Round(NamedTuple):
    """A better fit, or else whether one may exist all the same."""

    better: TrueFit | None
    doubtful: bool
    working_set: WorkingSet | None
    exact: TrueFit | None = None  # the same support at full precision, if that came for free


def has_model(fit: TrueFit) -> bool:
    """Whether a quadratic model's closed forms apply: no bounds, and a usable Hessian."""
    return fit.problem.region is None and fit.problem.capacity <= DIRECT and not fit.flat


def descend(fit: TrueFit, working_set: WorkingSet | None) -> Round:
    if not has_model(fit):
        return Round(_on_true_loss(fit), True, None)
    budget, scores = fit.budget, fit.budget.total(fit.marginal)
    fresh = 2 * budget.k
    if fit.objective.quadratic and working_set is not None and len(fit.movable):
        contenders = int((scores > CONTENDER * fit.rough_costs[fit.movable].min()).sum())
        missing = budget.k - len(fit.movable)
        fresh = 2 * missing if missing else min(budget.k, 2 * contenders)
    spare = math.ceil(FRESH_LEAST / budget.width)
    working_set = renew(fit, working_set, scores, max(fresh, spare), 4 * (budget.k + spare))
    start = fit.model(*working_set).start
    grown = _grown(start)
    # A bold proposal first; far from a quadratic, a modest one may still hold.
    for found in (grown, start) if grown.beats(start) else (start,):
        if len(start.movable) or found is start:
            found = moves.swap(found)
        if found.beats(start) and (better := fit.adopt(found)).beats(fit):
            return Round(better, False, working_set)
    if fit.objective.quadratic:
        # The model's own minimiser is one step of iterative refinement.
        return Round(None, _in_doubt(fit, start), working_set, fit.adopt(start))
    if not (start.model.convex and working_set[1].diagonal()[start.schur.inside].all()):
        return Round(_on_true_loss(fit), True, None)
    if (filled := moves.fill(fit)).beats(fit):
        return Round(filled, False, None)
    return Round(None, _in_doubt(fit, start), None)


def _grown(start: ModelFit) -> ModelFit:
    """Add the contenders, and shrink back by true cost."""
    k = start.budget.k
    missing = k - len(start.movable)
    count = 2 * missing
    if missing <= 0:
        count = int((start.gains > CONTENDER * start.costs[start.movable].min()).sum())
    if missing <= 0 and (not count or _gain_ratio(start) < 2 * CONTENDER):
        return start
    return moves.fill(moves.overshoot(start, min(count, missing + moves.headroom(start))))


def _on_true_loss(fit: TrueFit) -> TrueFit | None:
    if (filled := moves.fill(fit)).beats(fit):
        return filled
    for share in (0.5, 0.05):
        count = min(moves.headroom(fit), math.ceil(share * fit.budget.k))
        if (trial := moves.fill(moves.overshoot(fit, count))).beats(fit):
            return trial
    if fit.problem.capacity <= DIRECT and (trial := moves.exchange(fit, tries=4)).beats(fit):
        return trial
    return None


def _gain_ratio(fit: ModelFit) -> float:
    return float(fit.gains.max() / fit.costs[fit.movable].min())


def _in_doubt(fit: TrueFit, local: ModelFit) -> bool:
    """Whether a support that no swap improves could still be the wrong one."""
    objective, k = fit.objective, len(local.movable)
    if not k or float(local.gains.max()) <= fit.resolution:
        return False
    if objective.size <= WHOLE or _gain_ratio(local) > RIVAL:
        return True
    if objective.rows is None:
        return False
    noise = (fit.loss if objective.quadratic else fit.problem.start.value) - (objective.floor or 0)
    weak = objective.rows * float(local.costs[local.movable].min()) < EVIDENT * noise
    return weak or objective.rows < 2 * k * math.log(len(fit.mask) / k)
