"""How much work a search from a local optimum deserves."""

import math

import torch

from torchsparse_opt.objectives.batch import ENTRY
from torchsparse_opt.objectives.glm.linear import LinearLoss
from torchsparse_opt.objectives.glm.work import LinearWork

from .constants import (
    ALLOWANCE,
    CLIMB,
    COLUMNS,
    FAR_OFF,
    FEW,
    FINALISTS,
    MOST_EXACT,
    MOST_RISK,
    NEGLIGIBLE,
    NEIGHBOURHOODS,
    NONLINEAR,
    ROUND,
    SLIGHT,
    SMALL,
    TYPICAL,
    WIDEST,
)
from .local import Local
from .space import unit_limit
from .walkers import Walkers


def risk(local: Local, start: Walkers) -> float:
    """Roughly the share of the loss that a search could gain from this local optimum.

    Were all columns orthogonal, a support that no swap improves would be the best. So what may be
    hidden is an outsider's gain times its R² on the support: more as that nears 1, and less the
    further the best swap falls short of a gain. In least squares, insiders that are worth little
    more than the best outsider may have been chosen by chance, by which the best of p columns gains
    about log(p)/n.
    A loss that is not quadratic adds the model's own error: its next term, and any gain that it
    still predicts, which the true loss has refused.
    """
    space, k = start.space, start.units.shape[1]
    kinked = local.curvature[1]  # one subgradient may then show no gain where there is some
    if k == space.null or not (kinked or start.gains.max() > start.resolution):
        return 0.0
    if not k or space.limit is None or kinked or local.problem.region is not None:
        return TYPICAL
    overlap = 1 - start.complement[1] / start.expansion.diagonal
    overlap = space.total(overlap) / space.total(overlap.new_ones(overlap.shape)).clamp_(min=1)
    overlap = overlap / (1 - overlap).clamp(min=1e-4) ** 0.25
    gains = start.gains / local.height
    hidden = gains * (overlap if local.exact else 2 * (overlap + gains.clamp(max=1)))
    best = start.swaps.max() / 2 if space.swappable else start.gains.max() - start.costs.min()
    contested = (start.gains.max() / start.costs).clamp_(0, 1).square_().sum()
    figures = [hidden.max(), best / local.height, contested * hidden.max() / gains.max()]
    most, swap, overlaps = torch.stack(figures).tolist()
    likely = most * math.exp(min(0, swap) / most) if most > 0 else 0.0
    if local.exact and (rows := local.objective.rows):
        likely = max(likely, min(overlaps * math.log(space.problem.n_coef) / (2 * rows), SLIGHT))
    small = local.objective.size <= SMALL if local.exact else k <= FEW and local.objective.rows
    least = TYPICAL if local.heavy_tails else SLIGHT if small and most > NEGLIGIBLE else 0.0
    return max(likely, least) + max(0, swap)


def work_for(local: Local, risk: float, effort: float) -> tuple[float, float]:
    """The work that this risk earns at once, and the reserve that improvements may draw on."""
    objective, k = local.objective, local.problem.capacity
    rate = effort * (ALLOWANCE + 5 * ENTRY * objective.cost) / TYPICAL
    most = MOST_RISK if local.exact else NONLINEAR * MOST_RISK
    allowance, reserve = rate * min(risk, most), rate * max(0, most - risk)
    if local.exact:
        return rate * min(risk, MOST_EXACT), reserve
    far_off = min(1, max(0, risk - 2 * MOST_RISK) / FAR_OFF)
    wide = min(1, objective.size / (objective.rows or 1))  # many rows leave few local optima
    allowance += effort * far_off * wide * (ALLOWANCE + CLIMB * min(objective.cost, COLUMNS / 4))
    if objective.rows is not None:
        swaps = (unit_limit(local.problem) or k) ** 2 * (objective.size - k) / max(1, k)
        all_swaps = swaps * local.block_work(k + 10, k + 10)
        allowance = min(allowance, effort * max(2 * ROUND, NEIGHBOURHOODS * all_swaps))
    return allowance, reserve


def least_work(local: Local) -> float:
    """Of a search worth making. Its first scores cost k² for each coordinate.

    Where a linear model's Hessian changes, it also needs a new one, and refits of what it finds.
    """
    objective, k = local.objective, local.problem.capacity
    width = min(WIDEST, objective.size)
    work = 5.0 * ENTRY * k**2 * width
    if isinstance(objective, LinearLoss) and not objective.quadratic:
        refit = LinearWork.of(objective, width, local.curvature[1])
        work += min(ROUND, local.block_work(width, width)) + FINALISTS * refit.steps * refit.step(k)
    return max(ROUND / 2, work)
