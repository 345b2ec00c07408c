"""The inputs of layers, in the dense model and in the model as pruned so far."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import zip_longest
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY

from .batches import CalibrationBatch, Caller
from .calls import LayerCallMode, Stop, intercepted
from .disk_list import DeviceRoom, DiskList
from .moments import Moments, positions, rows, windows
from .placement import Placement
from .products import Call
from .replay import Replay
from .trace import Trace, agree, fingerprint

Stage = Sequence[Layer]
"""Layers that take the same input, such as the query, key and value projections."""


class Pair(NamedTuple):
    """The calls of one layer on one batch. `dense` is None while nothing has been pruned."""

    pruned: list[Call]
    dense: list[Call] | None


Pairs = Iterator[tuple[CalibrationBatch, Pair]]


class Capture:
    """Passes over the batches, one for each stage. `batches` itself is read only once.

    What later passes read stays on the device, as long as that leaves room to fit the `layers`.
    """

    def __init__(
        self, caller: Caller, layers: Iterable[Layer], placement: Placement | None = None
    ) -> None:
        self.caller, self.placement = caller, placement or Placement(caller.model)
        room = DeviceRoom(max(map(_bytes_to_fit, layers), default=0))
        self._batches = DiskList(room)
        self._dense, self._pruned = Replay(room), Replay(room)
        self._replaying = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        for store in (self._batches, self._dense, self._pruned):
            store.close()

    def __len__(self) -> int:
        return len(self._batches)

    def load(self, batches: Any) -> Trace:
        """Read the batches, and trace the model on the first."""
        for batch in self.caller.read(batches):
            self._batches.append(batch._replace(targets=None))
        with self.placement.running():
            self.trace = Trace(self.caller, self._batch(0))
        return self.trace

    @property
    def first_batch(self) -> CalibrationBatch:
        return self._batches[0]

    def batches(self) -> Iterator[CalibrationBatch]:
        """All of them, as they were given."""
        return (self._batches[index] for index in range(len(self)))

    def run(self, index: int, values: Mapping[int, Tensor]) -> tuple[CalibrationBatch, Any]:
        """A batch, and the whole model's output on it with `values` standing in for parameters."""
        batch = self._batch(index)
        with self.placement.running(), LayerCallMode(lambda call: None, values):
            output = self.caller(batch)
        self.placement.release()
        return batch, output

    def rewind(self) -> None:
        """Forget the finished modules, so that the stages can be visited again from the first."""
        self._dense.close()
        self._pruned.close()

    def stages(self, layers: Sequence[Layer]) -> list[Stage]:
        """The layers in the order in which the model first applies them; unused ones last."""
        applied = self.trace.applications
        by_weight = {id(layer.weight): layer for layer in layers}
        events = [(use, weight) for weight, uses in applied.items() for use in uses]
        stages: list[list[Layer]] = []
        joinable = False
        for use, weight in sorted(events, key=lambda event: event[0].time):
            joinable &= use.same_input
            if (layer := by_weight.pop(weight, None)) is not None:
                once = len(applied[weight]) == 1 and layer.kind is not Kind.EXPERTS
                if joinable and once:
                    stages[-1].append(layer)
                else:
                    stages.append([layer])
                joinable = once
        return [*stages, *([layer] for layer in by_weight.values())]

    def moments(
        self,
        stage: Stage,
        weight: Tensor,
        pruned: Mapping[int, Tensor],
        *,
        hold_out: bool = False,
        without: Container[int] = (),
    ) -> Moments:
        """The moments of a stage's input, with the `pruned` values standing in for parameters.

        `without` has the indices of batches to leave out.
        """
        return self._pass(stage[0], pruned, partial(self._sum, weight, hold_out), without)[0]

    def expert_moments(
        self,
        layer: Layer,
        weight: Tensor,
        pruned: Mapping[int, Tensor],
        without: Container[int] = (),
    ) -> list[Moments]:
        """Likewise for each of a stack of experts, (experts, outputs, features), without drift."""
        return self._pass(layer, pruned, partial(_sum_by_expert, weight), without)

    def _pass(
        self,
        layer: Layer,
        pruned: Mapping[int, Tensor],
        total: Callable[[Pairs], list[Moments]],
        without: Container[int],
    ) -> list[Moments]:
        def kept(pairs: Pairs) -> Pairs:  # every batch runs, since the replay records them all
            return (pair for index, pair in enumerate(pairs) if index not in without)

        try:
            if self._replaying and self.trace.applications.get(id(layer.weight)):
                try:
                    found = total(kept(self._replayed(layer, pruned)))
                    if all(moments.finite() for moments in found):
                        return found
                except OUT_OF_MEMORY:
                    raise
                except Exception:  # either the replay's doing, or it happens again below
                    pass
            self._replaying = False
            self.rewind()
            found = total(kept(self._pairs(layer, pruned)))
        finally:
            self.placement.release()
        if not all(moments.finite() for moments in found):
            raise not_finite(layer.name)
        return found

    def _batch(self, index: int) -> CalibrationBatch:
        return self.caller.for_one_pass(self._batches[index])

    def _replayed(self, layer: Layer, pruned: Mapping[int, Tensor]) -> Pairs:
        first = self.trace.applications[id(layer.weight)][0]
        finished = self.trace.finished(first.time)
        self._pruned.begin(finished)
        self._dense.begin(finished if pruned else {})
        for index, (batch, pair) in enumerate(self._pairs(layer, pruned)):
            if index == 0:
                seen = fingerprint((pair.dense or pair.pruned)[0].input)
                if not agree(seen, first.fingerprint):
                    raise LookupError("skipping the finished modules changes the layer's input")
            yield batch, pair

    def _pairs(self, layer: Layer, pruned: Mapping[int, Tensor]) -> Pairs:
        uses = self.trace.applications.get(id(layer.weight), ())
        # How often a stack of experts is applied depends on the batch; its module's end does not.
        once = len(uses) == 1 and layer.kind is not Kind.EXPERTS
        ends = layer.kind is Kind.EXPERTS and len(self.trace.spans.get(layer.module, ())) == 1
        for index in range(len(self._batches)):
            batch, dense = self._batch(index), None
            collect = partial(calls_of, self.caller, batch, layer.weight, stop=once)
            with self.placement.running(), intercepted({layer.module: _then_stop} if ends else {}):
                with self._pruned.batch(index):
                    calls = collect(pruned)
                if pruned:
                    with self._dense.batch(index):
                        dense = collect({})
            yield batch, Pair(calls, dense)

    def _sum(self, weight: Tensor, hold_out: bool, pairs: Pairs) -> list[Moments]:
        moments = Moments(weight, hold_out)
        for batch, (calls, dense) in pairs:
            if dense is not None and _shapes(dense) != _shapes(calls):
                moments.unpair()
                dense = None
            for call, other in zip_longest(calls, dense or ()):
                dense_rows = () if other is None else self._rows(batch, other)
                for x, dense_x in zip_longest(self._rows(batch, call), dense_rows):
                    moments.add(x, dense_x)
        return [moments]

    def _rows(self, batch: CalibrationBatch, call: Call) -> Iterator[Tensor]:
        seen = windows(call)
        return rows(seen, call, self.caller.real(batch, positions(seen, call), call.in_attention))


def _bytes_to_fit(layer: Layer) -> int:
    """A generous bound on what a layer's moments and its solver hold, in float64."""
    shape = layer.layout.shape(layer.weight.shape)
    grams = len(layer.weight) if layer.kind is Kind.EXPERTS else 1
    return 8 * (6 * shape.numel() + (grams + 3) * shape[1:].numel() ** 2)


def _sum_by_expert(weight: Tensor, pairs: Pairs) -> list[Moments]:
    experts = [Moments(one) for one in weight.split(1)]
    for _, (calls, dense) in pairs:
        for call in calls:
            assert call.experts is not None
            counts = torch.bincount(call.experts, minlength=len(experts)).tolist()
            parts = call.input[call.experts.argsort(stable=True)].split(counts)
            for moments, part in zip(experts, parts, strict=False):
                moments.add(part[None], None)
                moments.paired = dense is None
    return experts


def _then_stop(forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
    forward(*args, **kwargs)
    raise Stop


def calls_of(
    caller: Caller,
    batch: CalibrationBatch,
    weight: Tensor,
    pruned: Mapping[int, Tensor],
    *,
    stop: bool,
) -> list[Call]:
    """Run the model and collect its applications of `weight`; with `stop`, only up to the first."""
    calls: list[Call] = []

    def listen(call: Call) -> None:
        if call.weight is weight:
            # The rest of the model may overwrite the input.
            calls.append(call if stop else call._replace(input=call.input.clone()))
            if stop:
                raise Stop

    with suppress(Stop), LayerCallMode(listen, pruned):
        caller(batch)
    return calls


def not_finite(name: str) -> ValueError:
    return ValueError(
        f"the inputs of layer {name!r} hold NaN or inf, or their squares overflow: check the "
        "batches, and the layers before it"
    )


def _shapes(calls: list[Call]) -> list[torch.Size]:
    return [call.input.shape for call in calls]
