"""Solves with symmetric matrices that may be singular or indefinite."""

from collections.abc import Callable

import torch
from torch import Tensor


def jitter(dtype: torch.dtype) -> float:
    """The share of its diagonal that, added to a singular Gram matrix, lets Cholesky through."""
    return torch.finfo(dtype).eps ** 0.75


def damped(H: Tensor, share: float) -> Tensor:
    """A copy of H (..., m, m) with its diagonal raised by a share, and set to 1 where it is 0."""
    H = H.clone()
    diagonal = H.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal.abs(), alpha=share).add_(diagonal == 0)
    return H


def inverse_of(H: Tensor) -> Callable[[Tensor], Tensor]:
    """A function that solves Hx = b for b (m,), such that bᵀx ≥ 0 whatever H is.

    Directions in which H is flat are damped, and those of negative curvature are reflected.
    """
    H = damped(H, jitter(H.dtype))
    factor, failed = torch.linalg.cholesky_ex(H)
    if not failed:
        return lambda b: torch.cholesky_solve(b[:, None], factor)[:, 0]
    values, vectors, unit = _reflected_spectrum(H)
    return lambda b: vectors @ ((b / unit) @ vectors / values) / unit


def solve_symmetric(H: Tensor, b: Tensor) -> Tensor:
    """`inverse_of(H)` for a single b."""
    return inverse_of(H)(b)


def positive_definite(H: Tensor) -> Tensor:
    """H with its negative eigenvalues reflected and its tiny ones raised."""
    values, vectors, unit = _reflected_spectrum(H)
    vectors = vectors * unit[:, None]
    return vectors * values @ vectors.T


def _reflected_spectrum(H: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The eigenpairs of H at unit diagonal, made positive, and the scale that was taken out."""
    unit = H.diagonal().abs().sqrt()
    unit = unit + (unit == 0)
    values, vectors = torch.linalg.eigh((H / unit / unit[:, None]).nan_to_num(0, 0, 0))
    values = values.abs()
    return (
        values.clamp(min=torch.finfo(H.dtype).eps ** 0.5 * values.max().clamp(min=1)),
        vectors,
        unit,
    )
