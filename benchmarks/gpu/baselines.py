"""What a user could write in plain torch, with few syncs, in place of each solver."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

ROUNDS = 30  # of thresholding, at the most
NEWTON_STEPS = 6


def htp(X: Tensor, y: Tensor, k: int, l2: float | None = None) -> Tensor:
    """The least loss that hard thresholding pursuit (Foucart, 2011) meets, with an intercept.

    With `l2` the loss is logistic, and each support is fitted by Newton's method.
    """
    n, (variance, mean) = len(X), torch.var_mean(X, 0)
    coef, residual = torch.zeros_like(mean), y - y.mean()
    curvature, losses, before = variance * (1 if l2 is None else 0.25), [], None
    for _ in range(ROUNDS):
        scores = (coef + residual @ X / (n * curvature)).square() * curvature
        support = scores.topk(k).indices.sort().values
        if before is not None and support.equal(before):
            break
        A = F.pad(X[:, support] - mean[support], (0, 1), value=1.0).double()
        values, residual, loss = _squares(A, y) if l2 is None else _logistic(A, y, l2)
        coef = torch.zeros_like(coef).index_copy_(0, support, values[:-1].to(coef))
        before, residual = support, residual.to(X)
        losses.append(loss)
    return torch.stack(losses).min()


def _squares(A: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    values = torch.linalg.solve_ex(A.T @ A, y.to(A) @ A).result
    residual = y - A @ values
    return values, residual, residual.square().mean() / 2


def _logistic(A: Tensor, y: Tensor, l2: float) -> tuple[Tensor, Tensor, Tensor]:
    values, y = torch.zeros_like(A[0]), y.to(A)
    ridge = F.pad(torch.full_like(values[1:], l2), (0, 1))
    for _ in range(NEWTON_STEPS):
        p = (A @ values).sigmoid()
        H = A.T * (p * (1 - p)) @ A / len(A) + ridge.diag()
        values = values + torch.linalg.solve_ex(H, (y - p) @ A / len(A) - ridge * values).result
    loss = F.binary_cross_entropy_with_logits(A @ values, y) + ridge @ values.square() / 2
    return values, y - (A @ values).sigmoid(), loss


def batched_omp(D: Tensor, Y: Tensor, k: int) -> Tensor:
    """The residuals of orthogonal matching pursuit on unit columns D, for all the columns of Y.

    Each new column is orthogonalised against the earlier ones, so no system is solved.
    """
    residual, basis = Y.T.clone(), Y.new_zeros(Y.shape[1], k, len(D))
    for step in range(k):
        column, earlier = D.T[(residual @ D).abs_().argmax(1)], basis[:, :step]
        column -= (earlier * (earlier * column[:, None]).sum(2, keepdim=True)).sum(1)
        basis[:, step] = column = F.normalize(column, dim=1)
        residual -= column * (column * residual).sum(1, keepdim=True)
    return residual


def truncated_power(X: Tensor, k: int) -> Tensor:
    """The variance along the truncated power method's direction (Yuan and Zhang, 2013)."""
    X = X - X.mean(0)
    v = X.var(0)
    for _ in range(ROUNDS):
        v = F.normalize(v * top(v.abs(), k), dim=0)
        variance, v = (X @ v).var(), (X @ v) @ X
    return variance


def top(scores: Tensor, k: int) -> Tensor:
    """The mask of the k largest scores."""
    flat = scores.flatten()
    mask = torch.zeros_like(flat, dtype=torch.bool)
    return mask.index_fill_(0, flat.topk(k, sorted=False).indices, True).view(scores.shape)


def gradual_magnitude(
    weights: list[Tensor], others: list[Tensor], loss: Callable[[int], Tensor], k: int, steps: int
) -> None:
    """Adam on `loss(step)`, pruning to the k largest weights on Zhu and Gupta's (2017) ramp."""
    optimizer = torch.optim.Adam([*weights, *others], 1e-2)
    sizes, end = [weight.numel() for weight in weights], 2 * steps // 3
    for step in range(steps):
        optimizer.zero_grad()
        loss(step).backward()
        optimizer.step()
        with torch.no_grad():
            if step == end or (step < end and step % 10 == 0):
                count = k + round((sum(sizes) - k) * (1 - step / end) ** 3)
                masks = top(torch.cat([w.flatten() for w in weights]).abs(), count).split(sizes)
            for weight, mask in zip(weights, masks, strict=True):
                weight *= mask.view(weight.shape)
