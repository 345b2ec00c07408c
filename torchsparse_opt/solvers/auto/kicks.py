"""Leaving a local optimum by random jumps."""

import random

from . import moves
from .refit import TrueFit
from .working_set import WorkingSet, renew, thorough_scores

KICKS = 8  # in one bout
TABLE = 20_000  # entries in a swap table that costs little more than its calls
WIDEST = 2048


def kick_model(
    fit: TrueFit, working_set: WorkingSet | None, dice: random.Random
) -> tuple[TrueFit, WorkingSet]:
    """A bout of kicks, each followed by swaps, on the model of a wide working set."""
    budget, meter = fit.budget, fit.meter
    most = max(
        (5 if fit.objective.quadratic else 3) * budget.k,
        min(WIDEST, TABLE // (budget.k * budget.width)) // budget.width,
        2,
    )
    fresh = most // 2 if working_set is not None and fit.objective.quadratic else most - budget.k
    working_set = renew(fit, working_set, thorough_scores(fit, meter.left / 3), fresh, most)
    start = fit.model(*working_set).start
    best, boldest = moves.swap(start), 3.0 if fit.objective.quadratic else 1.0
    for _ in range(KICKS):
        if meter.left <= 0:
            break
        if (trial := moves.swap(moves.kick(best, dice, boldest))).beats(best):
            best = trial
    return fit.adopt(best) if best.beats(start) else fit, working_set


def kick_loss(fit: TrueFit, dice: random.Random) -> TrueFit:
    """A bout of kicks that are judged by the true loss."""
    for _ in range(KICKS // 2):
        if fit.meter.left <= 0:
            break
        if (trial := moves.kick(fit, dice, boldest=1.0)).beats(fit):
            fit = trial
    return fit
