"""The few coordinates on which the search happens between two passes over the data."""

from __future__ import annotations

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask

from . import effort
from .refit import TrueFit

WHOLE = 64  # a problem this small is its own working set
WHOLE_IF_CHEAP = 256  # and so is one this small, if its Hessian takes little work


WorkingSet = tuple[Tensor, Tensor]  # coordinates, the support's among them, and their Hessian


def is_small(fit: TrueFit) -> bool:
    size = fit.objective.size
    return size <= WHOLE or (
        size <= WHOLE_IF_CHEAP and effort.block(fit.objective, size, size) < 10
    )


def renew(
    fit: TrueFit, old: WorkingSet | None, scores: Tensor, fresh: int, most: int
) -> WorkingSet:
    """The support, the `fresh` best units that `old` lacks, and its best others, up to `most`.

    A constant Hessian is extended rather than computed again.
    """
    budget, point, objective = fit.budget, fit.point, fit.objective
    if old is None or not objective.quadratic:
        chosen = fit.mask | budget.rivals(scores, fresh)
        if is_small(fit):
            chosen = torch.ones_like(chosen)
        indices = torch.cat([fit.inside, budget.entries(chosen & ~fit.mask).nonzero()[:, 0]])
        fit.meter.work += effort.block(objective, len(indices), len(indices))
        return indices, point.hessian(indices, indices)
    indices, H = old
    held = budget.units(torch.zeros_like(point.x, dtype=torch.bool).index_fill_(0, indices, True))
    new = (budget.rivals(scores * ~held, fresh) | fit.mask) & ~held
    if int(held.sum()) + fresh > most:
        stay = fit.mask | top_mask(scores * held, most - fresh - int(fit.mask.sum()))
        positions = budget.entries(stay)[indices].nonzero()[:, 0]
        indices, H = indices[positions], H[positions[:, None], positions]
    added = budget.entries(new).nonzero()[:, 0]
    if not len(added):
        return indices, H
    fit.meter.work += effort.block(objective, len(added), len(indices) + len(added))
    corner, cross = point.hessian(added, added), point.hessian(added, indices)
    H = torch.cat([torch.cat([H, cross.T], 1), torch.cat([cross, corner], 1)])
    return torch.cat([indices, added]), H


def thorough_scores(fit: TrueFit, allowance: float) -> Tensor:
    """A ranking of all outsiders that sees near-twins of the insiders, if `allowance` pays for it.

    A near-twin has a tiny gradient however good it is. It shows in its gain after a refit, or in
    the gain of its best swap; each outsider takes the better of its two ranks.
    """
    if not len(fit.movable) or fit.schur is None or not fit.sees_all(allowance):
        return fit.budget.total(fit.marginal)
    pull, remainder = -fit.point.gradient, fit.remainder
    table, held = fit.schur.swaps(fit.point.x[fit.inside], fit.shadow, pull, remainder)
    swapped = table.sub_(held[:, None])[~fit.budget.fixed[fit.inside]].amax(0)
    both = torch.stack([swapped, pull.square() / remainder]).masked_fill_(
        remainder.isinf(), -torch.inf
    )
    ranks = both.argsort(dim=1, stable=True).argsort(dim=1).amax(0)
    return (ranks + 1).to(pull.dtype).masked_fill_(remainder.isinf() | fit.mask, 0)
