"""The losses of a head: how each reads targets, scores predictions and becomes an objective."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives import GLM, LeastSquares, Logistic, Multinomial
from torchsparse_opt.runtime.inputs import check_all

IGNORED = -100  # the label that torch's cross-entropy skips


class Loss(ABC):
    """Targets are (rows, outputs), or class indices (rows,)."""

    glm: ClassVar[type[GLM]]
    ridge = 4.0  #: the default `l2`, in units of a feature's variance over the number of rows

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        """One batch's targets, with a row for each of the head's `positions`."""
        if _squeezed(targets.shape) not in _forms(positions, outputs):
            raise ValueError(
                f"the targets of a batch have shape {tuple(targets.shape)}, but the head's output "
                f"has shape {(*positions, outputs)}: check the targets, and loss="
            )
        return targets.reshape(-1, outputs)

    @abstractmethod
    def check(self, targets: Tensor, outputs: int) -> None:
        """Refuse finite targets that are out of range."""

    @abstractmethod
    def mean(self, logits: Tensor) -> Tensor:
        """The targets that these outputs predict."""

    @abstractmethod
    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        """As the function of `torch.nn.functional` gives it."""

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor | None:
        return None

    def response(self, targets: Tensor, like: Tensor) -> tuple[Tensor, str]:
        """The targets for the objective of the weight `like`, and a note for the report."""
        return targets, ""


class Squared(Loss):
    glm = LeastSquares
    ridge = 1.0

    def check(self, targets: Tensor, outputs: int) -> None:
        pass

    def mean(self, logits: Tensor) -> Tensor:
        return logits

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.mse_loss(logits, targets)


class Binary(Loss):
    glm = Logistic

    def check(self, targets: Tensor, outputs: int) -> None:
        check_all((targets >= 0) & (targets <= 1), targets, "targets", "lie in [0, 1] for 'bce'")

    def mean(self, logits: Tensor) -> Tensor:
        return logits.sigmoid()

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(logits, targets)

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor:
        return ((logits > 0) == (targets > 0.5)).float().mean()

    def response(self, targets: Tensor, like: Tensor) -> tuple[Tensor, str]:
        constant = (targets == 0).all(0) | (targets == 1).all(0)
        if not constant.any():
            return targets, ""
        if constant.all():
            raise ValueError("the targets hold one class only: calibrate on rows of both")
        margin = _margin(targets)
        note = f"{int(constant.sum())} outputs have one class only in the targets"
        return torch.where(constant, targets.clamp(margin, 1 - margin), targets), note


class Softmax(Loss):
    glm = Multinomial

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        if _squeezed(targets.shape) not in _forms(positions, 1):
            return super().read(targets, positions, outputs)
        check_all(targets == targets.long(), targets, "targets", "be class indices")
        return targets.long().flatten()

    def check(self, targets: Tensor, outputs: int) -> None:
        if targets.ndim == 1:
            rule = f"be class indices from 0 to {outputs - 1}, as the head has {outputs} outputs"
            check_all((targets >= 0) & (targets < outputs), targets, "targets", rule)
        else:
            valid = (targets >= 0) & ((targets.sum(1, keepdim=True) - 1).abs() < 0.02)
            rule = "be rows of probabilities (for several labels in a row, use loss='bce')"
            check_all(valid, targets, "targets", rule)

    def mean(self, logits: Tensor) -> Tensor:
        return logits.softmax(1)

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(logits, targets)

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor:
        labels = targets if targets.ndim == 1 else targets.argmax(1)
        return (logits.argmax(1) == labels).float().mean()

    def response(self, targets: Tensor, like: Tensor) -> tuple[Tensor, str]:
        if targets.ndim == 1:
            targets = like.new_zeros(len(targets), len(like)).scatter_(1, targets[:, None], 1.0)
        absent = int((targets.amax(0) == 0).sum())
        if not absent:
            return targets, ""
        if absent == len(like) - 1:
            raise ValueError("the targets hold one class only: calibrate on rows of every class")
        note = f"{absent} classes are not among the targets, and will hardly be predicted"
        return targets.lerp(like.new_full((), 1 / len(like)), _margin(targets)), note


LOSSES: dict[str, type[Loss]] = {"cross_entropy": Softmax, "bce": Binary, "mse": Squared}


def as_loss(loss: Any, outputs: int) -> Loss:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(map(repr, LOSSES))}; got {loss!r}")
    if loss == "cross_entropy" and outputs == 1:
        raise ValueError("the head has one output, so loss must be 'bce' or 'mse'")
    return LOSSES[loss]()


def _margin(targets: Tensor) -> float:
    """A tenth of a row's worth of smoothing keeps the bias of an absent class finite."""
    return 0.1 / len(targets)


def _forms(positions: torch.Size, outputs: int) -> list[tuple[int, ...]]:
    return [_squeezed((*positions, outputs)), _squeezed((positions.numel(), outputs))]


def _squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
