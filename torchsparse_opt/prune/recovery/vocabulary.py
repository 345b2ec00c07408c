"""The KL divergence between language models, without forming all logits of a large vocabulary."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .losses import MeanLoss, at_least_float32, kl_divergence, valid_entries
from .outputs import are_token_logits, predictions
from .runner import Runner, Values

# bound on the expected number of tokens sampled per step, besides the batch's own
SAMPLED_TOKENS = 4096
CHUNK_ROWS = 1024  # positions whose logits are formed at once
MAX_PROBE_BATCHES = 32  # the most batches used to estimate the teacher's token probabilities


class SampledLoss:
    """Compares two language models by the inputs of their output layers, the `heads`.

    A step forms the logits of the batch's own tokens, and of some others that are weighted to
    stand for the rest, as in sampled softmax (Jean et al. 2015). A token's chance of being drawn
    follows the square root of its mean probability under the teacher.
    """

    def __init__(
        self, student: Runner, teacher: Runner, heads: tuple[nn.Linear, nn.Linear]
    ) -> None:
        self.student, self.teacher, self.heads = student, teacher, heads
        self._generator = torch.Generator().manual_seed(0)

    def prepare(self, start: int, values: Values) -> None:
        own, theirs = self.heads
        self.teacher.finish(self.teacher.trace.spans[theirs][0].start, {}, theirs, before=True)
        self.student.finish(start, values, own, before=True)
        training = self.teacher.batches.training
        some = training[:: -(-len(training) // MAX_PROBE_BATCHES)]
        with self.teacher.using({}):
            states = (self._teacher_states(index, True)[0] for index in some)
            rows = torch.cat([x[:: 1 + len(x) * len(some) // CHUNK_ROWS].clone() for x in states])
            shares = at_least_float32(theirs(rows)).softmax(-1).mean(0).sqrt()
        self._chances = (SAMPLED_TOKENS * shares / shares.sum()).clamp(max=1).cpu()

    def __call__(self, index: int, *, exact: bool, replay: bool = True) -> MeanLoss | None:
        with torch.no_grad(), self.teacher.using({}):
            targets, real = self._teacher_states(index, replay)
            columns, offsets = (slice(None), 0.0) if exact else self._draw(index, targets.device)
            theirs = _weights(self.heads[1], columns)
        if not len(targets):
            return None
        states = self.student.run(index, self.heads[0], before=True, replay=replay)[real]
        own, terms = _weights(self.heads[0], columns), []
        for x, target in zip(states.split(CHUNK_ROWS), targets.split(CHUNK_ROWS), strict=True):
            logits = F.linear(x, *own), F.linear(target, *theirs)
            terms.append(kl_divergence(*(at_least_float32(z) + offsets for z in logits)))
        return MeanLoss(torch.cat(terms).mean(), len(targets))

    def _teacher_states(self, index: int, replay: bool) -> tuple[Tensor, Tensor]:
        """The inputs of the teacher's output layer at the real positions, and where those are."""
        padding = self.teacher.padding(index)
        x = self.teacher.run(index, self.heads[1], before=True, padding=padding, replay=replay)
        real = valid_entries(x, padding, index).any(-1)
        return x[real], real

    def _draw(self, index: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Sample tokens, each with its log importance weight."""
        chances, batch = self._chances.clone(), self.teacher.batches[index][0]
        for ids in (*batch.args, *batch.kwargs.values()):
            if isinstance(ids, Tensor) and ids.dtype in (torch.int32, torch.int64):
                chances[ids.cpu().clamp(0, len(chances) - 1)] = 1
        draws = torch.rand(len(chances), generator=self._generator, device="cpu")
        columns = (draws < chances).nonzero()[:, 0]
        return columns.to(device), -chances[columns].log().to(device)


def large_head(runner: Runner, vocabularies: set[int]) -> nn.Linear | None:
    """The Linear layer whose outputs are the model's logits, if it is wide enough to sample."""
    once = (x for x in runner.model.modules() if type(x) is nn.Linear and runner.span(x))
    heads = [
        x for x in once if x.out_features in vocabularies and x.out_features > 2 * SAMPLED_TOKENS
    ]
    if not heads:
        return None
    head, index = max(heads, key=lambda x: runner.trace.spans[x][0].end), runner.batches.largest
    with runner.using({}):
        logits = runner.run(index, head)
        returned = [x for x in predictions(runner.run(index)) if are_token_logits(x, vocabularies)]
    return head if len(returned) == 1 and returned[0].equal(logits.to(returned[0].dtype)) else None


def _weights(head: nn.Linear, columns: Tensor | slice) -> list[Tensor]:
    """The weight and any bias of an output layer, for some tokens."""
    return [x[columns] for x in (head.weight, head.bias) if x is not None]
