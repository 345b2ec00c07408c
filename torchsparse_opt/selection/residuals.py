"""Whether a model's residuals still depend on the features that it leaves out."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

from torchsparse_opt.linalg.spectrum import pinv
from torchsparse_opt.objectives import GLM
from torchsparse_opt.objectives.glm.linear import LinearPoint
from torchsparse_opt.objectives.minimize.newton import factorable
from torchsparse_opt.runtime.modes import seeded_generator
from torchsparse_opt.solvers import Result

from .packed import MAX_PREDICTOR_ENTRIES

SIGN_FLIPS = 64  # random sign patterns, from which the null mean and variance are estimated


def residual_p_value(objective: GLM, fit: Result, seed: int) -> float:
    """The global score test of Goeman et al. (2006) that all the other coefficients are zero.

    It sums their squared scores, so it sees many weak features of which none stands out. The null
    distribution comes from flipping the signs of rows (Hemerik et al., 2020), and so allows for
    correlated columns and unequal variances. The result is 1 where there is nothing to test.
    """
    point = objective.at(objective.encode(fit.coef, fit.intercept))
    fitted = point.x != 0
    fitted[objective.shape.numel() :] = True
    if not factorable(objective, int(fitted.sum())):
        return 1.0
    squares = _effective_scores(objective, point, fitted.nonzero()[:, 0], seed).square_()
    variances = squares.mean(0)
    tested = ~fitted & (variances > objective.eps * variances.max())
    if not tested.any():
        return 1.0
    roots = (squares[:, tested] / variances[tested]).mean(1) ** (1 / 3)  # Wilson and Hilferty
    z = float((roots[0] - roots[1:].mean()) / roots[1:].std())
    return NormalDist().cdf(-z) if math.isfinite(z) else 1.0


def _effective_scores(objective: GLM, point: LinearPoint, fitted: Tensor, seed: int) -> Tensor:
    """(1 + SIGN_FLIPS, size): the gradient for the residuals, then for each flip of their signs.

    Each is first made orthogonal to the `fitted` coordinates, and scaled to unit length.
    """
    response, part = objective.response, objective.restrict(fitted)
    residuals = response.family.gradient(point.eta, response.y, response.weights)
    inverse = pinv(point.hessian(fitted, fitted), hermitian=True) if len(fitted) else None
    generator = seeded_generator(seed, 1, objective.device)
    count = max(1, 8 * MAX_PREDICTOR_ENTRIES // ((objective.rows or 1) * response.outputs))
    scores = []
    for flips in torch.arange(1 + SIGN_FLIPS, device=objective.device).split(count):
        shape = len(flips), 1, residuals.shape[1]
        heads = torch.rand(shape, generator=generator, device=objective.device) < 0.5
        flipped = residuals.where(heads | (flips == 0)[:, None, None], -residuals)
        if inverse is not None:
            flipped -= point.eta_hessian.apply(part.forward(part.adjoint(flipped) @ inverse))
        lengths = objective.total(flipped.square().sum((1, 2))).sqrt()
        scores.append(objective.adjoint(flipped) / lengths[:, None])
    return torch.cat(scores)
