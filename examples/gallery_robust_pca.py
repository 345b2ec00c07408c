"""Robust PCA: split a matrix into one of low rank and a few gross errors.

For given errors the best low-rank part is a truncated SVD, so the loss is a function of the errors
alone: what that part leaves unexplained.
"""

import torch

import torchsparse_opt as tso

torch.manual_seed(0)
rows, columns, rank, k = 60, 40, 3, 100
clean = torch.randn(rows, rank).double() @ torch.randn(rank, columns).double()
corrupted = torch.randperm(clean.numel())[:k].sort().values
observed = clean + torch.randn(rows, columns) / 100
observed.view(-1)[corrupted] += 5 * torch.randn(k).sign() * (1 + torch.rand(k))


def low_rank(matrix: torch.Tensor) -> torch.Tensor:
    """The nearest matrix of this rank. It is a minimiser, so no gradient need pass through it."""
    U, S, Vh = torch.linalg.svd(matrix.detach(), full_matrices=False)
    return U[:, :rank] * S[:rank] @ Vh[:rank]


def loss(errors: torch.Tensor) -> torch.Tensor:
    return (observed - errors - low_rank(observed - errors)).square().sum() / 2


fit = tso.solve(tso.Function(loss, torch.zeros_like(observed)), k, "iht")

robust, plain = (
    (low_rank(m) - clean).norm() / clean.norm() for m in (observed - fit.coef, observed)
)
print(f"error of the low-rank part: {robust:.2%}; by plain PCA {plain:.2%}")
assert torch.equal(fit.support, corrupted) and robust < 0.01
