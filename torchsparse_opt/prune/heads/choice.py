"""Converting the `loss=` argument to a `Loss`."""

import copy
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .custom import FunctionLoss
from .following import SHIFT
from .losses import Binary, Loss, Softmax, Squared
from .rare import Decisions
from .unstated import Unstated

NAMED_LOSSES: dict[str, type[Loss]] = {"cross_entropy": Softmax, "bce": Binary, "mse": Squared}

# A Linear gives no probabilities, so a loss of those belongs to a model that normalises its head's
# outputs, and stands for the loss of the logits.
_MODULES: dict[Any, type[nn.Module]] = {
    F.cross_entropy: nn.CrossEntropyLoss,
    F.nll_loss: nn.NLLLoss,
    F.binary_cross_entropy_with_logits: nn.BCEWithLogitsLoss,
    F.binary_cross_entropy: nn.BCEWithLogitsLoss,
    F.mse_loss: nn.MSELoss,
}


def as_loss(loss: Any, like: Tensor) -> Loss:
    """The loss for a head whose weight has the shape, device and working dtype of `like`."""
    if loss is None:
        return Unstated()
    if isinstance(loss, type):
        raise TypeError(f"loss is the class {loss.__name__}: pass an instance, {loss.__name__}()")
    if isinstance(loss, str) and loss in NAMED_LOSSES:
        found = NAMED_LOSSES[loss]()
    elif isinstance(loss, nn.Module):
        found = _of_module(copy.deepcopy(loss).to(like.device, like.dtype), len(like))
    elif callable(loss):
        known = next((kind for function, kind in _MODULES.items() if function is loss), None)
        found = FunctionLoss(loss) if known is None else _of_module(known(), len(like))
    else:
        raise ValueError(
            f"loss must be one of {', '.join(map(repr, NAMED_LOSSES))}, a loss module, or a "
            f"function of outputs and targets; got {loss!r}"
        )
    if isinstance(found, Softmax) and len(like) == 1:
        raise ValueError("the head has one output, so loss must be 'bce' or 'mse'")
    return found


def _of_module(module: Any, outputs: int) -> Loss:
    kind = type(module)
    if kind in (nn.CrossEntropyLoss, nn.NLLLoss):
        weight = module.weight
        if weight is not None and (
            weight.shape != (outputs,) or not (weight.isfinite() & (weight >= 0)).all()
        ):
            raise ValueError(
                f"the loss's weight must hold a non-negative number for each of the head's "
                f"{outputs} classes; got {weight!r:.100}"
            )
        loss = Softmax(weight, getattr(module, "label_smoothing", 0.0), module.ignore_index)
        if kind is nn.NLLLoss:  # it does not normalise what the model returns
            loss.links = tuple(link for link in loss.links if link != SHIFT)
        return loss
    if kind in (nn.BCEWithLogitsLoss, nn.BCELoss):
        weights = module.weight, getattr(module, "pos_weight", None)
        return Binary() if all(x is None for x in weights) else _WeightedBinary(*weights)
    return Squared() if kind is nn.MSELoss else FunctionLoss(module)


class _WeightedBinary(FunctionLoss):
    """Binary cross-entropy with weights by output, which the logistic family does not have."""

    links = Binary.links

    def __init__(self, weight: Tensor | None, pos_weight: Tensor | None) -> None:
        super().__init__(nn.BCEWithLogitsLoss(weight, pos_weight=pos_weight))
        self.pos_weight = pos_weight

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        return Binary().read(targets, positions, outputs).float()

    def check(self, targets: Tensor, outputs: int) -> None:
        Binary().check(targets, outputs)
        super().check(targets, outputs)

    def mean(self, logits: Tensor) -> Tensor:
        return (logits if self.pos_weight is None else logits - self.pos_weight.log()).sigmoid()

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor:
        return Binary().accuracy(logits, targets)

    def decisions(self, logits: Tensor, targets: Tensor) -> Decisions:
        return Binary().decisions(logits, targets)

    def _has_labels(self, targets: Tensor, logits: Tensor) -> bool:
        return True
