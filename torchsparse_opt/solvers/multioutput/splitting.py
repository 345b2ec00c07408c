"""The rounds of ADMM for many outputs that share a Hessian, in place and in its dtype."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.objectives.minimize.region import Region
from torchsparse_opt.runtime.evaluations import check_time

RELAXATION = 1.8
# Penalties, for a Hessian with a diagonal near 1.
RISING_PENALTIES = (0.1, 0.25, 0.6, 1.5)
STEADY_PENALTY = 0.35
MIN_ROUNDS_TO_RISE = 24  # with at least this many rounds the penalty rises
HYSTERESIS = 1.4  # divided by the steady penalty, the final relative bonus on active scores


def sparse_regression(
    hessian: Callable[[], Tensor],
    centre: Tensor,
    pull: Tensor | None,
    support: Callable[[Tensor], Tensor],
    rounds: int,
    *,
    least: float = 0.0,
    ridge: Tensor | None = None,
    region: Region | None = None,
) -> Tensor:
    """Sparse rows v that nearly minimise ½δᵀ(H + diag(ridge))δ − pullᵀδ, where δ = v − centre.

    With enough rounds the penalty rises, so that the support first moves freely and then settles
    (Meng et al., 2024). Each penalty costs an inverse, so with few rounds there is only one, and
    the support settles because its members get a growing advantage in each selection.

    Args:
        hessian: Makes a new copy of H, (groups, p, p).
        centre: (groups, outputs, p), as are `pull` and the result.
        support: The mask of the best allowed support for these scores.
        least: About the least eigenvalue of H. Under a penalty below it the support cycles.
        ridge: May differ from row to row, since the sparse step takes it.
        region: Bounds and a radius on the flattened result.
    """
    penalties = [
        penalty + least
        for penalty in (RISING_PENALTIES if rounds >= MIN_ROUNDS_TO_RISE else [STEADY_PENALTY])
    ]
    hysteresis = 0.0 if rounds >= MIN_ROUNDS_TO_RISE else HYSTERESIS / penalties[0]
    each = rounds // len(penalties)
    # the rest only refit
    selections = each * len(penalties) - (2 if rounds >= MIN_ROUNDS_TO_RISE else 1)
    rows = each * centre.shape[1]
    add_product = _dense_step(hessian(), penalties[0], rows)  # before the iterates take up memory
    work = centre.square()
    z, u = centre * work.copy_(support(work)), torch.zeros_like(centre)
    for stage, penalty in enumerate(penalties):
        if stage:
            del add_product
            add_product = _dense_step(hessian(), penalty, rows)
            u *= penalties[stage - 1] / penalty
        stiffness = None if ridge is None else 1 + ridge / penalty
        for turn in range(stage * each, (stage + 1) * each):
            check_time()
            # Add the dense step, centre + (z − u − centre + pull/ρ)·ρ(H + ρI)⁻¹, relaxed, to u.
            torch.sub(z, u, out=work).sub_(centre)
            if pull is not None:
                work.add_(pull, alpha=1 / penalty)
            u.add_(z, alpha=1 - RELAXATION).add_(centre, alpha=RELAXATION)
            add_product(u, work)
            torch.sign(z, out=work).abs_()
            z = z.copy_(u) if stiffness is None else torch.lerp(centre, u, 1 / stiffness, out=z)
            if turn < selections:
                advantage = hysteresis * (turn / max(1, selections - 1)) ** 2
                work.mul_(advantage).add_(1)
                if region is None:
                    work.mul_(z).mul_(z)
                else:  # by how much nearer to z an entry can come within its bounds
                    clamped = region.clamp(z.flatten()).view_as(z)
                    work.mul_(clamped).mul_(2 * z - clamped).clamp_(min=0)
                work.copy_(support(work if stiffness is None else work.mul_(stiffness)))
            z.mul_(work)
            z = z if region is None else region.project(z.flatten()).view_as(z)
            u -= z
    return z


def _dense_step(H: Tensor, penalty: float, rows: int) -> Callable[[Tensor, Tensor], Tensor]:
    """A function of u and v that adds the over-relaxed v·ρ(H + ρI)⁻¹ to u, for `rows` in all."""
    factor = _factor(H, penalty)
    if 4 * rows > H.shape[1]:  # fewer do not repay an inverse
        inverse = _flushed(torch.cholesky_inverse(factor).mT.mul_(penalty))
        return lambda u, v: u.baddbmm_(v, inverse, alpha=RELAXATION)

    def add_product(u: Tensor, v: Tensor) -> Tensor:
        v = torch.linalg.solve_triangular(factor, v.mT, upper=False)
        v = torch.linalg.solve_triangular(factor.mT, v, upper=True)
        return u.add_(v.mT, alpha=RELAXATION * penalty)

    return add_product


def _factor(H: Tensor, penalty: float) -> Tensor:
    """The Cholesky factor of H + ρI, in the memory of H."""
    H.diagonal(dim1=1, dim2=2).add_(penalty)
    failed = torch.empty(len(H), dtype=torch.int32, device=H.device)
    # A symmetric matrix is its own transpose, which has the layout that LAPACK works on in place.
    torch.linalg.cholesky_ex(H.mT, out=(H.mT, failed))
    if failed.any():
        raise ValueError("H has a negative eigenvalue, but ADMM needs it positive semi-definite")
    return _flushed(H).mT


def _flushed(matrix: Tensor) -> Tensor:
    """In place: entries far from the diagonal can decay into subnormals, which slow a CPU."""
    return torch.ops.aten.hardshrink.out(matrix, torch.finfo(matrix.dtype).eps ** 2, out=matrix)
