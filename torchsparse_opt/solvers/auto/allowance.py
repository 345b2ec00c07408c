"""How much work a search from a local optimum deserves."""

import torch

from torchsparse_opt.objectives.batch import ENTRY
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.glm.work import LinearWork

from .constants import ALLOWANCE, FINALISTS, PASSES, ROUND, SWAPS, TWINS, TYPICAL, WIDEST
from .local import Local
from .walkers import Walkers


def risk(local: Local, start: Walkers) -> float:
    """Roughly the share of the loss that a search could gain from this local optimum.

    Were all columns orthogonal, a support that no swap improves would be the best. So what may be
    hidden is an outsider's gain times its R² on the support. That counts once for each insider
    whose best swap falls short by little, up to as many as two cycles can swap. A gain that the
    model still predicts, and that the true loss has refused, adds to it. All are shares of the
    loss, or of its fall if that is less.
    """
    space, k = start.space, start.units.shape[1]
    kinked = local.curvature[1]  # one subgradient may then show no gain where there is some
    if k == space.null or not (kinked or start.gains.max() > start.resolution):
        return 0.0
    if kinked or not (k and space.limit) or local.problem.region is not None:
        return TYPICAL
    overlap = 1 - start.complement[1] / start.expansion.diagonal
    overlap = space.total(overlap) / space.total(torch.ones_like(overlap)).clamp_(min=1)
    overlap = overlap / (1 - overlap).clamp(min=1e-4) ** 0.25
    scale = min(local.height, local.problem.start.value - local.point.value) or local.height
    gains, best = start.gains / scale, start.gains.max()
    hidden = gains * (overlap if local.exact else overlap + gains)
    swaps = start.swaps.amax(2) / 2 if space.swappable else best - start.costs
    contested = (best / (best - swaps.clamp(max=0))).square().sum().clamp(max=2 * SWAPS)
    estimate = float(hidden.max() * contested + swaps.max().clamp(min=0) / scale)
    doubtful = local.point.heavy_tails or not space.swappable or start.unspanned < TWINS
    return max(estimate, TYPICAL) if doubtful else estimate


def work_for(local: Local, risk: float) -> float:
    """The work that this risk earns."""
    return (ALLOWANCE + PASSES * ENTRY * local.objective.cost) * min(1, risk)


def least_work(local: Local) -> float:
    """Of a search worth making: two passes, and first scores that cost k² for each coordinate.

    Where a linear model's Hessian changes, it also needs a new one, and refits of what it finds.
    """
    objective, k = local.objective, local.problem.capacity
    width = min(WIDEST, objective.size)
    work = ENTRY * (2.0 * objective.cost + 5 * k**2 * width)
    if isinstance(local.point, LinearPoint) and not objective.quadratic:
        refit = LinearWork.of(local.point, width)
        work += min(ROUND, local.block_work(width, width)) + FINALISTS * refit.steps * refit.step(k)
    return max(ROUND / 6, work)
