"""The perspective relaxation of a quadratic, by ADMM on its matrix."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchsparse_opt.linalg.cholesky import solve_factored
from torchsparse_opt.objectives import Point
from torchsparse_opt.runtime.evaluations import count_evaluations
from torchsparse_opt.runtime.modes import seeded_generator

from .perspective import Perspective, Proximal
from .relaxation import rounding
from .units import Units

ADMM_ITERATIONS = 8  # of ADMM in one round
OVERRELAXATION = 1.6
MAX_INVERSE_SIZE = 512  # coordinates beyond which inverses and eigenvalues cost more than they save
KRYLOV_SIZE = 8  # block size and depth of the Krylov space that estimates the least eigenvalue


class GramPerspective(Perspective):
    """The perspective relaxation of a quadratic minorant of the loss, solved by ADMM.

    The minorant is constant − cᵀw + ½wᵀQw + ½‖w‖², with Q positive semi-definite.

    w is `scale` times the counted coordinates; the fixed ones have been minimised out. All nodes
    share one factor of Q + ρ, so an iteration of the batch is one matrix product. An iterate is
    ADMM's three vectors: the minimiser of the quadratic, its shrunken copy, and the multiplier.

    Attributes:
        strength: the typical share of a unit's curvature that lies in ½‖w‖².
    """

    def __init__(self, units: Units, Q: Tensor, c: Tensor, constant: float, scale: Tensor) -> None:
        self.units, self.Q, self.c, self.constant, self.scale = units, Q, c, constant, scale
        self.lengths = Q.diagonal().sqrt()
        self.steps = units.reduce(Q.diagonal() + 1, "mean").rsqrt()
        self.rho = units.spread(1 / self.steps)
        self.solve = _solver(torch.linalg.cholesky_ex(_shifted(Q, self.rho))[0])
        self.strength = float(self.steps.median()) ** 2
        self.work = 2 * ADMM_ITERATIONS * Q.numel()

    @classmethod
    def at(cls, origin: Point, units: Units, ridge: Tensor, value: float) -> GramPerspective | None:
        """Build it at a point whose counted coordinates are zero; `value` is at most its loss.

        The diagonal that becomes ½‖w‖² is the ridge, plus what the least eigenvalue of the rest
        allows. None if rounding hides whether any diagonal can be spared.
        """
        H, fixed = origin.hessian(), units.fixed
        unit = H.diagonal().sqrt()
        H, c = (H / unit).div_(unit[:, None]), -origin.gradient / unit
        # With this much off its diagonal, the rounded quadratic lies below the true one.
        margin = len(H) * rounding(len(H) + (origin.objective.rows or 0), H.dtype)
        H.diagonal().sub_(margin)
        factor, failed = torch.linalg.cholesky_ex(H[:fixed, :fixed])
        if failed:
            return None
        rows = torch.cat([H[:fixed, fixed:], c[:fixed, None]], 1)
        rows = torch.linalg.solve_triangular(factor, rows, upper=False)
        coupling, slope = rows[:, :-1], rows[:, -1]
        H, c = H[fixed:, fixed:].addmm(coupling.T, coupling, alpha=-1), c[fixed:] - slope @ coupling
        diagonal = _spare_diagonal(H, (ridge / unit**2)[fixed:], margin)
        if diagonal is None:
            return None
        H.diagonal().sub_(diagonal)
        root, constant = diagonal.sqrt(), value - float(slope @ slope) / 2
        return cls(units, H.div_(root).div_(root[:, None]), c / root, constant, root * unit[fixed:])

    def start(self, x: Tensor) -> Tensor:
        w = x[self.units.fixed :] * self.scale
        return torch.stack([w, w, torch.zeros_like(w)]).flatten()[None]

    def iterate(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        count_evaluations(len(choices))
        proximal, (x, w, multiplier) = Proximal(self.units, choices), warm.chunk(3, 1)
        for _ in range(ADMM_ITERATIONS):
            x = self.solve(self.c.addcmul(self.rho, w - multiplier))
            v = w.lerp(x, OVERRELAXATION).add_(multiplier)
            w, shares = proximal(v, self.steps)
            multiplier = v.sub_(w)
        smooth = self.constant + torch.linalg.vecdot(w, w @ self.Q / 2 - self.c)
        priority = self.units.reduce((w * self.lengths).square_() + w.square())
        return torch.cat([x, w, multiplier], 1), smooth + proximal.penalty(w, shares), priority

    def tangent(self, choices: Tensor, warm: Tensor) -> tuple[Tensor, Tensor]:
        x = warm[:, : len(self.c)]
        product, size = x @ self.Q, x.abs() @ self.lengths
        error = rounding(len(self.c), x.dtype) * size
        slopes = (product - self.c).abs_().addr_(error, self.lengths)
        level = self.constant - torch.linalg.vecdot(x, product) / 2 - error * size
        return level, self.units.reduce(slopes.square_()) / 2

    def refit(self, supports: Tensor, warm: Tensor, needed: Tensor) -> tuple[Tensor, Tensor]:
        masks = self.units.spread(supports).to(warm.dtype)
        present, inside = masks.topk(int(masks.sum(1).max()))
        H = self.Q[inside[..., None], inside[:, None]] * (present[..., None] * present[:, None])
        H.diagonal(dim1=1, dim2=2).add_(1)
        c = self.c[inside] * present
        w = solve_factored(torch.linalg.cholesky_ex(H)[0], c)
        return torch.zeros_like(warm).scatter_(1, inside, w), self.constant - (c * w).sum(1) / 2


def _spare_diagonal(H: Tensor, ridge: Tensor, margin: float) -> Tensor | None:
    """A positive diagonal D such that H − D is still definite, as Cholesky confirms, or None."""
    ridge = (ridge - 3 * margin).clamp(min=0)
    rest = H.diagonal() - ridge
    unit = rest.clamp(min=margin).sqrt()
    estimate = _least_eigenvalue(_shifted(H, -ridge).div_(unit).div_(unit[:, None]))
    for share in (0.97 if len(H) <= MAX_INVERSE_SIZE else 0.9, 0.7, 0.3, 0.0):
        diagonal = ridge + share * estimate * rest
        if not diagonal.min() > 0:
            return None
        if not torch.linalg.cholesky_ex(_shifted(H, -diagonal - margin))[1]:
            return diagonal
    return None


def _least_eigenvalue(H: Tensor) -> float:
    """An upper estimate of H's least eigenvalue; 0 if H is not positive definite.

    For a large H it comes from a Krylov space of the inverse.
    """
    factor, failed = torch.linalg.cholesky_ex(H)
    if failed:
        return 0.0
    if len(H) > MAX_INVERSE_SIZE:
        solve = _solver(factor)
        blocks = [
            H.new_empty(KRYLOV_SIZE, len(H)).normal_(generator=seeded_generator(0, 0, H.device))
        ]
        for _ in range(KRYLOV_SIZE):
            block = solve(blocks[-1])
            blocks.append(block / block.norm(dim=1, keepdim=True))
        basis = torch.linalg.qr(torch.cat(blocks).T).Q
        H = basis.T @ H @ basis
    return max(0.0, float(torch.linalg.eigvalsh(H)[0]))


def _solver(factor: Tensor) -> Callable[[Tensor], Tensor]:
    """A function that multiplies rows by the inverse of the matrix with this Cholesky factor."""
    if len(factor) <= MAX_INVERSE_SIZE:
        inverse = torch.cholesky_inverse(factor)
        return lambda rows: rows @ inverse
    solve = torch.linalg.solve_triangular
    return lambda rows: solve(factor.T, solve(factor, rows.T, upper=False), upper=True).T


def _shifted(H: Tensor, diagonal: Tensor) -> Tensor:
    return H.diagonal_scatter(H.diagonal() + diagonal)
