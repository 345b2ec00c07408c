"""Checking that the fitted loss applies to what the model returns, not just the head's outputs."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.calibration.batches import CalibrationBatch, Caller
from torchsparse_opt.prune.calibration.products import function_name
from torchsparse_opt.runtime.inputs import as_tensor

from .alignment import pooled
from .choice import NAMED_LOSSES
from .following import HeadOutputTracer, Returned, only_moved, same_values
from .losses import Binary, Loss, Softmax
from .scaling import Scaling, measure
from .unstated import Unstated, evident_loss

MASKED_LOGIT = -1e4  # a logit this low has been set so, to rule its class out

#: The links that a loss stands for if it calls one of these torch functions.
_IMPLIED = {
    **dict.fromkeys(["cross_entropy", "logsumexp", *Softmax.links], Softmax.links),
    **dict.fromkeys(["binary_cross_entropy_with_logits", "softplus", *Binary.links], Binary.links),
}


class OutputTransform:
    """The operations between a head and the model's output, besides the link the loss implies.

    A `Scaling` is measured on the first batch, and must explain every batch. Any other step is
    refused, unless the loss is the user's own function and applies it too. The first batch also
    settles `loss`, if the caller gave none.
    """

    def __init__(self, caller: Caller, layer: Layer, loss: Loss) -> None:
        self.caller, self.layer, self.loss = caller, layer, loss
        self.scaling = Scaling.identity(layer)
        self._measured = False
        self._required = False  # whether a step that cannot be fitted through is an error

    def observe(
        self,
        batch: CalibrationBatch,
        inputs: list[Tensor],
        real: list[Tensor],
        output: Any,
        follower: HeadOutputTracer,
    ) -> Returned:
        """Account for one batch, and return those of its outputs that are left to the user's loss.

        Args:
            inputs: The head's features at each call, (*positions, features).
            real: Where those are not padding.
        """
        returned = follower.returned(output)
        if isinstance(self.loss, Unstated):
            shape, targets = torch.Size([*real[0].shape, len(self.layer.weight)]), batch.targets
            targets = None if targets is None else as_tensor(targets, "targets", real[0].device)
            self.loss = evident_loss(self.caller.model, output, _steps(returned), targets, shape)
        links = self.loss.links
        size = sum(mask.numel() for mask in real) * len(self.layer.weight)
        moved = follower.hidden or only_moved(returned, size, links)

        def explains(scaling: Scaling) -> bool:
            calls = zip(inputs, real, strict=True)
            return (moved and scaling.is_identity) or all(
                self._explains(scaling, X, mask, returned, output) for X, mask in calls
            )

        if self.loss.by_user:
            return [] if batch.targets is None or explains(self.scaling) else returned
        # A regression on the dense outputs is right whatever follows them.
        self._required |= len(inputs) == 1 and (batch.targets is not None or bool(links))
        candidates = [self.scaling]
        if not (self._measured or moved or _steps(returned) <= set(links)):
            candidates = [*self._scalings(batch, inputs[0]), self.scaling]
        found = next(filter(explains, candidates), None)
        if found is None and self._required:
            named = "".join(
                f"loss={name!r}, if the model was trained with that, or "
                for name, kind in NAMED_LOSSES.items()
                if _steps(returned) & (set(kind.links) - set(links))
            )
            raise self._refusal(
                returned,
                "and only a fixed positive scale and a fixed offset can be fitted through. Pass "
                f"{named}as loss= a function that applies that last step too",
            )
        self.scaling, self._measured = found or Scaling.identity(self.layer), True
        return []

    def check_function(self, returned: Returned, kept: Tensor, X: Tensor, targets: Tensor) -> None:
        """Refuse a user's loss that does not compute what the model `returned` on a batch.

        Args:
            kept: The positions of that batch that are the first rows of X.
        """
        outputs = self.scaling.logits(X, self.layer.weight, self.layer.bias)
        with _Recorder(outputs, int(kept.sum())) as recorder:
            self.loss.value(outputs, targets)
        shown = [x.float().clamp(min=MASKED_LOGIT) for x, _ in returned]
        placed = outputs.new_zeros(*kept.shape, outputs.shape[1])
        for rows in recorder.values:
            placed[kept] = rows.to(placed).clamp(min=MASKED_LOGIT)
            if any(same_values(x, placed, kept, recorder.links, self._dtype) for x in shown):
                return
        raise self._refusal(
            returned,
            "but the function passed as loss= gets the layer's own, and does not compute the same "
            "values. Apply that last step in it, or pass a named loss or one of torch's modules, "
            "which are fitted through a fixed scale",
        )

    def pooled(
        self, X: Tensor, real: Tensor, output: Any, scaling: Scaling | None = None
    ) -> Tensor | None:
        """The features behind the model's one prediction for each sequence, if it makes one."""
        head = (scaling or self.scaling).fold(self.layer.weight, self.layer.bias)
        return pooled(X, real, *head, output, self._dtype)

    @property
    def _dtype(self) -> torch.dtype:
        return self.layer.weight.dtype

    def _scalings(self, batch: CalibrationBatch, X: Tensor) -> Iterator[Scaling]:
        outputs = self.scaling.logits(X, self.layer.weight, self.layer.bias)
        largest = float(outputs.abs().nan_to_num(0, 0).max())
        for scaling in measure(lambda: self.caller(batch), self.layer, largest):
            if not (self.loss.links and (scaling.offset <= MASKED_LOGIT).any()):
                yield scaling

    def _explains(
        self, scaling: Scaling, X: Tensor, real: Tensor, returned: Returned, output: Any
    ) -> bool:
        logits, links = scaling.logits(X, self.layer.weight, self.layer.bias), self.loss.links
        same = (
            same_values(x, logits, real, links, self._dtype, scaling.offset) for x, _ in returned
        )
        return any(same) or self.pooled(X, real, output, scaling) is not None

    def _refusal(self, returned: Returned, cause_and_remedy: str) -> ValueError:
        steps = ", ".join(sorted(_steps(returned))) or "a step that only some batches take"
        return ValueError(
            f"the model changes the outputs of layer {self.layer.name!r} before it returns them "
            f"(by {steps}), {cause_and_remedy}; or pass loss='mse' and batches without targets, to "
            "fit the dense layer's outputs. If the loss is meant for the layer's own, pass the "
            "part of the model that ends with it"
        )


class _Recorder(TorchFunctionMode):
    """Records a loss's links, and the first `rows` of its tensors of the size of `outputs`."""

    def __init__(self, outputs: Tensor, rows: int) -> None:
        super().__init__()
        self.shape, self.rows = outputs.shape, rows
        self.values = [outputs[:rows].clone()]
        self.links: set[str] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self.links.update(_IMPLIED.get(function_name(func), ()))
        if isinstance(result, Tensor) and result.numel() == self.shape.numel():
            self.values.append(result.reshape(self.shape)[: self.rows].clone())
        return result


def _steps(returned: Returned) -> frozenset[str]:
    return frozenset().union(*(steps for _, steps in returned))
