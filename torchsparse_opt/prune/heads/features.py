"""What the backbone gives a head, gathered in one pass."""

import warnings
from operator import length_hint
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.calibration.batches import CalibrationBatch, Caller
from torchsparse_opt.prune.calibration.capture import not_finite
from torchsparse_opt.prune.calibration.moments import windows
from torchsparse_opt.prune.fitting import working_dtype
from torchsparse_opt.runtime.inputs import as_tensor, check_finite
from torchsparse_opt.runtime.progress import progress_bar

from .alignment import copied_tokens, is_causal, pooled
from .custom import FunctionLoss
from .following import Follower, only_moved, same_classes, same_values
from .losses import Loss, Softmax, Squared


class Features(NamedTuple):
    X: Tensor  #: (rows, features), without padding and ignored rows
    targets: Tensor | None
    note: str = ""  #: how the rows were matched with the targets, if not one to one


def gather(
    caller: Caller, layer: Layer, loss: Loss, batches: Any, argument: str, progress: bool | None
) -> Features:
    """The head's inputs and targets on all the batches. `argument` is their name, for errors."""
    parts, reader = [], _Reader(caller, layer, loss)
    total = length_hint(batches) or None
    with progress_bar(argument, progress, total) as advance:
        for batch in caller.read(batches, argument):
            parts.append(reader.rows(batch))
            advance(None)
    X = torch.cat([part.X for part in parts])
    if not len(X):
        raise ValueError(f"{argument} has no rows but padding and ignored labels")
    if not X.square().sum(0).isfinite().all():
        raise not_finite(layer.name)
    given = [part.targets for part in parts if part.targets is not None]
    note = max(part.note for part in parts)
    if not given:
        return Features(X, None, note)
    if len(given) < len(parts):
        raise ValueError(f"only some of {argument} have targets: give them in all, or in none")
    targets = torch.cat(given)
    loss.check(targets, len(layer.weight))
    return Features(X, targets, note)


class _Reader:
    """Turns each batch into rows of features, each with its target."""

    def __init__(self, caller: Caller, layer: Layer, loss: Loss) -> None:
        self.caller, self.layer, self.loss = caller, layer, loss
        self.causal = False  #: whether some batch has shown that the model is a causal one
        self.warned = False  #: of a last step that the user's function may lack

    def rows(self, batch: CalibrationBatch) -> Features:
        inputs, output, follower = self._run(batch)
        if len(inputs) > 1:
            return Features(torch.cat([X[self._real(batch, X)] for X in inputs]), None)
        self._check_last_step(batch, inputs[0], output, follower)
        X, real, note = inputs[0], self._real(batch, inputs[0]), ""
        by_position = batch.targets is not None and self._fits(batch, X)
        if not by_position and (one_each := pooled(X, real, self.layer, output)) is not None:
            X, real = one_each, torch.ones_like(one_each[:, 0], dtype=torch.bool)
            note = "fitted at the positions that the model pools"
        if batch.targets is None:
            return Features(X[real], None, note)
        targets = self._targets(batch, X)
        if targets.ndim == real.ndim and not targets.is_floating_point():
            counted = targets != self.loss.ignored
            if real.ndim == 2 and self._predicts_next(batch, X, targets, real, real & counted):
                X, targets, real = X[:, :-1], targets[:, 1:], real[:, :-1] & (real & counted)[:, 1:]
                note = "the labels are the inputs, so each position was fitted to the next label"
            else:
                real = real & counted
        return Features(X[real], targets[real], note)

    def _run(self, batch: CalibrationBatch) -> tuple[list[Tensor], Any, Follower]:
        """The head's inputs (*positions, features) at each call, the output, and the way there."""
        layer, follower = self.layer, Follower(self.layer.weight)
        with follower:
            output = self.caller(batch)
        calls = follower.calls
        if not calls:
            raise ValueError(f"the model does not call layer {layer.name!r} in eval mode")
        if len(calls) > 1 and batch.targets is not None:
            raise ValueError(
                f"the model calls layer {layer.name!r} {len(calls)} times on a batch, so the "
                "targets cannot be matched with its outputs: pass batches without targets"
            )
        reconstructs = batch.targets is None and isinstance(self.loss, Squared)
        if follower.hidden and len(calls) == 1 and not reconstructs:
            raise ValueError(
                f"layer {layer.name!r} feeds another layer, so its outputs are not predictions: "
                "name the last Linear, or use prune.layers. If they are, pass the part of the "
                "model that ends with it"
            )
        return [windows(call).to(working_dtype(layer)) for call in calls], output, follower

    def _real(self, batch: CalibrationBatch, X: Tensor) -> Tensor:
        real = self.caller.real(batch, X.shape[:-1])
        if real is None:
            return torch.ones_like(X[..., 0], dtype=torch.bool)
        return real.to(X.device).reshape(X.shape[:-1])

    def _fits(self, batch: CalibrationBatch, X: Tensor) -> bool:
        """Whether the targets can only be meant for every position, and not for each sequence."""
        shape = as_tensor(batch.targets, "targets", X.device).shape
        return (
            len(shape) > 1 and shape[:2] == X.shape[:2] and shape[1:] != self.layer.weight.shape[:1]
        )

    def _targets(self, batch: CalibrationBatch, X: Tensor) -> Tensor:
        """With the positions of X as their leading dimensions."""
        targets = as_tensor(batch.targets, "targets", X.device)
        check_finite(targets, "targets")
        targets = self.loss.read(targets, X.shape[:-1], len(self.layer.weight))
        if targets.is_floating_point() or not (
            targets.ndim == 1 or isinstance(self.loss, FunctionLoss)
        ):
            targets = targets.to(X.dtype)
        return targets.unflatten(0, X.shape[:-1])

    def _predicts_next(
        self, batch: CalibrationBatch, X: Tensor, targets: Tensor, real: Tensor, counted: Tensor
    ) -> bool:
        """Whether this is a causal language model's usual batch, whose labels it shifts itself."""
        ids = copied_tokens(batch, targets, counted)
        if ids is None or self.causal:
            return ids is not None
        if len(targets[counted].unique()) <= 2:  # such labels can equal a mask by chance
            return False
        self.causal = is_causal(lambda other: self._run(other)[0][0], batch, ids, X, real)
        if not self.causal:
            warnings.warn(
                f"the targets equal the model's input, so layer {self.layer.name!r} is fitted to "
                "copy it: if it should predict the next token, shift the targets",
                stacklevel=2,
            )
        return self.causal

    def _check_last_step(
        self, batch: CalibrationBatch, X: Tensor, output: Any, follower: Follower
    ) -> None:
        """Refuse to fit the head's outputs where the loss is meant for something made of them."""
        layer, links, labelled = self.layer, self.loss.links, batch.targets is not None
        # The dense outputs can be fitted whatever follows, but a softmax leaves their mean free.
        if self.warned or not (labelled or isinstance(self.loss, Softmax)):
            return
        returned = follower.returned(output)
        if only_moved(returned, X[..., 0].numel() * len(layer.weight), links):
            return
        raw, real = outputs(X, layer.weight, layer.bias), self._real(batch, X)
        values = [x for x, _ in returned]
        if not labelled:  # nor does a temperature matter then
            values += [x.to(raw) * (raw.norm() / x.to(raw).norm()) for x in values]
        if any(same_values(x, raw, real, links, layer.weight.dtype) for x in values):
            return
        if pooled(X, real, layer, output) is not None:
            return
        steps = ", ".join(sorted(frozenset().union(*(steps for _, steps in returned))))
        fact = (
            f"the model changes the outputs of layer {layer.name!r} before it returns them (by "
            f"{steps}), but the loss gets the layer's own"
        )
        if links and any(same_classes(x, raw, real) for x in values):
            advice = "its classes stay right, but to keep its confidence pass a loss= function that"
        elif self.loss.by_user:
            advice = "make sure that it"
        else:
            raise ValueError(
                f"{fact}. Pass as loss= a function that applies that last step too; or pass "
                "loss='mse' and batches without targets, to fit the dense layer's outputs. If the "
                "loss is meant for the layer's own, pass the part of the model that ends with it"
            )
        self.warned = True
        warnings.warn(f"{fact}: {advice} applies that last step too", stacklevel=2)


def outputs(X: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """A head's outputs, in the dtype of its features."""
    return F.linear(X, weight.to(X.dtype), None if bias is None else bias.to(X.dtype))
