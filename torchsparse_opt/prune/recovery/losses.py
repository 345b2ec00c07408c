"""Distillation losses between a student and its teacher on one batch, excluding padding.

Logits over tokens are compared by the Kullback-Leibler divergence. Anything else is compared by
its squared error, which needs no temperature, and suits regression, embeddings and labels that
are not exclusive as well as classes (Ba and Caruana 2014).
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor, nn

from torchsparse_opt.linalg.counting import count_nonzero
from torchsparse_opt.prune.calibration.padding.tracking import Padding
from torchsparse_opt.runtime.inputs import all_finite

from .outputs import are_token_logits, check_comparable, named_outputs, predictions
from .runner import Runner, Values


class MeanLoss(NamedTuple):
    """A loss, and the number of rows, such as tokens or examples, that it is the mean of."""

    value: Tensor
    rows: float


class Loss(Protocol):
    def prepare(self, start: int, values: Values) -> None:
        """Run the teacher once on each batch, and the student up to the time `start`."""

    def __call__(self, index: int, *, exact: bool, replay: bool = True) -> MeanLoss | None:
        """The loss on a batch, or None if it has nothing to compare. Needs the student's `using`.

        Args:
            exact: False allows an estimate.
            replay: False runs both models from their start, whatever has been prepared.
        """


class OutputLoss:
    """Compares the models' outputs: only the logits over tokens if there are any, else all."""

    def __init__(self, student: Runner, teacher: Runner, vocabularies: set[int]) -> None:
        self.student, self.teacher, self._vocabularies = student, teacher, vocabularies
        self._errors: dict[str, SquaredError] = {}

    def prepare(self, start: int, values: Values) -> None:
        spans = (span for spans in self.teacher.trace.spans.values() for span in spans)
        too_large = (x.end for x in spans if any(map(self._are_logits, predictions(x.placeholder))))
        self.teacher.finish(min(too_large, default=self.teacher.whole.end), {})
        self.student.finish(start, values)

    def __call__(self, index: int, *, exact: bool, replay: bool = True) -> MeanLoss | None:
        padding = self.teacher.padding(index)
        with torch.no_grad(), self.teacher.using({}):
            targets = named_outputs(self.teacher.run(index, padding=padding, replay=replay))
        outputs = named_outputs(self.student.run(index, replay=replay))
        check_comparable(outputs, targets)
        only_logits, terms = any(map(self._are_logits, targets.values())), []
        for output, (name, target) in zip(outputs.values(), targets.items(), strict=True):
            real = valid_entries(target, padding, index)
            if self._are_logits(target):
                terms.append(_mean_divergence(output, target, real.any(-1)))
            elif not only_logits:
                terms.append(self._errors.setdefault(name, SquaredError())(output, target, real))
        if not (rows := sum(term.rows for term in terms if term)):
            return None
        return MeanLoss(torch.stack([x.value * (x.rows / rows) for x in terms if x]).sum(), rows)

    def _are_logits(self, x: Tensor) -> bool:
        return are_token_logits(x, self._vocabularies)


class BlockLoss:
    """Compares the first output of a block with that of a block of the teacher."""

    def __init__(
        self, student: Runner, teacher: Runner, blocks: tuple[nn.Module, nn.Module]
    ) -> None:
        self.student, self.teacher, self.blocks = student, teacher, blocks
        self._error = SquaredError()

    def prepare(self, start: int, values: Values) -> None:
        own, theirs = self.blocks
        self.teacher.finish(self.teacher.trace.spans[theirs][0].end + 1, {}, theirs)
        self.student.finish(start, values, own)

    def __call__(self, index: int, *, exact: bool, replay: bool = True) -> MeanLoss | None:
        (own, theirs), padding = self.blocks, self.teacher.padding(index)
        with torch.no_grad(), self.teacher.using({}):
            targets = predictions(self.teacher.run(index, theirs, padding=padding, replay=replay))
        outputs = predictions(self.student.run(index, own, replay=replay))
        if not (outputs and targets):
            return None
        return self._error(outputs[0], targets[0], valid_entries(targets[0], padding, index))


class SquaredError:
    """The mean squared error of one output, divided by the target's variance in the first batch."""

    def __init__(self) -> None:
        self._variance = 0.0

    def __call__(self, output: Tensor, target: Tensor, real: Tensor) -> MeanLoss | None:
        if not (count := int(count_nonzero(real))):
            return None
        self._variance = (
            self._variance or float(at_least_float32(target[real]).var(correction=0)) or 1.0
        )
        error = (at_least_float32(output) - at_least_float32(target)).where(
            real, 0
        ).square().sum() / count
        width = target.shape[-1] if target.ndim > 1 else 1
        return MeanLoss(error / self._variance, count / width)


def valid_entries(target: Tensor, padding: Padding, index: int) -> Tensor:
    """The mask of a teacher's outputs that are neither padding nor masked-out logits."""
    real = ~(target <= _masked_logit_bound(target))
    if (marks := padding.marks(target)) is not None:
        real &= marks.to(target.device) == 0
    if not all_finite(target.where(real, 0)):
        raise ValueError(
            f"the teacher's outputs on batch {index} hold NaN or inf: check that batch, and the "
            "teacher's weights"
        )
    return real


def kl_divergence(logits: Tensor, targets: Tensor) -> Tensor:
    """KL(teacher, student) for each row."""
    own, theirs = (
        at_least_float32(logits).log_softmax(-1),
        at_least_float32(targets).log_softmax(-1),
    )
    return (theirs.exp() * (theirs - own)).sum(-1)


def at_least_float32(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _mean_divergence(logits: Tensor, targets: Tensor, real: Tensor) -> MeanLoss | None:
    each = kl_divergence(*(x[real].clamp(min=_masked_logit_bound(x)) for x in (logits, targets)))
    return MeanLoss(each.mean(), len(each)) if len(each) else None


def _masked_logit_bound(x: Tensor) -> float:
    return torch.finfo(x.dtype).min / 2
