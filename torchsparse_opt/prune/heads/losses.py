"""The losses of a head: how each reads targets, scores predictions and becomes an objective."""

from abc import ABC, abstractmethod
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives import GLM, LeastSquares, Logistic, Multinomial
from torchsparse_opt.runtime.inputs import check_all
from torchsparse_opt.runtime.memory import check_fits


class Loss(ABC):
    """Targets are (rows, outputs), or class indices (rows,). `like` is the head's weight."""

    ignored = -100  #: the class index that is skipped, as in torch's cross-entropy
    links: tuple[str, ...] = ()  #: what the model may apply after the head, as the loss implies it
    by_user = False  #: whether it is the user's code, which may apply any such step itself

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        """One batch's targets, with a row for each of the head's `positions`."""
        if squeezed(targets.shape) not in _forms(positions, outputs):
            raise self._mismatch(targets, positions, outputs)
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

    def unseen(self, targets: Tensor, like: Tensor) -> int:
        """How many of the head's outputs are for a class that the targets lack."""
        return 0

    def ridge(self, targets: Tensor, like: Tensor) -> float:
        """The default `l2`, in units of a feature's variance over the number of rows."""
        return 4.0

    @abstractmethod
    def objective(
        self, X: Tensor, targets: Tensor, like: Tensor, **options: Any
    ) -> tuple[GLM, str]:
        """The objective, with these options of `GLM`, and a note for the report."""

    @staticmethod
    def _mismatch(targets: Tensor, positions: torch.Size, outputs: int) -> ValueError:
        return ValueError(
            f"the targets of a batch have shape {tuple(targets.shape)}, but the head's output "
            f"has shape {(*positions, outputs)}: check the targets, and loss="
        )


class Squared(Loss):
    def check(self, targets: Tensor, outputs: int) -> None:
        pass

    def mean(self, logits: Tensor) -> Tensor:
        return logits

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.mse_loss(logits, targets)

    def ridge(self, targets: Tensor, like: Tensor) -> float:
        return 1.0

    def objective(
        self, X: Tensor, targets: Tensor, like: Tensor, **options: Any
    ) -> tuple[GLM, str]:
        return LeastSquares(X, targets, **options), ""


class Binary(Loss):
    links = ("sigmoid", "log_sigmoid")

    def check(self, targets: Tensor, outputs: int) -> None:
        check_all((targets >= 0) & (targets <= 1), targets, "targets", "lie in [0, 1] for 'bce'")

    def mean(self, logits: Tensor) -> Tensor:
        return logits.sigmoid()

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(logits, targets)

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor:
        return ((logits > 0) == (targets > 0.5)).float().mean()

    def unseen(self, targets: Tensor, like: Tensor) -> int:
        return int(((targets == 0).all(0) | (targets == 1).all(0)).sum())

    def objective(
        self, X: Tensor, targets: Tensor, like: Tensor, **options: Any
    ) -> tuple[GLM, str]:
        constant = (targets == 0).all(0) | (targets == 1).all(0)
        if not constant.any():
            return Logistic(X, targets, **options), ""
        if constant.all():
            raise ValueError("the targets hold one class only: calibrate on rows of both")
        margin = _margin(targets)
        note = f"{int(constant.sum())} outputs have one class only in the targets"
        targets = torch.where(constant, targets.clamp(margin, 1 - margin), targets)
        return Logistic(X, targets, **options), note


class Softmax(Loss):
    """Cross-entropy, with the arguments of `nn.CrossEntropyLoss`."""

    links = ("softmax", "log_softmax")

    def __init__(
        self, weight: Tensor | None = None, smoothing: float = 0.0, ignored: int = Loss.ignored
    ) -> None:
        self.weight, self.smoothing, self.ignored = weight, smoothing, ignored

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        if squeezed(targets.shape) not in _forms(positions, 1):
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
        """With the class weights divided out, since the loss applies them again."""
        if self.weight is None:
            return logits.softmax(1)
        return (logits - self.weight.log().nan_to_num(neginf=torch.inf)).softmax(1)

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(logits, targets, self.weight, label_smoothing=self.smoothing)

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor:
        labels = targets if targets.ndim == 1 else targets.argmax(1)
        return (logits.argmax(1) == labels).float().mean()

    def unseen(self, targets: Tensor, like: Tensor) -> int:
        classes = torch.arange(len(like), device=targets.device)
        seen = torch.isin(classes, targets) if targets.ndim == 1 else targets.any(0)
        wanted = classes != self.ignored
        if self.weight is not None:
            wanted &= self.weight > 0
        return int((wanted & ~seen).sum())

    def objective(
        self, X: Tensor, targets: Tensor, like: Tensor, **options: Any
    ) -> tuple[GLM, str]:
        labels = targets if targets.ndim == 1 else None
        if labels is not None:
            check_fits(len(labels), len(like), like.device, "the targets as probabilities")
            targets = like.new_zeros(len(labels), len(like)).scatter_(1, labels[:, None], 1.0)
        uniform, weights, counts = like.new_full((), 1 / len(like)), None, targets.sum(0)
        absent = int((counts == 0).sum())
        if absent == len(like) - 1:
            raise ValueError("the targets hold one class only: calibrate on rows of every class")
        if self.smoothing:
            targets = targets.lerp(uniform, self.smoothing)
        if self.weight is not None:
            # Weights by class are weights by row, on targets that are tilted towards heavy classes.
            weights = targets @ self.weight
            targets = (targets * self.weight / weights[:, None]).where(
                weights[:, None] > 0, uniform
            )
        if absent and labels is not None and not self.smoothing:
            unseen = _unseen_counts(counts) / len(labels)
            targets = targets.add_(unseen).div_(1 + unseen.sum())
        if not targets.any(0).all():
            targets = targets.lerp(uniform, _margin(targets))
        note = f"{absent} classes are not among the targets, and will hardly be predicted"
        return Multinomial(X, targets, weights=weights, **options), note if absent else ""


def _margin(targets: Tensor) -> float:
    """A tenth of a row's worth of smoothing keeps the bias of an absent class finite."""
    return 0.1 / len(targets)


def _unseen_counts(counts: Tensor) -> Tensor:
    """How many rows each class without any is taken to have, at most half of one.

    Together they are as likely as the classes that occur once (Good, 1953). With nothing, the fit
    would rule them out, and each such label in new data would cost a very large loss.
    """
    unseen = counts == 0
    return unseen * ((counts == 1).sum() / unseen.sum()).clamp(max=0.5).to(counts.dtype)


def _forms(positions: torch.Size, outputs: int) -> list[tuple[int, ...]]:
    return [squeezed((*positions, outputs)), squeezed((positions.numel(), outputs))]


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
