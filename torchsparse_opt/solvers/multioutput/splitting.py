"""The rounds of ADMM for many outputs that share a Hessian, in place and in its dtype."""

from collections.abc import Callable

import torch
from torch import Tensor

RELAXATION = 1.8
# Penalties, for a Hessian with a diagonal near 1.
RISING = (0.1, 0.25, 0.6, 1.5)
STEADY = 0.35
ENOUGH = 24  # rounds from which on the penalty rises
HYSTERESIS = 1.4  # ÷ the steady penalty: the share by which the support's scores are raised at last


def penalized_inverse(H: Tensor, penalty: float) -> Tensor:
    """ρ(H + ρI)⁻¹ for the penalty ρ. H (groups, p, p) is overwritten."""
    H.diagonal(dim1=1, dim2=2).add_(penalty)
    failed = torch.empty(len(H), dtype=torch.int32, device=H.device)
    # A symmetric matrix is its own transpose, which has the layout that LAPACK works on in place.
    torch.linalg.cholesky_ex(H.mT, out=(H.mT, failed))
    if failed.any():
        raise ValueError("H has a negative eigenvalue, but ADMM needs it positive semi-definite")
    inverse = torch.cholesky_inverse(H.mT).mT.mul_(penalty)
    # Entries far from the diagonal can decay into subnormals, which slow a CPU tenfold.
    return torch.ops.aten.hardshrink.out(inverse, torch.finfo(H.dtype).eps ** 2, out=inverse)


def sparse_regression(
    hessian: Callable[[], Tensor],
    centre: Tensor,
    pull: Tensor | None,
    support: Callable[[Tensor], Tensor],
    rounds: int,
    *,
    least: float = 0.0,
    ridge: Tensor | None = None,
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
    """
    penalties = [penalty + least for penalty in (RISING if rounds >= ENOUGH else [STEADY])]
    hysteresis = 0.0 if rounds >= ENOUGH else HYSTERESIS / penalties[0]
    each = rounds // len(penalties)
    selections = each * len(penalties) - (2 if rounds >= ENOUGH else 1)  # the rest only refit
    work = centre.square()
    z, u = centre * work.copy_(support(work)), torch.zeros_like(centre)
    for stage, penalty in enumerate(penalties):
        inverse = penalized_inverse(hessian(), penalty)
        stiffness = None if ridge is None else 1 + ridge / penalty
        u *= penalties[max(0, stage - 1)] / penalty
        for turn in range(stage * each, (stage + 1) * each):
            # Add the dense step, centre + (z − u − centre + pull/ρ)·inverse, over-relaxed, to u.
            torch.sub(z, u, out=work).sub_(centre)
            if pull is not None:
                work.add_(pull, alpha=1 / penalty)
            u.add_(z, alpha=1 - RELAXATION).add_(centre, alpha=RELAXATION)
            u.baddbmm_(work, inverse, alpha=RELAXATION)
            torch.sign(z, out=work).abs_()
            z = z.copy_(u) if stiffness is None else torch.lerp(centre, u, 1 / stiffness, out=z)
            if turn < selections:
                advantage = hysteresis * (turn / max(1, selections - 1)) ** 2
                work.mul_(advantage).add_(1).mul_(z).mul_(z)
                work.copy_(support(work if stiffness is None else work.mul_(stiffness)))
            u -= z.mul_(work)
        del inverse  # before the next one is made
    return z
