"""Aligning a sequence model's positions with the targets."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.prune.calibration.batches import TARGET_KEYS, CalibrationBatch
from torchsparse_opt.prune.calibration.nested import tensors_in
from torchsparse_opt.runtime.torch_internals import (
    tree_leaves_with_path,
    tree_map_only,
)


def pooled(
    seen: Tensor, real: Tensor, weight: Tensor, bias: Tensor, output: Any, dtype: torch.dtype
) -> Tensor | None:
    """The features behind the model's one prediction for each sequence; None if it makes more.

    A decoder classifier applies its head to every token, and then returns the result at one
    position, or the mean. The model's `output` shows which.

    Args:
        seen: The head's inputs: (batch, time, features), or (time, batch, features).
        real: Where those are not padding.
        weight, bias: Give the logits from the features.
        dtype: The dtype in which the model computed the logits.
    """
    shapes = {x.shape: x for x in tensors_in(output)}
    outputs = len(weight)
    if seen.ndim != 3 or (*seen.shape[:2], outputs) in shapes:
        return None
    for X, mask in ((seen, real), (seen.transpose(0, 1), real.T)):
        returned = shapes.get(torch.Size([len(X), outputs]))
        if returned is None or not returned.is_floating_point():
            continue
        mean = (X * mask[..., None]).sum(1, keepdim=True) / mask.sum(1).clamp(min=1)[:, None, None]
        candidates = torch.cat([X, mean, X.mean(1, keepdim=True)], 1)
        logits = F.linear(candidates, weight, bias)
        gaps, places = (logits - returned[:, None].to(X)).abs().amax(2).min(1)
        if gaps.max() <= rounding_tolerance(dtype) * logits.abs().max():
            return candidates.take_along_dim(places[:, None, None], 1)[:, 0]
    return None


def copied_tokens(batch: CalibrationBatch, targets: Tensor, counted: Tensor) -> Tensor | None:
    """The input of token ids that equals the targets (batch, time) wherever they are `counted`."""
    for path, x in tree_leaves_with_path(batch[:2]):
        ids = isinstance(x, Tensor) and not x.is_floating_point() and x.shape == targets.shape
        is_target = getattr(path[-1], "key", None) in TARGET_KEYS
        if ids and not is_target and (x.to(targets.device) == targets)[counted].all():
            return x
    return None


def is_causal(
    features: Callable[[CalibrationBatch], Tensor],
    batch: CalibrationBatch,
    ids: Tensor,
    seen: Tensor,
    real: Tensor,
) -> bool:
    """Whether changing a token changes the head's inputs after it, and none before it."""
    row = int(real.sum(1).argmax())
    places = real[row].nonzero()[:, 0].tolist()
    if len(places) < 3:
        return False
    middle, changed = places[len(places) // 2], ids.clone()
    changed[row, middle] = (ids[row, middle] + 1) % (ids.max() + 1)
    args, kwargs = tree_map_only(Tensor, lambda x: changed if x is ids else x, batch[:2])
    gaps = (features(CalibrationBatch(args, kwargs, None))[row] - seen[row]).norm(dim=1) * real[row]
    before, after = gaps[:middle].max(), gaps[middle + 1 :].max()
    return bool(after > 0 and before <= 0.1 * after)


def rounding_tolerance(dtype: torch.dtype) -> float:
    """The relative tolerance for rounding between two computations of one matrix product."""
    return max(2e-3, 4 * torch.finfo(dtype).eps)  # as in TensorFloat-32, at least
