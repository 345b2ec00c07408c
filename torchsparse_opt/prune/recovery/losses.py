"""How far a student is from its teacher on one batch, without the padding.

Logits over tokens are compared by the Kullback-Leibler divergence. Anything else is compared by
its squared error, which needs no temperature and suits regression, embeddings and labels that
are not exclusive as well as classes (Ba and Caruana 2014; Kim et al. 2021).
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torchsparse_opt.prune.calibration.padding.tracking import Padding
from torchsparse_opt.runtime.inputs import all_finite

from .outputs import check_comparable, named_outputs, vocabulary_sizes
from .runner import Runner, Values

COLUMNS = 4096  # of a vocabulary, that a step draws
ROWS = 1024  # whose logits over a whole vocabulary are formed at once


class Measured(NamedTuple):
    """A mean loss, and the number of rows, such as tokens or examples, that it is the mean of."""

    loss: Tensor
    rows: float


class Loss:
    """Compares the two models' own outputs. Call it inside the student's `using`."""

    def __init__(self, student: Runner, teacher: Runner) -> None:
        self.student, self.teacher = student, teacher
        self._sizes: set[int] = set()  # of vocabularies
        self._variances: dict[int, float] = {}

    def prepare(self, start: int, values: Values) -> None:
        """Run the teacher once, and the part of the student that comes before `start`."""
        spans = (span for spans in self.teacher.trace.spans.values() for span in spans)
        wide = (x for x in spans if any(map(self._is_logits, _outputs(x.placeholder))))
        end = min((span.end for span in wide), default=self.teacher.whole.end)
        self.teacher.finish(end, {}, None, False)
        self.student.finish(start, values, None, False)

    def __call__(self, index: int, *, exact: bool, replay: bool = True) -> Measured | None:
        """The loss on a batch, or an estimate unless `exact`; None if it has nothing to compare."""
        padding = self.teacher.padding(index)
        with torch.no_grad(), self.teacher.using({}):
            targets = named_outputs(self.teacher.run(index, padding=padding, replay=replay))
        outputs = named_outputs(self.student.run(index, replay=replay))
        check_comparable(outputs, targets)
        pairs = list(enumerate(zip(outputs.values(), targets.values(), strict=True)))
        pairs = [pair for pair in pairs if self._is_logits(pair[1][1])] or pairs
        terms = [self._term(place, *pair, padding, index) for place, pair in pairs]
        if not (found := [term for term in terms if term is not None]):
            return None
        rows = sum(term.rows for term in found)
        return Measured(torch.stack([term.loss * (term.rows / rows) for term in found]).sum(), rows)

    def _is_logits(self, x: Tensor) -> bool:
        return x.ndim > 2 and x.shape[-1] in self._sizes

    def _term(
        self, place: int, output: Tensor, target: Tensor, padding: Padding, index: int
    ) -> Measured | None:
        real, ruled_out = _real(target, padding), torch.finfo(target.dtype).min / 2
        if self._is_logits(target):
            output, target = (x[real.any(-1)].clamp(min=ruled_out) for x in (output, target))
            _check_finite(target, index)
            return (
                Measured(_divergence(output, target).mean(), len(target)) if len(target) else None
            )
        real &= ~(target <= ruled_out)  # as a mask leaves the logit of a forbidden choice
        width = target.shape[-1] if target.ndim > 1 else 1
        output, target = _widened(output[real]), _widened(target[real])
        if not len(target):
            return None
        _check_finite(target, index)
        if place not in self._variances:
            self._variances[place] = float(target.var(correction=0)) or 1.0
        error = (output - target).square().mean() / self._variances[place]
        return Measured(error, len(target) / width)


class VocabularyLoss(Loss):
    """The divergence of a language model, from the inputs of the two output layers.

    A step forms the logits of the batch's own tokens, and of some others that are drawn by their
    mean probability under the teacher and weighted to stand for the rest (Jean et al. 2015).
    """

    def __init__(
        self, student: Runner, teacher: Runner, heads: tuple[nn.Linear, nn.Linear]
    ) -> None:
        super().__init__(student, teacher)
        self.heads = heads
        self._generator = torch.Generator().manual_seed(0)

    def prepare(self, start: int, values: Values) -> None:
        self.teacher.finish(
            self.teacher.trace.spans[self.heads[1]][0].start, {}, self.heads[1], True
        )
        self.student.finish(start, values, self.heads[0], True)
        training = self.teacher.batches.training
        some = training[:: -(-len(training) // 32)]
        with self.teacher.using({}):
            states = (self._teacher_states(index, True)[0] for index in some)
            rows = torch.cat([x[:: 1 + len(x) * len(some) // ROWS] for x in states])
            mean = _widened(self.heads[1](rows)).softmax(-1).mean(0).sqrt()
        self._chances = (COLUMNS * mean / mean.sum()).clamp(max=1).cpu()

    def __call__(self, index: int, *, exact: bool, replay: bool = True) -> Measured | None:
        with torch.no_grad(), self.teacher.using({}):
            targets, real = self._teacher_states(index, replay)
        if not len(targets):
            return None
        states = self.student.run(index, self.heads[0], before=True, replay=replay)[real]
        columns, offsets = (None, None) if exact else self._draw(index, targets.device)
        with torch.no_grad(), self.teacher.placement.running():
            theirs = _rows_of(self.heads[1], columns)
        own, terms = _rows_of(self.heads[0], columns), []
        for x, target in zip(states.split(ROWS), targets.split(ROWS), strict=True):
            logits = [_widened(F.linear(x, *own)), _widened(F.linear(target, *theirs))]
            terms.append(_divergence(*(z if offsets is None else z + offsets for z in logits)))
        return Measured(torch.cat(terms).mean(), len(targets))

    def _teacher_states(self, index: int, replay: bool) -> tuple[Tensor, Tensor]:
        """The inputs of the teacher's output layer at the real positions, and where those are."""
        padding = self.teacher.padding(index)
        x = self.teacher.run(index, self.heads[1], before=True, padding=padding, replay=replay)
        real = _real(x, padding).any(-1)
        _check_finite(states := x[real], index)
        return states, real

    def _draw(self, index: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Some tokens, and for each the logarithm of the number that it stands for."""
        chances, batch = self._chances.clone(), self.teacher.batches[index][0]
        for ids in (*batch.args, *batch.kwargs.values()):
            if isinstance(ids, Tensor) and ids.dtype in (torch.int32, torch.int64):
                chances[ids.cpu().clamp(0, len(chances) - 1)] = 1
        draws = torch.rand(len(chances), generator=self._generator, device="cpu")
        columns = (draws < chances).nonzero()[:, 0]
        return columns.to(device), -chances[columns].log().to(device)


class BlockLoss(Loss):
    """The squared error of one block's output, against that of a block of the teacher."""

    def __init__(
        self, student: Runner, teacher: Runner, blocks: tuple[nn.Module, nn.Module]
    ) -> None:
        super().__init__(student, teacher)
        self.blocks = blocks

    def prepare(self, start: int, values: Values) -> None:
        end = self.teacher.trace.spans[self.blocks[1]][0].end
        self.teacher.finish(end + 1, {}, self.blocks[1], False)
        self.student.finish(start, values, self.blocks[0], False)

    def __call__(self, index: int, *, exact: bool, replay: bool = True) -> Measured | None:
        padding = self.teacher.padding(index)
        with torch.no_grad(), self.teacher.using({}):
            targets = _outputs(self.teacher.run(index, self.blocks[1], padding=padding))
        outputs = _outputs(self.student.run(index, self.blocks[0]))
        return (
            self._term(0, outputs[0], targets[0], padding, index) if outputs and targets else None
        )


def model_loss(student: Runner, teacher: Runner) -> Loss:
    """The loss that suits what the teacher returns."""
    sizes = vocabulary_sizes(teacher.model)
    heads = _output_layer(student, sizes), _output_layer(teacher, sizes)
    if heads[0] and heads[1] and heads[0].out_features == heads[1].out_features:
        return VocabularyLoss(student, teacher, (heads[0], heads[1]))
    loss = Loss(student, teacher)
    loss._sizes = sizes
    return loss


def _output_layer(runner: Runner, sizes: set[int]) -> nn.Linear | None:
    """The Linear layer whose output is all of the logits that the model returns, unaltered."""
    linear = (x for x in runner.model.modules() if type(x) is nn.Linear and runner.span(x))
    heads = [x for x in linear if x.out_features in sizes and x.out_features > 2 * COLUMNS]
    if not heads or not runner.batches.alike:
        return None
    head, index = max(heads, key=lambda x: runner.trace.spans[x][0].end), runner.batches.held_out[0]
    with runner.using({}):
        logits = runner.run(index, head)
        returned = [x for x in _outputs(runner.run(index)) if x.ndim > 2 and x.shape[-1] in sizes]
    return head if len(returned) == 1 and returned[0].equal(logits.to(returned[0].dtype)) else None


def _outputs(output: object) -> list[Tensor]:
    return list(named_outputs(output).values())


def _rows_of(head: nn.Linear, columns: Tensor | None) -> list[Tensor]:
    """The weight and any bias of an output layer, for some tokens or for all."""
    return [
        x[:] if columns is None else x[columns] for x in (head.weight, head.bias) if x is not None
    ]


def _real(x: Tensor, padding: Padding) -> Tensor:
    marks = padding.marks(x)
    return torch.ones_like(x, dtype=torch.bool) if marks is None else marks.to(x.device) == 0


def _widened(x: Tensor) -> Tensor:
    return x.to(torch.promote_types(x.dtype, torch.float32))


def _divergence(logits: Tensor, targets: Tensor) -> Tensor:
    """KL(teacher, student) of each row."""
    own, theirs = _widened(logits).log_softmax(-1), _widened(targets).log_softmax(-1)
    return (theirs.exp() * (theirs - own)).sum(-1)


def _check_finite(target: Tensor, index: int) -> None:
    if not all_finite(target):
        raise ValueError(
            f"the teacher's outputs on batch {index} hold NaN or inf: check that batch, and the "
            "teacher's weights"
        )
