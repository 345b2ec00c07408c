"""Whether a local optimum is worth leaving."""

import math

from .model import ModelFit
from .refit import TrueFit
from .working_set import WHOLE

RIVAL = 0.35  # the `gain_ratio` above which an outsider is a rival
EVIDENT = 30  # the squared t statistic above which the weakest insider is no accident
COLLINEAR = 0.01  # an outsider with less left outside the support's span hides from the gradient


def gain_ratio(fit: ModelFit) -> float:
    """The best outsider's gain over the weakest insider's cost."""
    return float(fit.gains.max() / fit.costs[fit.movable].min())


def in_doubt(fit: TrueFit, local: ModelFit) -> bool:
    """Whether a support that no swap improves could still be the wrong one."""
    objective, k = fit.objective, len(local.movable)
    if not k or float(local.gains.max()) <= fit.resolution:
        return False
    if objective.size <= WHOLE or gain_ratio(local) > RIVAL:
        return True
    if fit.budget.unit is None and (local.remainder < COLLINEAR * local.model.diagonal).any():
        return True
    if objective.rows is None:
        return False
    noise = (fit.loss if objective.quadratic else fit.problem.start.value) - (objective.floor or 0)
    weak = objective.rows * float(local.costs[local.movable].min()) < EVIDENT * noise
    return weak or objective.rows < 2 * k * math.log(len(fit.mask) / k)
