"""One call of `recover`: training stage by stage, and keeping the best weights on held-out data."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsparse_opt.linalg.counting import count_nonzero
from torchsparse_opt.prune.calibration.placement import HOST, Placement
from torchsparse_opt.prune.report import LayerReport, Report

from .descent import MaskedAdam
from .losses import BlockLoss, Loss, OutputLoss
from .outputs import vocabulary_sizes
from .runner import Runner, Values
from .stages import Stage
from .vocabulary import SampledLoss, large_head

MAX_MODEL_EVALUATIONS = 4  # the most evaluations of the whole model's loss between blockwise stages
UNCHANGED_NOTE = (
    "training did not lower the held-out loss, so the model is as it was. It needs more batches, "
    "and others than those that it was pruned on"
)


class Job:
    """The state of one `recover` call. New parameters are kept on the host, not in the model.

    Attributes:
        best: The values that have had the least held-out loss; none if the model's own have.
        before, after: That loss at first, and with `best`.
    """

    def __init__(
        self, student: Runner, teacher: Runner, trained: list[Tensor], epochs: int
    ) -> None:
        self.student, self.teacher, self.trained, self.epochs = student, teacher, trained, epochs
        self.batches, self.loss = student.batches, _model_loss(student, teacher)
        self.best: Values = {}
        self.reports: list[LayerReport] = []
        self.before = self.after = self._held_out(self.loss, {}, replay=False)
        if not math.isfinite(self.before):
            raise ValueError(
                "the model's outputs on the held-out batches hold NaN or inf, or nothing but "
                "padding: check the batches, and the model's weights"
            )

    def run(self, stages: Sequence[Stage]) -> Iterator[float]:
        """Train the stages in order, yielding the loss of each step."""
        values: dict[int, Tensor] = {}
        self.reports = []
        for done, stage in enumerate(stages, 1):
            waiting = {id(p) for later in stages[done - 1 :] for p in later.parameters}
            yield from self._train(stage, values, waiting)
            if stage.blocks and done % math.ceil(len(stages) / MAX_MODEL_EVALUATIONS) == 0:
                self._offer(values, self._held_out(self.loss, values, replay=False))

    def report(self, seconds: float) -> Report:
        rows = list(self.reports)
        if rows and not self.best:
            rows[-1] = replace(rows[-1], note=UNCHANGED_NOTE)
        return Report(
            tuple(rows), {}, "loss", seconds, {"held-out loss": (self.before, self.after)}
        )

    def _train(self, stage: Stage, values: dict[int, Tensor], waiting: set[int]) -> Iterator[float]:
        """Add the stage's parameters to `values`, as they were at its least held-out loss.

        `waiting` has the ids of those parameters, and of the later stages'.
        """
        began, placement = time.perf_counter(), self.student.placement
        constants = _ordinary_copies(placement, without=waiting | values.keys())
        loss = BlockLoss(self.student, self.teacher, stage.blocks) if stage.blocks else self.loss
        loss.prepare(stage.start, values)
        before = least = (
            self._held_out(loss, values) if stage.start or stage.blocks else self.before
        )
        if not stage.blocks:
            self._offer(values, before)
        descent = MaskedAdam(stage.parameters, placement, self.epochs * len(self.batches.training))
        for indices in self._rounds():
            for index in indices:
                yield self._step(descent, loss, constants | values, index)
            if (found := self._held_out(loss, values | descent.values())) < least:
                least = found
                for key, value in descent.values().items():
                    if key in values:
                        placement.unpark(values[key])
                    values[key] = placement.park(value.detach().clone())
                if not stage.blocks:
                    self._offer(values, least)
        placement.release()
        size = sum(p.numel() for p in stage.parameters)
        nonzeros = sum(int(count_nonzero(placement.stored(p))) for p in stage.parameters)
        seconds = time.perf_counter() - began
        self.reports.append(LayerReport(stage.name, size, nonzeros, before, least, seconds))

    def _rounds(self) -> Iterator[list[int]]:
        """Yield the batches between held-out evaluations: an epoch, or half of a single one."""
        generator, indices = torch.Generator().manual_seed(0), self.batches.training
        for _ in range(self.epochs):
            order = torch.randperm(len(indices), generator=generator, device=HOST)
            for part in order.chunk(2 if self.epochs == 1 else 1):
                yield [indices[place] for place in part.tolist()]

    def _step(self, descent: MaskedAdam, loss: Loss, values: Values, index: int) -> float:
        with torch.enable_grad(), self.student.using({**values, **descent.values()}):
            if (measured := loss(index, exact=False)) is None:
                return math.nan
            if not measured.value.requires_grad:
                raise ValueError(
                    "the model's outputs have no gradient: its forward must not run under "
                    "torch.no_grad(), nor detach what it returns"
                )
            descent.step(measured.value)
        return float(measured.value.detach())

    def _held_out(self, loss: Loss, values: Values, replay: bool = True) -> float:
        total = count = 0.0
        for index in self.batches.held_out:
            with self.student.using(values):
                if measured := loss(index, exact=True, replay=replay):
                    total += float(measured.value) * measured.rows
                    count += measured.rows
        return total / count if count else math.nan

    def _offer(self, values: Values, loss: float) -> None:
        if values and loss < self.after:
            self.best, self.after = dict(values), loss


def _model_loss(student: Runner, teacher: Runner) -> Loss:
    vocabularies = vocabulary_sizes(teacher.model, teacher.batches[0][0][:2])
    own, theirs = (large_head(runner, vocabularies) for runner in (student, teacher))
    if own and theirs and own.out_features == theirs.out_features:
        return SampledLoss(student, teacher, (own, theirs))
    return OutputLoss(student, teacher, vocabularies)


def _ordinary_copies(placement: Placement, without: set[int]) -> dict[int, Tensor]:
    """Normal copies of the model's inference-mode tensors, which autograd cannot save."""
    tensors = *placement.model.parameters(), *placement.model.buffers()
    return {
        id(x): x.clone()
        for x in tensors
        if id(x) not in without and x.is_inference() and x.device == placement.device
    }
