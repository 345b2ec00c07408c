"""Large least squares, with a Gram matrix in single precision that no bound relies on.

The matrix guides the iterations, and suggests a diagonal without which the loss is still convex.
That is confirmed on X itself, in double precision, and the tangent planes come from X too. So the
set-up is half a Gram matrix and one Cholesky factorisation, both at twice the speed. Nodes cost
more than in `gram.py`, so this serves only the top of the tree, which is often all of it.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.designs.base import Design, Scaling
from torchsparse_opt.designs.dense import TILE_ENTRIES, Dense
from torchsparse_opt.designs.standardized import Standardized
from torchsparse_opt.designs.subset import ColumnSubset
from torchsparse_opt.objectives import GLM, Objective
from torchsparse_opt.objectives.glm.families import Gaussian
from torchsparse_opt.objectives.glm.linear import LinearLoss, LinearPoint
from torchsparse_opt.objectives.structure import as_linear
from torchsparse_opt.runtime.modes import seeded_generator

from .predictor import FISTA_ITERATIONS, PredictorPerspective
from .relaxation import rounding
from .units import Units

MIN_FLOAT32_SIZE = 1024  # coordinates below which the matrix in double precision costs little
MAX_MEAN_TO_STD = 1e3  # largest |mean|/std of a column at which centring on the fly stays accurate
SLAB_ROWS, STRIP_ROWS = 1024, 256  # the rows of X and of the Gram matrix in one product
LANCZOS_STEPS = 48  # steps for the estimate of the least eigenvalue
# ‖E‖ > 4‖EΩ‖ for a Gaussian Ω needs χ²₁₆ < 1/16, a chance of 2e-17
N_PROBES, ERROR_NORM_FACTOR = 16, 4


class Float32Perspective(PredictorPerspective):
    """The perspective relaxation of least squares, iterated on a float32 Gram matrix.

    `_image` returns an iterate's gradient, extrapolated by that matrix from the one at `best`.
    """

    provisional = True

    def __init__(
        self,
        origin: LinearPoint,
        units: Units,
        best: Tensor,
        gram: Tensor,
        spare: Tensor,
        growth: float,
    ) -> None:
        super().__init__(origin, units, best, spare)
        anchor = self.loss.at(best)
        self.gram, self.lengths = gram, self.loss.spread.sqrt()
        self.rounding *= growth
        self.work = FISTA_ITERATIONS * gram.numel() + 2 * self.loss.cost
        self.slope = anchor.gradient - self.penalty * anchor.x
        self.height = anchor.value - float(self.penalty @ anchor.x.square()) / 2

    @classmethod
    def at(
        cls, objective: Objective, units: Units, x: Tensor, best: Tensor
    ) -> Float32Perspective | None:
        """Build it; None if the problem is unsuitable or float32 finds no diagonal to extract."""
        model, indices = as_linear(objective), units.indices
        if not (model and type(model.family) is Gaussian and model.scalar):
            return None
        design, size = model.design, len(indices)
        X, scaling = design.as_dense() or (None, None)
        if X is None or scaling is None:
            return None
        if not MIN_FLOAT32_SIZE <= size < (model.rows or 0) or not design.holds(size):
            return None
        features = indices[indices < len(scaling.center)]
        means = (scaling.center * scaling.factor)[features] / model.spread[features].sqrt()
        growth = 1 + float(means.abs().max())
        if not growth <= MAX_MEAN_TO_STD or model.spread.dtype != torch.float64:
            return None
        loss = _in_place(model, X, scaling, indices)
        origin = loss.at(x)
        gram = _correlations(
            X, scaling, indices, origin.eta_hessian.weights[0], loss.spread.rsqrt()
        )
        share = _spare_share(origin, gram, growth)
        if share is None:
            return None
        spare = share * loss.spread * (indices < len(scaling.center))
        return cls(origin, units, best, gram, spare, growth)

    def _image(self, x: Tensor) -> Tensor:
        moved = ((x - self.best) * self.lengths).float()
        return self.slope.addcmul((moved @ self.gram).to(x.dtype), self.lengths)

    def _linearized(self, image: Tensor) -> tuple[Tensor, Callable[[Tensor, Tensor], Tensor]]:
        return image, lambda other, step: torch.linalg.vecdot(other - image, step)

    def _unpenalized_loss(self, x: Tensor, image: Tensor) -> Tensor:
        return self.height + torch.linalg.vecdot(self.slope + image, x - self.best) / 2


class InPlace(Standardized):
    """A standardised design that multiplies X in place, as gathering many columns is slow."""

    def matvec(self, v: Tensor) -> Tensor:
        p = len(self.center)
        scaled = v[:, :p] * self.factor
        return self.raw.matvec(scaled) + (v[:, p:].sum(1) - scaled @ self.center)[:, None]

    def subset(self, indices: Tensor) -> Design:
        large = 2 * len(indices) > self.shape[1]
        return ColumnSubset(self, indices) if large else super().subset(indices)


def _in_place(model: GLM, X: Tensor, scaling: Scaling, indices: Tensor) -> LinearLoss:
    whole = copy.copy(model)
    whole.design = InPlace(Dense(X.double()), *scaling)
    whole.dtype = torch.float64
    return whole.restrict(indices)


def _correlations(
    X: Tensor, scaling: Scaling, indices: Tensor, weights: Tensor, scale: Tensor
) -> Tensor:
    """The Gram matrix of these columns times `scale`, in float32, from its lower triangle."""
    size, real = len(indices), indices.clamp(max=len(scaling.center) - 1)
    ones = (indices != real).nonzero()[:, 0]
    center, factor = scaling.center[real], scaling.factor[real] * scale
    gram = X.new_zeros(size, size, dtype=torch.float32)
    slab = gram.new_empty(SLAB_ROWS, size)
    roots = weights.sqrt().expand(len(X))[:, None]
    height = max(1, TILE_ENTRIES // size) if X.is_cpu else SLAB_ROWS
    for rows, row_roots in zip(X.split(SLAB_ROWS), roots.split(SLAB_ROWS), strict=True):
        A = slab[: len(rows)]
        for tile, root, out in zip(*(M.split(height) for M in (rows, row_roots, A)), strict=True):
            centred = tile.gather(1, real.expand(len(tile), -1)) - center
            out.copy_(centred.mul_(factor).index_fill_(1, ones, 1).mul_(root))
        for start in range(0, size, STRIP_ROWS):
            stop = start + STRIP_ROWS
            gram[start:stop, :stop].addmm_(A[:, start:stop].T, A[:, :stop])
    for start in range(STRIP_ROWS, size, STRIP_ROWS):
        gram[:start, start : start + STRIP_ROWS] = gram[start : start + STRIP_ROWS, :start].T
    return gram


def _spare_share(point: LinearPoint, gram: Tensor, growth: float) -> float | None:
    """A fraction of its diagonal that leaves the unpenalised Hessian semi-definite if removed.

    If L is any matrix and E = H − λI − LLᵀ, then H − (λ − ‖E‖)·I is semi-definite. L is the rounded
    Cholesky factor, and products with random vectors bound ‖E‖ (Dixon, 1983).
    """
    loss, diagonal, estimate = point.objective, gram.diagonal().clone(), _least_eigenvalue(gram)
    if not estimate > loss.size * torch.finfo(gram.dtype).eps:
        return None
    for share in (0.9 * estimate, 0.3 * estimate):
        gram.diagonal().sub_(share)
        factor, failed = torch.linalg.cholesky_ex(gram.T)
        gram.diagonal().copy_(diagonal)
        if not failed:
            break
    else:
        return None
    probes = point.x.new_empty(N_PROBES, loss.size).normal_(
        generator=seeded_generator(0, 1, gram.device)
    )
    scale = loss.spread.rsqrt()
    errors = loss.adjoint(point.eta_hessian.apply(loss.forward(probes * scale))) * scale
    errors -= share * probes
    for start in range(0, loss.size, STRIP_ROWS):
        panel = factor[start:, start : start + STRIP_ROWS].to(probes.dtype)
        errors[:, start:] -= probes[:, start:] @ panel @ panel.T
    if not errors.isfinite().all():
        return None
    margin = ERROR_NORM_FACTOR * float(torch.linalg.eigvalsh(errors @ errors.T)[-1]) ** 0.5
    margin += (
        ERROR_NORM_FACTOR
        * N_PROBES
        * growth
        * loss.size
        * rounding(sum(loss.design.shape), probes.dtype)
    )
    return share - margin if margin < share / 2 else None


def _least_eigenvalue(H: Tensor) -> float:
    """An estimate of H's least eigenvalue by the Lanczos method, which only multiplies by H.

    At the edge of a dense spectrum, the j-th Ritz value is too high by a multiple of j².
    """
    basis = H.new_empty(min(LANCZOS_STEPS, len(H)), len(H))
    images, v = (
        torch.empty_like(basis),
        basis[0].normal_(generator=seeded_generator(0, 0, H.device)),
    )
    for step in range(len(basis)):
        for _ in range(2):
            v = v - basis[:step] @ v @ basis[:step]
        basis[step] = v / v.norm()
        images[step] = v = H @ basis[step]
    first, second = torch.linalg.eigvalsh((basis @ images.T).nan_to_num(0, 0, 0))[:2].tolist()
    return max(first - (second - first) / 3, first / 2, 0.0)
