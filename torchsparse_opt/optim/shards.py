"""Operations on parameters that may be DTensors, of which each rank holds a shard.

On a plain tensor these functions do nothing, and never communicate.
"""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.linalg import counting
from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.runtime.instances import instances
from torchsparse_opt.runtime.ranks import complete
from torchsparse_opt.runtime.torch_internals import local_shard

_RADIX_BITS = 11  # bits of the threshold found per all-reduce of histograms


def is_sharded(tensor: Tensor) -> bool:
    module = sys.modules.get("torch.distributed.tensor")  # slow to import; if absent, no DTensors
    return module is not None and isinstance(tensor, module.DTensor)


def sharded_modules(model: Any) -> tuple[Any, ...]:
    """The parts of a model to which `fully_shard` was applied."""
    modules = model.modules() if isinstance(model, nn.Module) else ()
    return tuple(module for module in modules if isinstance(module, _sharded_kinds()))


def all_sharded_modules() -> list[Any]:
    """The `sharded_modules` of every model in this process."""
    return instances(*_sharded_kinds())


def _sharded_kinds() -> tuple[type, ...]:
    module = sys.modules.get("torch.distributed.fsdp")
    return () if module is None else (module.FSDPModule,)


def reshard(modules: Iterable[Any]) -> None:
    """Reshard FSDP modules, which may still hold gathered weights after a forward pass alone."""
    for module in modules:
        module.reshard()


def local(tensor: Any) -> Tensor:
    """This rank's part, detached; writing to it changes `tensor`."""
    if is_sharded(tensor):
        return tensor.detach().to_local()
    return tensor.detach() if tensor.requires_grad or type(tensor) is not Tensor else tensor


def filled_like(like: Tensor, value: float, dtype: torch.dtype) -> Tensor:
    """`torch.full_like`, avoiding torch 2.6's reuse of a DTensor call's dtype in later calls."""
    if is_sharded(like):
        return torch.full_like(like, value).to(dtype)
    return torch.full_like(like, value, dtype=dtype)


def own_part(whole: Tensor, like: Any) -> Tensor:
    """The part of `whole` that corresponds to this rank's part of `like`."""
    return local_shard(whole, like) if is_sharded(like) else whole.to(like.device)


def sharded_like(part: Tensor, like: Any) -> Tensor:
    """Wrap this rank's `part` in a tensor that is sharded as `like` is, undoing `local`."""
    if not is_sharded(like):
        return part
    sharded = filled_like(like, 0, part.dtype)
    local(sharded).copy_(part)
    return sharded


def spread_like(tensor: Tensor, like: Any) -> Tensor:
    """Shard by rows a tensor that every rank has, over the ranks across which `like` is sharded."""
    if not is_sharded(like):
        return tensor
    from torch.distributed.tensor import DTensor, Replicate, Shard  # slow to import

    mesh = like.device_mesh
    placements = [way if way.is_replicate() else Shard(0) for way in like.placements]
    return DTensor.from_local(tensor, mesh, [Replicate()] * mesh.ndim).redistribute(
        mesh, placements
    )


def whole(tensor: Any) -> Tensor:
    """The full tensor, gathered if it is sharded. Every rank must call it."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def gathered(part: Tensor, like: Any) -> Tensor:
    """The full tensor from each rank's `part`, sharded as `like` is. Every rank must call it."""
    return whole(sharded_like(part, like))


def summed(values: Sequence[Tensor], likes: Sequence[Any], by: str = "SUM") -> Tensor:
    """A stack of the `values`, each added up over the ranks that share its tensor in `likes`.

    `by` may name another `ReduceOp`.
    """
    totals = torch.stack([value.to(values[0].device) for value in values])
    layouts: dict[Any, list[int]] = {}
    for row, like in enumerate(likes):
        if is_sharded(like):
            dims = tuple(i for i, way in enumerate(like.placements) if not way.is_replicate())
            layouts.setdefault((like.device_mesh, dims), []).append(row)
    for (mesh, dims), rows in layouts.items():
        some = torch.stack([values[row] for row in rows])
        for dim in dims:
            operation, group = getattr(torch.distributed.ReduceOp, by), mesh.get_group(dim)
            complete(torch.distributed.all_reduce(some, op=operation, group=group, async_op=True))
        for row, total in zip(rows, some, strict=True):
            totals[row] = total
    return totals


def count_nonzero(tensors: Iterable[Tensor], likes: Sequence[Any] | None = None) -> list[int]:
    """The number of non-zeros in the whole of each tensor. With `likes`, they are local parts."""
    if likes is None:
        tensors = likes = list(tensors)
    counts = [counting.count_nonzero(local(tensor)) for tensor in tensors]
    return summed(counts, likes).tolist() if counts else []


def top_masks(scores: Sequence[Tensor], likes: Sequence[Tensor], k: int) -> list[Tensor]:
    """This rank's part of `top_mask` of all the tensors laid end to end.

    `scores` are this rank's parts: non-negative and not NaN, so their bits order as integers do.
    Ranks exchange histograms, and the ties of at most one tensor.
    """
    if not 0 < k < sum(like.numel() for like in likes):
        return [torch.full_like(part, k > 0, dtype=torch.bool) for part in scores]
    bits = [part.view(torch.int64 if part.element_size() == 8 else torch.int32) for part in scores]
    threshold, room, ties = _kth_largest(bits, likes, k)
    masks = []
    for part, like, tied in zip(bits, likes, ties, strict=True):
        mask = part >= threshold if tied <= room else part > threshold
        if 0 < room < tied:
            equal = gathered((part == threshold).to(torch.uint8), like)
            mask |= own_part(top_mask(equal.reshape(-1), room).view(equal.shape), like)
        masks.append(mask)
        room = max(room - tied, 0)
    return masks


def _kth_largest(bits: list[Tensor], likes: Sequence[Tensor], k: int) -> tuple[int, int, list[int]]:
    """The k-th largest value by radix selection, how many ties fit in k, and each tensor's ties."""
    candidates, threshold, base = [part.reshape(-1) for part in bits], 0, 1 << _RADIX_BITS
    for shift in [*range(8 * bits[0].element_size() - 1 - _RADIX_BITS, 0, -_RADIX_BITS), 0]:
        own = [((part >> shift) & (base - 1)).bincount(minlength=base) for part in candidates]
        counts = summed(own, likes)
        at_least = counts.sum(0).flip(0).cumsum(0).flip(0)
        digit = int((at_least >= k).sum()) - 1
        k -= int(counts[:, digit + 1 :].sum())
        threshold |= digit << shift
        candidates = [part[part >> shift == threshold >> shift] for part in candidates]
    return threshold, k, counts[:, digit].tolist()
