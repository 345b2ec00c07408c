"""Collecting a head's input features and targets in one pass over the batches."""

from operator import length_hint
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.prune.calibration.batches import CalibrationBatch
from torchsparse_opt.prune.calibration.capture import not_finite
from torchsparse_opt.prune.calibration.moments import windows
from torchsparse_opt.prune.calibration.padding.tracking import Padding
from torchsparse_opt.prune.fitting import working_dtype
from torchsparse_opt.runtime.inputs import as_tensor, check_finite
from torchsparse_opt.runtime.progress import progress_bar
from torchsparse_opt.runtime.warn import warn

from .alignment import copied_tokens, is_causal
from .custom import FunctionLoss
from .following import HeadOutputTracer, Returned
from .last_step import OutputTransform
from .losses import Loss, Squared


class Features(NamedTuple):
    X: Tensor  #: (rows, features), without padding and ignored rows
    targets: Tensor | None
    note: str = ""  #: how the rows were matched with the targets, if not one to one


def gather(
    last_step: OutputTransform, batches: Any, argument: str, progress: bool | None
) -> Features:
    """The head's inputs and targets on all the batches. `argument` is their name, for errors."""
    parts, reader = [], _Reader(last_step)
    caller, layer = reader.caller, reader.layer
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
    reader.loss.check(targets, len(layer.weight))
    if reader.first and reader.first[0]:
        last_step.check_function(*reader.first, X, targets)
    return Features(X, targets, note)


class _Reader:
    """Turns each batch into rows of features, each with its target."""

    def __init__(self, last_step: OutputTransform) -> None:
        self.last_step = last_step
        self.caller, self.layer = last_step.caller, last_step.layer
        self.causal = False  #: whether some batch has shown that the model is a causal one
        #: of the first batch with rows: the outputs left to a user's loss, and the rows' positions
        self.first: tuple[Returned, Tensor] | None = None

    @property
    def loss(self) -> Loss:
        return self.last_step.loss

    def rows(self, batch: CalibrationBatch) -> Features:
        padding = self.caller.padding(batch)
        inputs, output, follower = self._run(batch, padding)
        masks = [
            _all_if_none(padding.real(x), X) for x, X in zip(follower.calls, inputs, strict=True)
        ]
        unexplained = self.last_step.observe(batch, inputs, masks, output, follower)
        if len(inputs) > 1:
            return Features(torch.cat([X[m] for X, m in zip(inputs, masks, strict=True)]), None)
        X, real, note = inputs[0], masks[0], ""
        by_position = batch.targets is not None and self._fits(batch, X)
        if not by_position and (one_each := self.last_step.pooled(X, real, output)) is not None:
            X, real = one_each, torch.ones_like(one_each[:, 0], dtype=torch.bool)
            note = "fitted at the positions that the model pools"
        if batch.targets is None:
            return Features(X[real], None, note)
        targets = self._targets(batch, X)
        if targets.ndim == real.ndim and not targets.is_floating_point():
            counted = real & (targets != self.loss.ignored)
            if real.ndim == 2 and self._predicts_next(batch, X, targets, real, counted):
                targets, counted = targets.roll(-1, 1), real & F.pad(counted[:, 1:], (0, 1))
                note = "the labels are the inputs, so each position was fitted to the next label"
            real = counted
        if self.first is None and real.any():
            self.first = unexplained, real
        return Features(X[real], targets[real], note)

    def _run(
        self, batch: CalibrationBatch, padding: Padding | None = None
    ) -> tuple[list[Tensor], Any, HeadOutputTracer]:
        """The head's inputs (*positions, features) at each call, the output, and the tracer."""
        layer, follower = self.layer, HeadOutputTracer(self.layer.weight)
        with follower:
            output = self.caller(batch, padding)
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

    def _fits(self, batch: CalibrationBatch, X: Tensor) -> bool:
        """Whether the targets can only be meant for every position, and not for each sequence."""
        shape = as_tensor(batch.targets, "targets", X.device).shape
        return (
            len(shape) > 1 and shape[:2] == X.shape[:2] and shape[1:] != self.layer.weight.shape[:1]
        )

    def _targets(self, batch: CalibrationBatch, X: Tensor) -> Tensor:
        """The batch's targets, with the positions of X as their leading dimensions."""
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
            warn(
                f"the targets equal the model's input, so layer {self.layer.name!r} is fitted to "
                "copy it: if it should predict the next token, shift the targets"
            )
        return self.causal


def _all_if_none(real: Tensor | None, X: Tensor) -> Tensor:
    return torch.ones_like(X[..., 0], dtype=torch.bool) if real is None else real
