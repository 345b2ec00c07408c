"""What the backbone gives a head, gathered in one pass."""

from operator import length_hint
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.calibration.batches import Batch, Caller
from torchsparse_opt.prune.calibration.calls import Call, LayerCallMode
from torchsparse_opt.prune.calibration.capture import not_finite
from torchsparse_opt.prune.calibration.moments import windows
from torchsparse_opt.prune.fitting import working_dtype
from torchsparse_opt.runtime.inputs import as_tensor, check_finite
from torchsparse_opt.runtime.progress import progress_bar

from .losses import IGNORED, Loss, Squared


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


class _Follower(LayerCallMode):
    """Collects the applications of a weight, and follows their results through the model."""

    def __init__(self, weight: Tensor) -> None:
        super().__init__(self._listen)
        self.weight = weight
        self.calls: list[Call] = []
        self.hidden = False  #: whether a result has reached another layer
        self._derived: dict[int, Tensor] = {}  # held, so that their ids are not used again

    def _listen(self, call: Call) -> None:
        if call.weight is self.weight:
            # The rest of the model may overwrite the input.
            self.calls.append(call._replace(input=call.input.clone()))
        elif id(call.input) in self._derived:
            self.hidden = True

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        if self.hidden or not self.calls:
            return
        own = call is not None and call.weight is self.weight
        if own or any(id(x) in self._derived for x in tree_leaves(arguments)):
            self._derived |= {id(x): x for x in tree_leaves(result) if isinstance(x, Tensor)}


def _calls(caller: Caller, layer: Layer, loss: Loss, batch: Batch) -> list[Call]:
    """The layer's applications to a batch, if the loss makes sense for their outputs."""
    follower = _Follower(layer.weight)
    with follower:
        caller(batch)
    calls = follower.calls
    if not calls:
        raise ValueError(f"the model does not call layer {layer.name!r} in eval mode")
    if len(calls) > 1 and batch.targets is not None:
        raise ValueError(
            f"the model calls layer {layer.name!r} {len(calls)} times on a batch, so the targets "
            "cannot be matched with its outputs: pass batches without targets"
        )
    reconstructs = batch.targets is None and isinstance(loss, Squared)
    if follower.hidden and len(calls) == 1 and not reconstructs:
        raise ValueError(
            f"layer {layer.name!r} feeds another layer, so its outputs are not predictions: name "
            "the last Linear, or use prune.layers. If they are, pass the part of the model that "
            "ends with it"
        )
    return calls


def _rows(caller: Caller, layer: Layer, loss: Loss, batch: Batch) -> Features:
    parts, targets = [], None
    for call in _calls(caller, layer, loss, batch):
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
