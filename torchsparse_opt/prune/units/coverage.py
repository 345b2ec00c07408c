"""Choosing, from many batches, a few forward passes that cover all the code paths they take.

A batch's path seldom depends on what the layers compute. So layers are skipped and return zeros,
until the model is seen to read a value after one of them.
"""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.prune.calibration.batches import CalibrationBatch
from torchsparse_opt.prune.calibration.calls import Stop, intercepted
from torchsparse_opt.prune.calibration.nested import tensors_in
from torchsparse_opt.prune.calibration.products import function_name
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.torch_internals import TorchDispatchMode, tree_leaves

from .runs import Run
from .surgery import is_plain, shallow_copy

_EXPORT_FUNCTIONS = ("tolist", "numpy", "__array__")  # these read values without an operator
_DATA_DEPENDENT_TAGS = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Step(NamedTuple):
    """One call of a torch function."""

    module: nn.Module
    function: str
    arguments: tuple[object, ...]  #: a tensor is represented by the number of the step that gave it


def covering_runs(model: nn.Module, batches: Iterable[CalibrationBatch]) -> list[Run]:
    """Runs of the first batch, and of small batches on which some module calls a new function.

    Each is also run in training mode, if that works and gives a different computation.
    """
    recorder = _Recorder(shallow_copy(model))
    ways: dict[frozenset[object], list[Run]] = {}  # the first run of each, and the smallest
    for run in map(Run, batches):
        calls = frozenset[object](step[:2] for step in recorder.steps(run))
        first, smallest = ways.get(calls, (run, run))
        ways[calls] = [first, min(smallest, run, key=lambda x: x.batch.entries)]
    runs, seen = list[Run](), set[object]()
    for calls, (first, smallest) in ways.items():
        if not calls <= seen:
            runs.append(smallest if runs else first)
            seen |= calls
    return runs + [run._replace(training=True) for run in runs if _differs_in_training(model, run)]


def _differs_in_training(model: nn.Module, run: Run) -> bool:
    recorder = _Recorder(shallow_copy(model))
    graph = [step[1:] for step in recorder.steps(run)]
    try:
        return [step[1:] for step in recorder.steps(run._replace(training=True))] != graph
    except OUT_OF_MEMORY:
        raise
    except Exception:  # such as missing targets, for which a model may raise anything
        return False


class _Recorder(TorchFunctionMode):
    """Records the torch function calls in runs of one model."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model, self.skipping = model, True
        self._guard, self._stack = _Guard(), list[nn.Module]()
        self._steps: list[Step] = []
        self._sources = WeakIdKeyDictionary()

    def steps(self, run: Run) -> list[Step]:
        if self.skipping:
            try:
                return self._recorded(run)
            except (Stop, Exception):  # caused by the zeros, or else it is raised again below
                self.skipping = False
        return self._recorded(run)

    def _recorded(self, run: Run) -> list[Step]:
        self._steps, self._guard.armed = [], False
        stored = *self.model.parameters(), *self.model.buffers()
        self._sources = WeakIdKeyDictionary({x: -id(x) for x in stored})
        handlers = {module: partial(self._within, module) for module in self.model.modules()}
        with intercepted(handlers), self, self._guard if self.skipping else nullcontext():
            outputs = run.outputs(self.model)
        return [*self._steps, Step(self.model, f"return {len(outputs)}", (*self._named(outputs),))]

    def _within(self, module: nn.Module, forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        self._stack.append(module)
        try:
            if not (self.skipping and is_plain(module) and len(args) == 1):
                return forward(*args, **kwargs)
            self._guard.armed = True
            empty = forward(args[0][:0], **kwargs)
            return empty.new_zeros(len(args[0]), *empty.shape[1:])
        finally:
            self._stack.pop()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := function_name(func)) in _EXPORT_FUNCTIONS and self._guard.armed:
            raise Stop
        result = func(*args, **(kwargs or {}))
        if self._stack:
            self._steps.append(Step(self._stack[-1], name, (*self._named((args, kwargs)),)))
            for x in tensors_in(result):
                self._sources[x] = len(self._steps)
        return result

    def _named(self, values: Any) -> Iterator[object]:
        for x in tree_leaves(values):
            yield self._sources.get(x) if isinstance(x, Tensor) else repr(x)


class _Guard(TorchDispatchMode):
    """Once armed, ends the pass at an operator that turns values into numbers or into a shape."""

    armed = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.armed and not _DATA_DEPENDENT_TAGS.isdisjoint(func.tags):
            raise Stop
        return func(*args, **(kwargs or {}))
