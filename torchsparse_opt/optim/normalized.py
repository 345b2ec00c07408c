"""Keeping weights finite under weight norm, w = g·v/‖v‖, and spectral norm, w = v/σ(v)."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchsparse_opt.linalg.spectrum import eigh
from torchsparse_opt.optim.budget import Budget
from torchsparse_opt.optim.shards import is_sharded, local
from torchsparse_opt.optim.weights import PowerIteration
from torchsparse_opt.runtime.torch_internals import singular_vectors

_PLACEHOLDER = 1e-8  # negligible beside any update, yet its cube (in the gradient) is not zero


def zero_empty_slices(budget: Budget) -> None:
    """Write each empty slice as g = 0 and a v with one tiny entry, for which w is exactly zero."""
    for param, weight in zip(budget.params, budget.weights, strict=True):
        norm = weight.normalization
        if norm is None or norm.gain is None:
            continue
        gain, value = local(norm.gain), local(param)
        slices = value[None] if norm.dim is None else value.movedim(norm.dim, 0)
        empty = ~slices.flatten(1).any(1)
        gain.masked_fill_(empty.view(gain.shape), 0)
        first = slices.movedim(0, -1)[(0,) * (slices.ndim - 1)]
        first.masked_fill_(empty, max(_PLACEHOLDER, torch.finfo(value.dtype).tiny))


def refresh_singular_vectors(
    budget: Budget, vectors_of: Callable[[Tensor], tuple[Tensor, Tensor] | None] | None = None
) -> None:
    """Take a step of power iteration on a new support, from a vector that has no zeros.

    Spectral norm's own vectors are zero off the old support, so on a new one its σ can be zero.
    For a copy of the model, `vectors_of` finds those of a tensor, if the copy has them.
    """
    for param, weight in zip(budget.params, budget.weights, strict=True):
        kept = weight.normalization and weight.normalization.power_iteration
        if not kept or is_sharded(param):
            continue
        if found := vectors_of(param) if vectors_of else singular_vectors(kept.module, kept.prefix):
            u, v = found
            matrix = local(param).detach().movedim(kept.dim, 0).flatten(1).to(u)
            v.copy_(normalize(u.masked_fill(u == 0, len(u) ** -0.5) @ matrix, dim=0))
            u.copy_(normalize(matrix @ v, dim=0))


def set_singular_vectors(param: Tensor, kept: PowerIteration) -> None:
    """Set spectral norm's singular vectors exactly, so the loss depends on the weight alone."""
    u, v = singular_vectors(kept.module, kept.prefix)
    matrix = param.detach().movedim(kept.dim, 0).flatten(1).nan_to_num(0, 0, 0)
    matrix = matrix.to(torch.promote_types(matrix.dtype, torch.float32))
    u.copy_(leading := eigh(matrix @ matrix.T)[1][:, -1])
    v.copy_(normalize(leading @ matrix, dim=0))


def check_weight_norm(budget: Budget) -> None:
    """Raise if a slice that weight norm normalises is sharded across ranks."""
    for name, param, weight in zip(budget.names, budget.params, budget.weights, strict=True):
        norm = weight.normalization
        if norm is not None and norm.gain is not None and is_sharded(param):
            ways = param.placements  # type: ignore[attr-defined]
            if not all(w.is_replicate() or (norm.dim == 0 and w.is_shard(0)) for w in ways):
                raise ValueError(
                    f"{name} is sharded across the slices that weight norm divides by; remove the "
                    "weight norm, or leave that layer out of layers="
                )
