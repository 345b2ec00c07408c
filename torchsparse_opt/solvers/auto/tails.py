"""A secant quadratic model for heavy-tailed columns, such as word counts.

A few rows set such a column's curvature, and that changes at once as their predictions saturate.
So the Hessian underestimates the gain of a rare, informative column; and once that is active, it is
wrongly ranked as the cheapest to remove (Hauck and Donner, 1977).
"""

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import damped, jitter
from torchsparse_opt.objectives.glm.linear import LinearPoint

from .constants import STEP_MULTIPLES


def secant_hessian(point: LinearPoint, indices: Tensor, H: Tensor, fixed: int) -> Tensor:
    """H on `indices`, rescaled so that moving one coordinate has its true effect on the loss.

    The move takes a non-zero to zero, and a zero to the best of a few multiples of its Newton
    step. The first `fixed` coordinates follow. The loss is evaluated on the column's entries
    beyond two standard deviations, and is taken for quadratic on the others.
    """
    objective, response = point.objective, point.response
    outputs, features = objective.locate(indices)
    place, row, value = objective.design.tails(features, 2 * objective.spread[indices].sqrt())
    whole = point.eta, response.y, response.weights, point.eta_hessian.diagonal
    eta, y, w, weights = (each.expand_as(point.eta)[:, row] for each in whole)
    moves = value * (torch.arange(len(eta), device=eta.device)[:, None] == outputs[place])

    def total(terms: Tensor) -> Tensor:
        sums = H.new_zeros(*terms.shape[:-2], len(H)).index_add_(-1, place, terms.sum(-2))
        return objective.total(sums)

    factor = torch.linalg.cholesky_ex(damped(H[:fixed, :fixed], jitter(H.dtype)))[0]
    followed = torch.linalg.solve_triangular(factor, H[:fixed], upper=False)
    curvature = H.diagonal() - followed.square().sum(0)
    rest = (curvature - total(weights * moves.square())).clamp_(min=0)

    x, gradient, family = point.x[indices], point.partial(indices), response.family
    steps = (x.new_tensor(STEP_MULTIPLES)[:, None] * -gradient / curvature).where(x == 0, -x)
    shifts = steps[:, None, place] * moves
    above_tangent = (
        family.loss(eta + shifts, y) - family.loss(eta, y) - shifts * family.slope(eta, y)
    )
    rises = total(above_tangent * w) + rest * steps.square() / 2
    gains = (-steps * gradient - rises).nan_to_num_(0).amax(0)
    secant = torch.where(x == 0, gradient.square() / (2 * gains), 2 * rises[0] / x.square())
    scale = (secant / curvature).sqrt_().nan_to_num_(1, 1)
    scale = scale.where(scale > 0, 1).clamp_(STEP_MULTIPLES[-1] ** -1, STEP_MULTIPLES[-1])
    scale[:fixed] = 1
    return H * scale * scale[:, None]
