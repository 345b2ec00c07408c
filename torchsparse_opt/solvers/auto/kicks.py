"""Leaving a local optimum by random jumps."""

import random

from . import effort, moves
from .descent import SMALL, SWAP_ROUNDS, descend, has_model
from .refit import TrueFit
from .working_set import WorkingSet, renew, thorough_scores

KICKS = 8  # in one bout
BOUT = 100.0  # the work after which a bout on the true loss lets the model have its turn
TABLE = 20_000  # entries in a swap table that costs little more than its calls
WIDEST = 2048


def affordable(fit: TrueFit, allowance: float) -> bool:
    """Whether this much work pays for a few kicks. On a large support they gain little."""
    k = len(fit.inside)
    kick = effort.block(fit.objective, 2 * k, 2 * k) + 5 * effort.table(k, 5 * k)
    return 3 * (kick + 3 * effort.factorization(2 * k)) < allowance


def kick_model(
    fit: TrueFit, working_set: WorkingSet | None, dice: random.Random
) -> tuple[TrueFit, WorkingSet]:
    """A bout of kicks, each followed by swaps, on the model of a wide working set."""
    budget, meter = fit.budget, fit.meter
    rounds, boldest = (None, 3.0) if fit.objective.quadratic else (SWAP_ROUNDS, 1.0)
    cheap = min(WIDEST, TABLE // (budget.k * budget.width)) // budget.width
    most = max(int(2 + boldest) * budget.k, cheap)
    fresh = most // 2 if working_set is not None and fit.objective.quadratic else most - budget.k
    working_set = renew(fit, working_set, thorough_scores(fit, meter.left / 3), fresh, most)
    start = fit.model(*working_set).start
    best = moves.swap(start, rounds)
    rival = None  # the best other support, which the true loss may prefer though the model does not
    for _ in range(KICKS):
        if meter.left <= 0:
            break
        trial = moves.swap(moves.kick(best, dice, boldest), rounds)
        if trial.beats(best):
            best = trial
        elif best.beats(trial) and (rival is None or trial.beats(rival)):
            rival = trial
    if best.beats(start):
        return fit.adopt(best), working_set
    if rival is None or fit.objective.quadratic:
        return fit, working_set
    return _descended(fit.adopt(rival)), working_set


def kick_loss(fit: TrueFit, dice: random.Random) -> TrueFit:
    """A bout of kicks that are judged by the true loss."""
    end = min(fit.meter.work + BOUT, fit.meter.allowance)
    for _ in range(KICKS // 2):
        if fit.meter.work >= end:
            break
        if not has_model(fit):
            trial = moves.kick(fit, dice, boldest=1.0)
        elif len(fit.movable) > SMALL:
            trial = _frugal_kick(fit, dice)
        else:  # growing and shrinking is left to the bouts on the model
            trial = _descended(moves.drop(fit, dice))
        fit = trial if trial.beats(fit) else fit
    return fit


def _frugal_kick(fit: TrueFit, dice: random.Random) -> TrueFit:
    """Grow by half and refit, shrink on the model that holds there, and descend once."""
    scores = fit.budget.total(fit.marginal)
    count = min(moves.headroom(fit), len(fit.movable) // 2)
    grown = fit.moved(fit.mask | fit.budget.rivals(scores * moves.noise(scores, dice), count))
    local = grown.model(grown.inside, grown.point.hessian(grown.inside, grown.inside)).start
    return _descended(grown.adopt(moves.shrink(local)))


def _descended(fit: TrueFit) -> TrueFit:
    return descend(fit, None, careful=False).better or fit
