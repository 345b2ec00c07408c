"""Solves with symmetric matrices that may be singular or indefinite."""

from collections.abc import Callable

import torch
from torch import Tensor

from .spectrum import eigh


def jitter(dtype: torch.dtype) -> float:
    """The relative diagonal damping with which Cholesky succeeds on a singular Gram matrix."""
    return torch.finfo(dtype).eps ** 0.75


def damped(H: Tensor, share: float) -> Tensor:
    """A copy of H (..., m, m) with `share`·|Hᵢᵢ| added to its diagonal, and 1 where that is 0."""
    H = H.clone()
    diagonal = H.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal.abs(), alpha=share).add_(diagonal == 0)
    return H


def is_semidefinite(H: Tensor, share: float | None = None) -> bool:
    """Whether H is positive definite after its diagonal is damped by the fraction `share`."""
    return not torch.linalg.cholesky_ex(damped(H, share or jitter(H.dtype))).info


def solve_factored(factor: Tensor, b: Tensor) -> Tensor:
    """x with LLᵀx = b, for factors L (..., m, m) and b (..., m).

    On CUDA, `cholesky_solve` waits for the device if it is given a batch.
    """
    if factor.is_cpu:
        return torch.cholesky_solve(b[..., None], factor)[..., 0]
    halfway = torch.linalg.solve_triangular(factor, b[..., None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, halfway, upper=True)[..., 0]


def inverse_of(
    H: Tensor,
    products: Callable[[Tensor], Tensor] | None = None,
    data: torch.dtype = torch.float64,
) -> Callable[[Tensor], Tensor]:
    """A function that solves Hx = b for b (m,), such that bᵀx ≥ 0 whatever H is.

    Directions in which H is flat are damped, and those of negative curvature are reflected. If H is
    XᵀX, and `products` multiplies rows by X and then by Xᵀ, nearly dependent columns are resolved
    down to the rounding of X's dtype, `data`.
    """
    share = jitter(H.dtype)
    H = damped(H, share)
    factor, failed = torch.linalg.cholesky_ex(H)
    # Relative pivots (each column's part outside the earlier ones' span), read in one device sync.
    *pivots, failed = torch.cat([factor.diagonal().square() / H.diagonal(), failed[None]]).tolist()
    if not failed and (products is None or not min(pivots, default=1) < share**0.5):
        return lambda b: torch.cholesky_solve(b[:, None], factor)[:, 0]
    if not failed and products is not None:
        return _reorthogonalized(factor, products, (30 * torch.finfo(data).eps) ** 2 / share)
    values, vectors, unit = _reflected_spectrum(H)
    return lambda b: vectors @ ((b / unit) @ vectors / values) / unit


def _reorthogonalized(
    factor: Tensor, products: Callable[[Tensor], Tensor], least: float
) -> Callable[[Tensor], Tensor]:
    """The second stage of shifted Cholesky QR (Fukaya et al., 2020), as accurate as QR.

    In the basis that the damped `factor` gives, the Gram matrix is formed from X again. Its
    eigenvalues are 1 but for the directions that the damping hid. Below `least` they are rounding.
    """
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    basis = torch.linalg.solve_triangular(factor, identity, upper=False)
    values, vectors = eigh((products(basis) @ basis.T).nan_to_num(0, 0, 0))
    values = values.where(values > max(least, torch.finfo(factor.dtype).eps ** 0.5), 1.0)
    basis = vectors.T @ basis
    return lambda b: (basis @ b / values) @ basis


def solve_symmetric(H: Tensor, b: Tensor) -> Tensor:
    """Solve Hx = b for one b, where H may be singular or indefinite: see `inverse_of`."""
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
    values, vectors = eigh((H / unit / unit[:, None]).nan_to_num(0, 0, 0))
    values = values.abs()
    return (
        values.clamp(min=torch.finfo(H.dtype).eps ** 0.5 * values.max().clamp(min=1)),
        vectors,
        unit,
    )
