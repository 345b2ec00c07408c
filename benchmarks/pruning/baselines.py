"""Our own implementations of four pruning methods. They are not their authors' code.

- Magnitude: keep the largest weights of each layer.
- Wanda (Sun, Liu, Bair and Kolter, 2023): keep, in each row, the largest |weight|·‖input‖.
- SparseGPT (Frantar and Alistarh, 2023): drop weights column by column, and correct the later
  columns by optimal brain surgery. Blocks of 128 columns, damping of 1% of the mean diagonal.
- ALPS (Meng, Behdin, Wang and Mazumder, 2024): ADMM whose penalty rises as the support settles,
  then ten steps of conjugate gradients. The same damping, and the authors' constants.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

import torchsparse_opt as tso
from torchsparse_opt.linalg.cg import conjugate_gradient

BLOCK = 128
Pattern = float | tuple[int, int]  # the fraction removed, or N:M


def constraint_of(pattern: Pattern) -> "tso.Constraint":
    return tso.NM(*pattern) if isinstance(pattern, tuple) else tso.TopK(sparsity=pattern)


def name_of(pattern: Pattern) -> str:
    return "{}:{}".format(*pattern) if isinstance(pattern, tuple) else f"{pattern:.0%}"


def magnitude(weight: Tensor, _: Any, pattern: Pattern) -> Tensor:
    return constraint_of(pattern).project(weight)


def wanda(weight: Tensor, squares: Tensor, pattern: Pattern) -> Tensor:
    """`squares` is the sum of the squares of each input."""
    by_row = isinstance(pattern, float)
    constraint = tso.PerGroup(sparsity=pattern, dim=0) if by_row else constraint_of(pattern)
    return weight * constraint.mask(weight * squares.sqrt())


def sparsegpt(weight: Tensor, gram: Tensor, pattern: Pattern) -> Tensor:
    """`gram` is XᵀX of the inputs."""
    columns, gram = weight.T.clone(memory_format=torch.contiguous_format), gram.clone()
    unseen = gram.diagonal() == 0
    columns[unseen] = 0
    gram.diagonal().add_(0.01 * gram.diagonal().mean())
    factor = torch.linalg.cholesky(torch.cholesky_inverse(torch.linalg.cholesky(gram)), upper=True)
    for start in range(0, len(columns), BLOCK):
        here, later = slice(start, start + BLOCK), slice(start + BLOCK, None)
        errors = _sweep(columns[here], factor[here, here], pattern)
        columns[later] -= factor[here, later].T @ errors
    return columns.T.contiguous()


def _sweep(columns: Tensor, factor: Tensor, pattern: Pattern) -> Tensor:
    """Prune a block of columns in place, and return the scaled errors."""
    constraint, pivots = constraint_of(pattern), factor.diagonal()[:, None]
    span = pattern[1] if isinstance(pattern, tuple) else BLOCK
    errors, dropped = torch.empty_like(columns), torch.empty_like(columns)
    for j in range(len(columns)):
        if j % span == 0:
            scores = columns[j : j + span] / pivots[j : j + span]
            dropped[j : j + span] = ~constraint.mask(scores.T).T
        errors[j] = columns[j] * dropped[j] / pivots[j]
        columns[j + 1 :].addr_(factor[j, j + 1 :], errors[j], alpha=-1)
    columns *= 1 - dropped
    return errors


def alps(weight: Tensor, gram: Tensor, pattern: Pattern) -> Tensor:
    """`gram` is XᵀX of the inputs."""
    constraint, H = constraint_of(pattern), gram.clone()
    H.diagonal().add_(0.01 * H.diagonal().mean())
    scale = H.diagonal().sqrt()
    H, dense = H / scale / scale[:, None], weight * scale
    target, (values, vectors) = dense @ H, torch.linalg.eigh(H)
    sparse, dual, rho = constraint.project(dense), torch.zeros_like(dense), 0.1
    for turn in range(1, 101):
        before, inverse = sparse != 0, vectors / (values + rho) @ vectors.T
        for _ in range(3):
            free = (target - dual + rho * sparse) @ inverse
            sparse = constraint.project(free + dual / rho)
            dual += rho * (free - sparse)
        changed = float((before != (sparse != 0)).sum() / before.sum())
        if not changed or (turn > 10 and changed < 3e-4):
            break
        rho *= 1.3 if changed > 0.1 else 1.2 if changed > 0.005 else 1.1
    support = (sparse != 0).to(H.dtype)
    residual = (target - sparse @ H) * support
    return (sparse + conjugate_gradient(lambda v: v @ H * support, residual, max_iter=10)) / scale


@dataclass(frozen=True)
class Method:
    """A rule for one layer, and the statistic of the layer's input rows that it needs."""

    prune: Callable[[Tensor, Any, Pattern], Tensor]
    statistic: Callable[[Tensor], Tensor] | None = None

    def on(self, weight: Tensor, rows: Tensor, pattern: Pattern) -> Tensor:
        return self.prune(weight, self.statistic and self.statistic(rows), pattern)


METHODS = {
    "magnitude": Method(magnitude),
    "Wanda": Method(wanda, lambda rows: rows.square().sum(0)),
    "SparseGPT": Method(sparsegpt, lambda rows: rows.T @ rows),
}
ALPS = Method(alps, lambda rows: rows.T @ rows)


@torch.no_grad()
def prune_blocks(
    blocks: Sequence[nn.Module], inputs: Iterable[Tensor], method: Method, pattern: Pattern
) -> None:
    """Prune a chain of blocks as the papers do: measure a block, prune it, pass its outputs on."""
    hidden = list(inputs) if method.statistic else []
    for block in blocks:
        for layer, total in _statistics(block, hidden, method).items():
            layer.weight.copy_(method.prune(layer.weight, total, pattern))
        if block is not blocks[-1]:
            hidden = [_first(block(x)) for x in hidden]


def _statistics(block: nn.Module, hidden: list[Tensor], method: Method) -> dict[nn.Linear, Any]:
    totals: dict[Any, Any] = {m: 0 for m in block.modules() if isinstance(m, nn.Linear)}

    def add(layer: nn.Module, args: tuple[Tensor, ...]) -> None:
        assert method.statistic
        totals[layer] += method.statistic(args[0].flatten(0, -2))

    hooks = [layer.register_forward_pre_hook(add) for layer in totals]
    for x in hidden:
        block(x)
    for hook in hooks:
        hook.remove()
    return totals


def _first(output: Any) -> Tensor:
    return output[0] if isinstance(output, tuple) else output
