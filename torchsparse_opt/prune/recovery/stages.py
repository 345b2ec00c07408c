"""Dividing a student into blocks, and finding the teacher's block that each is to match."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from torchsparse_opt.prune.calibration.calls import intercepted
from torchsparse_opt.prune.calibration.trace import Span, fingerprint

from .descent import BYTES_PER_WEIGHT
from .outputs import predictions
from .runner import Runner

_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)


class Stage(NamedTuple):
    """Parameters that are trained together."""

    name: str
    parameters: list[Tensor]
    start: int  #: as a time in the student's trace
    #: The student's and the teacher's module at whose outputs it ends; None for the models' own.
    blocks: tuple[nn.Module, nn.Module] | None


def bytes_to_train(student: Runner, module: nn.Module, trained: Sequence[Tensor]) -> int:
    """Estimated memory to train a module: weights, optimizer state and twice its activations."""
    ids, size = {id(p) for p in trained}, 0
    for parameter in module.parameters():
        if id(parameter) in ids:
            size += BYTES_PER_WEIGHT * parameter.numel()
        elif parameter.device != student.placement.device:
            size += parameter.nbytes
    layers = (x for x in module.modules() if next(x.children(), None) is None)
    spans = (span for layer in layers for span in student.trace.spans.get(layer, ()))
    return size + 2 * sum(x.nbytes for s in spans for x in predictions(s.placeholder))


def block_stages(
    student: Runner, teacher: Runner, trained: Sequence[Tensor], memory: float
) -> list[Stage]:
    """A stage for each block, with what runs ahead of it. The last reaches the model's output.

    A block is a member of a list or a sequence of modules whose output the teacher has too. One
    that holds most of the model, or exceeds `memory`, is divided further. A parameter that is
    used in several stages belongs to none.
    """
    largest = min(memory, bytes_to_train(student, student.model, trained) / 2)

    def blocks(own: nn.Module, theirs: nn.Module) -> Iterator[tuple[nn.Module, nn.Module]]:
        for pair in _counterparts(student, teacher, own, theirs):
            if isinstance(pair[0], ParametrizationList):  # which puts out a weight
                continue
            shapes = _shape(student.span(pair[0])), _shape(teacher.span(pair[1]))
            is_block = (
                isinstance(own, _CONTAINERS) and shapes[0] is not None and shapes[0] == shapes[1]
            )
            if not is_block or bytes_to_train(student, pair[0], trained) > largest:
                yield from blocks(*pair)
            if is_block:
                yield pair

    names = {module: name for name, module in student.model.named_modules()}
    ends = {student.trace.spans[x[0]][0].end: x for x in blocks(student.model, teacher.model)}
    uses, stages, start = _uses(student), list[Stage](), 0

    def between(start: int, end: int) -> list[Tensor]:
        return [p for p in trained if all(start <= x.start and x.end <= end for x in uses[id(p)])]

    for end in sorted(ends):
        if any(p.ndim > 1 for p in between(start, end)):  # a norm alone joins the next block
            stages.append(Stage(names[ends[end][0]], between(start, end), start, ends[end]))
            start = end + 1
    if len(stages) < 2:
        return []
    last = stages.pop()
    return [*stages, Stage(last.name, between(last.start, student.whole.end), last.start, None)]


def _shape(span: Span | None) -> torch.Size | None:
    """The shape of the first output of a module call."""
    return next((x.shape for x in predictions(span and span.placeholder)), None)


def _uses(student: Runner) -> dict[int, list[Span]]:
    """For each parameter's id, the calls of its modules, or of their nearest called ancestors."""
    found: dict[int, list[Span]] = defaultdict(list)

    def visit(module: nn.Module, around: list[Span]) -> None:
        spans = student.trace.spans.get(module) or around
        for parameter in module.parameters(recurse=False):
            found[id(parameter)] += spans
        for child in module.children():
            visit(child, spans)

    visit(student.model, [])
    return found


def _counterparts(
    student: Runner, teacher: Runner, own: nn.Module, theirs: nn.Module
) -> list[tuple[nn.Module, nn.Module]]:
    """Match children by name, or by similar outputs if the student's list has lost members."""
    children = dict(own.named_children()), dict(theirs.named_children())
    if isinstance(own, _CONTAINERS) and len(children[0]) < len(children[1]):
        updates = _updates(student, own), _updates(teacher, theirs)
        if 0 < len(updates[0]) <= len(updates[1]):
            similarity = [[_cosine(a, b) for b in updates[1].values()] for a in updates[0].values()]
            candidates = list(updates[1])
            return [(x, candidates[j]) for x, j in zip(updates[0], align(similarity), strict=True)]
    return [
        (child, children[1][name]) for name, child in children[0].items() if name in children[1]
    ]


def _updates(runner: Runner, series: nn.Module) -> dict[nn.Module, Tensor]:
    """For each member that runs, a sample of what it adds to its input, or else of its output."""
    found = {}

    def watch(module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        given = [(x.shape, fingerprint(x)) for x in predictions([args, [*kwargs.values()]])[:1]]
        output = forward(*args, **kwargs)
        for y in predictions(output)[:1]:
            found[module] = fingerprint(y) - sum(x for shape, x in given if shape == y.shape)
        return output

    with runner.using({}), intercepted({x: partial(watch, x) for x in series.children()}):
        runner.run(runner.batches.largest, replay=False)
    return found


def _cosine(a: Tensor, b: Tensor) -> float:
    return float(F.cosine_similarity(a.float(), b.float(), 0)) if a.shape == b.shape else 0.0


def align(similarity: Sequence[Sequence[float]]) -> list[int]:
    """Monotonic alignment: an increasing column for each row, maximising the total similarity."""
    best: list[tuple[float, list[int]]] = [(0.0, [])] * (len(similarity[0]) + 1)
    for row in similarity:  # best[j] is for the rows so far, within the first j columns
        before, best = best, [(-torch.inf, [])]
        for column, (total, chosen) in enumerate(before[:-1]):
            best.append(max(best[-1], (total + row[column], [*chosen, column])))
    return best[-1][1]
