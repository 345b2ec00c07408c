"""How much work a search from a local optimum deserves."""

import torch

from torchsparse_opt.objectives.batch import ENTRY
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.glm.work import LinearWork
from torchsparse_opt.solvers.classic.steps.units import moves_groups, unit_limit

from .constants import (
    ALLOWANCE,
    AMPLE,
    CLIMBED,
    CONTESTED,
    EARNED,
    FINALISTS,
    IDLE,
    PASSES,
    ROUND,
    SCARCE,
    SWAPS,
    TWINS,
    TYPICAL,
    WIDEST,
)
from .local import Local
from .tableau import Tableau
from .walkers import Walkers


def risk(local: Local, start: Walkers) -> float:
    """Roughly the share of the loss that a search could gain from this local optimum.

    Were all columns orthogonal, a support that no swap improves would be the best. So what may be
    hidden is an outsider's gain times its R² on the support. That counts once for each insider
    whose best swap falls short by little, up to as many as two cycles can swap, and less if none
    is contested. A gain that the model still predicts adds to it: of a swap that the true loss has
    refused, or of two outsiders in place of the two cheapest insiders. All are shares of the loss,
    or of its fall if less.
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
    first = local.problem.empty_loss if local.objective.rows else local.problem.start.value
    scale = min(local.height, abs(first - local.point.value)) or local.height
    gains, best = start.gains / scale, start.gains.max()
    hidden = gains * (overlap if local.exact else overlap + gains)
    swaps = start.swaps.amax(2) / 2 if space.swappable else best - start.costs
    close = (best / (best - swaps.clamp(max=0))).square()
    contested = close.sum().clamp(max=2 * SWAPS) * (close.max() / CONTESTED**2).clamp(max=1)
    predicted = swaps.max().clamp(min=0)
    if space.swappable and k > 1 and space.null <= WIDEST:
        pair = Tableau(start).pair_gains().max() - start.costs.topk(2, largest=False).values.sum()
        predicted = predicted.maximum(pair)
    estimate = float(hidden.max() * contested + predicted / scale)
    doubtful = local.objective.heavy_tails or not space.swappable or start.unspanned < TWINS
    return max(estimate, TYPICAL) if doubtful else estimate


def work_for(local: Local, risk: float, effort: float) -> float:
    """The work that this risk earns, or 0 if that is too little for a search."""
    work = (ALLOWANCE + PASSES * ENTRY * local.objective.cost) * min(1, risk)
    if effort * work < _least_work(local):
        return 0.0
    return effort * (min(work, EARNED) if _is_plain(local) and _has_ample_rows(local) else work)


def patience_for(local: Local, risk: float, climbs: bool) -> float:
    """The cycles in a row without a gain that end a search.

    Little is found after a climb. On a plain problem, late gains need a high risk or scarce rows.
    """
    share = min(1, risk) if _is_plain(local) else 1
    if not (climbs or _has_ample_rows(local)):
        share = max(share, min(1, SCARCE * local.problem.capacity / (local.objective.rows or 1)))
    return share * (CLIMBED if climbs else IDLE)


def _is_plain(local: Local) -> bool:
    """Whether the budget counts entries, and the quadratic model holds for a swap."""
    problem = local.problem
    return bool(unit_limit(problem)) and not (moves_groups(problem) or local.objective.heavy_tails)


def _has_ample_rows(local: Local) -> bool:
    return (local.objective.rows or 0) > min(local.objective.size, AMPLE * local.problem.capacity)


def _least_work(local: Local) -> float:
    """Of a search worth making. Its first scores cost k² for each coordinate.

    A model that is not the loss also needs two passes, a new Hessian, and refits of what it finds.
    """
    objective, k = local.objective, local.problem.capacity
    width = min(WIDEST, objective.size)
    if local.exact:  # on the working set at hand
        return max(ROUND / 20, ENTRY * k**2 * width)
    work = ENTRY * (2.0 * objective.cost + 5 * k**2 * width)
    if isinstance(local.point, LinearPoint) and not objective.quadratic:
        refit = LinearWork.of(local.point, width)
        work += min(ROUND, local.block_work(width, width)) + FINALISTS * refit.steps * refit.step(k)
    return max(ROUND / 6, work)
