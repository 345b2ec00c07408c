"""The losses of a head: how each reads targets, scores predictions and is fitted."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.objectives.glm.families import Bernoulli, Categorical, Gaussian
from torchsparse_opt.objectives.glm.family import Family
from torchsparse_opt.runtime.inputs import check_all
from torchsparse_opt.runtime.memory import check_fits

from .families import WeightedBernoulli
from .following import SHIFT
from .missing import Teacher, synthetic_classes
from .rare import Decisions


class Response(NamedTuple):
    """A loss and its targets, as a GLM takes them."""

    family: Family
    y: Tensor  #: (rows, outputs)
    weights: Tensor | None = None  #: of the rows
    factor: float = 1.0  #: the loss's scale relative to the built-in one for such targets
    offset: Tensor | float = 0.0  #: added to the logits of each output, in the fit only
    distilled: Tensor | None = None  #: the outputs whose targets are the dense head's, if only some
    note: str = ""  #: for the report


class Loss(ABC):
    """A loss of a head's outputs. Targets are (rows, outputs), or class indices (rows,)."""

    ignored = -100  #: the class index that is skipped, as in torch's cross-entropy
    links: tuple[str, ...] = ()  #: activations that the loss includes, and the model may apply
    by_user = False  #: whether it is the user's code, which may apply any such step itself
    may_reweight = False  #: whether the caller has left the weights of the classes or labels open
    caveat = ""  #: added to a warning that rests on this loss's scores

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        """One batch's targets, with a row for each of the head's `positions`."""
        if not fits_entries(targets, (*positions, outputs)):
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
        """The mean loss, as the matching function of `torch.nn.functional` computes it."""

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor | None:
        return None

    def decisions(self, logits: Tensor, targets: Tensor) -> Decisions | None:
        """The predicted and the true classes or labels, if the outputs are such."""
        return None

    def synthetic_rows(self, X: Tensor, targets: Tensor, teacher: Teacher) -> Tensor:
        """Features that stand in for the classes which the targets lack; often none."""
        return X[:0]

    @abstractmethod
    def response(self, X: Tensor, targets: Tensor, teacher: Teacher, soft: bool) -> Response:
        """The GLM family, responses and weights to fit on the rows X.

        Args:
            targets: For the first rows of X. The rest are synthetic, and the teacher labels them.
            soft: Whether the targets are the teacher's too.
        """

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

    def response(self, X: Tensor, targets: Tensor, teacher: Teacher, soft: bool) -> Response:
        return Response(Gaussian(), targets)


class Binary(Loss):
    links = ("sigmoid", "log_sigmoid")
    may_reweight = True

    def check(self, targets: Tensor, outputs: int) -> None:
        check_all((targets >= 0) & (targets <= 1), targets, "targets", "lie in [0, 1] for 'bce'")

    def mean(self, logits: Tensor) -> Tensor:
        return logits.sigmoid()

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(logits, targets)

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor:
        return ((logits > 0) == (targets > 0.5)).float().mean()

    def decisions(self, logits: Tensor, targets: Tensor) -> Decisions:
        return Decisions(logits > 0, targets > 0.5, "labels")

    def response(self, X: Tensor, targets: Tensor, teacher: Teacher, soft: bool) -> Response:
        lacking = teacher.labels(X, targets)
        targets = targets.index_copy(1, lacking.outputs, lacking.targets)
        offset = torch.zeros_like(targets[0]).index_copy(0, lacking.outputs, lacking.offsets)
        weights = torch.ones_like(offset).index_copy(0, lacking.outputs, lacking.weights)
        family = WeightedBernoulli(weights) if (weights > 1).any() else Bernoulli()
        return Response(
            family, targets, offset=offset, distilled=lacking.outputs, note=lacking.note()
        )


class Softmax(Loss):
    """Cross-entropy, with the arguments of `nn.CrossEntropyLoss`."""

    links: tuple[str, ...] = ("softmax", "log_softmax", SHIFT)

    def __init__(
        self, weight: Tensor | None = None, smoothing: float = 0.0, ignored: int = Loss.ignored
    ) -> None:
        self.weight, self.smoothing, self.ignored = weight, smoothing, ignored
        self.may_reweight = weight is None

    def read(self, targets: Tensor, positions: torch.Size, outputs: int) -> Tensor:
        if not fits_entries(targets, (*positions, 1)):
            return super().read(targets, positions, outputs)
        check_all(targets == targets.long(), targets, "targets", "be class indices")
        return targets.long().flatten()

    def check(self, targets: Tensor, outputs: int) -> None:
        if targets.ndim == 1:
            rule = f"be class indices from 0 to {outputs - 1}, as the head has {outputs} outputs"
            check_all((targets >= 0) & (targets < outputs), targets, "targets", rule)
        else:
            valid = (targets >= 0) & ((targets.sum(1, keepdim=True) - 1).abs() < 0.02)
            rule = "be rows of probabilities (for several labels in a row, use loss='bce'; "
            rule += "for a regression, loss='mse')"
            check_all(valid, targets, "targets", rule)

    def mean(self, logits: Tensor) -> Tensor:
        """Class probabilities with the class weights divided out, as the loss reapplies them."""
        if self.weight is None:
            return logits.softmax(1)
        return (logits - self.weight.log().nan_to_num(neginf=torch.inf)).softmax(1)

    def value(self, logits: Tensor, targets: Tensor) -> Tensor:
        return F.cross_entropy(logits, targets, self.weight, label_smoothing=self.smoothing)

    def accuracy(self, logits: Tensor, targets: Tensor) -> Tensor:
        labels = targets if targets.ndim == 1 else targets.argmax(1)
        return (logits.argmax(1) == labels).float().mean()

    def decisions(self, logits: Tensor, targets: Tensor) -> Decisions:
        labels = targets if targets.ndim == 1 else targets.argmax(1)
        classes = torch.arange(logits.shape[1], device=logits.device)
        return Decisions(
            logits.argmax(1)[:, None] == classes, labels[:, None] == classes, "classes"
        )

    def synthetic_rows(
        self, X: Tensor, targets: Tensor, teacher: Teacher, fewest: int = 0
    ) -> Tensor:
        outputs = len(teacher.weight)
        counts = targets.bincount(minlength=outputs) if targets.ndim == 1 else targets.sum(0)
        return teacher.softmax_rows(
            X, synthetic_classes(counts, len(X), self._wanted(counts), fewest)
        )

    def response(self, X: Tensor, targets: Tensor, teacher: Teacher, soft: bool) -> Response:
        real, synthetic, outputs = X[: len(targets)], X[len(targets) :], len(teacher.weight)
        check_fits(len(X), outputs, X.device, "the targets as probabilities")
        if targets.ndim == 1:
            targets = X.new_zeros(len(real), outputs).scatter_(1, targets[:, None], 1.0)
        uniform, weights = X.new_full((), 1 / outputs), None
        missing = ~targets.any(0) & self._wanted(targets[0])
        if self.smoothing and not soft:  # the teacher's probabilities have been smoothed
            targets = targets.lerp(uniform, self.smoothing)
        if self.weight is not None:
            # Weights by class are weights by row, on targets that are tilted towards heavy classes.
            weights = targets @ self.weight
            targets = (targets * self.weight / weights[:, None]).where(
                weights[:, None] > 0, uniform
            )
            weights = torch.cat([weights, weights.mean().expand(len(synthetic))])
        if missing.any():
            targets = teacher.logits(real).softmax(1).where(missing, targets)
            targets /= targets.sum(1, keepdim=True)
        if len(synthetic):
            targets = torch.cat([targets, teacher.logits(synthetic).softmax(1)])
        if (targets.sum(0) < _floor(targets) / outputs).any():
            targets = targets.lerp(uniform, _floor(targets))
        return Response(Categorical(), targets, weights)

    def _wanted(self, by_class: Tensor) -> Tensor:
        """The mask of the classes that are to be predicted: all but the ignored one."""
        return torch.arange(len(by_class), device=by_class.device) != self.ignored


def _floor(rows: Tensor) -> float:
    """The least label smoothing, a tenth of a row, which keeps an absent class's bias finite."""
    return 0.1 / len(rows)


def fits_entries(targets: Tensor, shape: tuple[int, ...]) -> bool:
    """Whether there is a target for each entry of outputs of this shape, (*positions, outputs)."""
    flat = (torch.Size(shape[:-1]).numel(), shape[-1])
    return squeezed(targets.shape) in (squeezed(shape), squeezed(flat))


def squeezed(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size != 1)
