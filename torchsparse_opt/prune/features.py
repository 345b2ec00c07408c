"""What the backbone gives a head, gathered in one pass."""

from operator import length_hint
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.linalg.inputs import as_tensor, check_finite
from torchsparse_opt.prune.batches import Batch, Caller
from torchsparse_opt.prune.capture import calls_of, not_finite
from torchsparse_opt.prune.fitting import working_dtype
from torchsparse_opt.prune.losses import IGNORED, Loss
from torchsparse_opt.prune.moments import windows
from torchsparse_opt.prune.targets import Layer
from torchsparse_opt.solvers.progress import progress_bar


class Features(NamedTuple):
    X: Tensor  #: (rows, features), without padding and ignored rows
    targets: Tensor | None


def gather(
    caller: Caller, layer: Layer, loss: Loss, batches: Any, argument: str, progress: bool | None
) -> Features:
    """The head's inputs and targets on all the batches. `argument` is their name, for errors."""
    parts = []
    total = length_hint(batches) or None
    with progress_bar(argument, progress, total) as advance:
        for batch in caller.read(batches, argument):
            parts.append(_rows(caller, layer, loss, batch))
            advance(None)
    X = torch.cat([part.X for part in parts])
    if not len(X):
        raise ValueError(f"{argument} has no rows but padding and ignored labels")
    if not X.square().sum(0).isfinite().all():
        raise not_finite(layer.name)
    given = [part.targets for part in parts if part.targets is not None]
    if not given:
        return Features(X, None)
    if len(given) < len(parts):
        raise ValueError(f"only some of {argument} have targets: give them in all, or in none")
    targets = torch.cat(given)
    loss.check(targets, len(layer.weight))
    return Features(X, targets)


def _rows(caller: Caller, layer: Layer, loss: Loss, batch: Batch) -> Features:
    calls = calls_of(caller, batch, layer.weight, {}, stop=False)
    if not calls:
        raise ValueError(f"the model does not call layer {layer.name!r} in eval mode")
    if len(calls) > 1 and batch.targets is not None:
        raise ValueError(
            f"the model calls layer {layer.name!r} {len(calls)} times on a batch, so the targets "
            "cannot be matched with its outputs: pass batches without targets"
        )
    parts, targets = [], None
    for call in calls:
        seen = windows(call)
        X, real = seen.flatten(0, -2).to(working_dtype(layer)), caller.real(batch, seen.shape[:-1])
        real = torch.ones_like(X[:, 0], dtype=torch.bool) if real is None else real.to(X.device)
        if batch.targets is not None:
            targets = as_tensor(batch.targets, "targets", X.device)
            check_finite(targets, "targets")
            targets = loss.read(targets, seen.shape[:-1], len(layer.weight))
            real = real if targets.ndim > 1 else real & (targets != IGNORED)
            targets = (targets.to(X.dtype) if targets.ndim > 1 else targets)[real]
        parts.append(X[real])
    return Features(torch.cat(parts), targets)
