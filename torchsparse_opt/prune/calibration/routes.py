"""Running batches up to a layer, in the dense model and in the model as pruned so far."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from torchsparse_opt.models import Kind, Layer

from .batches import CalibrationBatch, Caller
from .calls import LayerCallMode, Stop, intercepted
from .disk_list import DeviceMemoryLimit, DiskList
from .moments import drop_padded_rows
from .padding.tracking import Padding
from .placement import Placement
from .products import Call
from .replay import Replay
from .trace import Trace, agree, fingerprint


class Pair(NamedTuple):
    """The calls of one layer on one batch. `dense` is None while nothing has been pruned."""

    pruned: list[Call]
    dense: list[Call] | None


class Route:
    """Batches with the same kinds of arguments, which tend to take one path through the model.

    Attributes:
        trace: The trace of the first batch.
        indices: The positions of its batches in the list that all routes share.
        reached: The ids of the weights that its traced batches apply.
    """

    def __init__(
        self,
        caller: Caller,
        placement: Placement,
        room: DeviceMemoryLimit,
        batches: DiskList,
        first: int,
    ) -> None:
        self._caller, self._placement, self._room, self._batches = caller, placement, room, batches
        self._dense, self._pruned = Replay(room), Replay(room)
        self.indices, self.reached = [first], set[int]()
        self.trace = self.traced(first)

    def traced(self, index: int) -> Trace:
        with self._placement.running():
            trace = Trace(self._caller, self._caller.for_inference(self._batches[index][0]))
        self.reached |= trace.applications.keys()
        return trace

    def rewind(self) -> None:
        self._dense.close()
        self._pruned.close()

    def pairs(
        self, layer: Layer, pruned: Mapping[int, Tensor], *, once: bool, replay: bool
    ) -> Iterator[Pair]:
        """The calls of a layer on each batch, without padding.

        Args:
            once: Whether the model can be stopped at the first call.
            replay: Whether to skip the modules that are finished by then.
        """
        uses = self.trace.applications.get(id(layer.weight)) if replay else None
        replays = (self._pruned, self._dense) if uses else (Replay(self._room),) * 2
        finished = self.trace.finished(uses[0].time) if uses else {}
        replays[0].begin(finished)
        replays[1].begin(finished if pruned else {})
        # How often a stack of experts is applied depends on the batch; its module's end does not.
        ends = layer.kind is Kind.EXPERTS and len(self.trace.spans.get(layer.module, ())) == 1
        for place, index in enumerate(self.indices):
            batch, places = self._batches[index]
            found = []
            with (
                self._placement.running(),
                intercepted({layer.module: _then_stop} if ends else {}),
            ):
                for each, values in zip(replays, [pruned, {}] if pruned else [{}], strict=False):
                    padding = Padding(places)
                    with each.batch(place, padding):
                        found.append(self._calls(batch, padding, layer.weight, values, once))
            if (
                uses
                and not place
                and not agree(fingerprint(found[-1][0].input), uses[0].fingerprint)
            ):
                raise LookupError("skipping the finished modules changes the layer's input")
            found = [self._real(calls) for calls in found]
            yield Pair(found[0], found[1] if pruned else None)

    def _calls(
        self,
        batch: CalibrationBatch,
        padding: Padding,
        weight: Tensor,
        values: Mapping[int, Tensor],
        once: bool,
    ) -> list[Call]:
        """Run the model with these `values`, and collect its applications of a weight."""
        calls: list[Call] = []

        def listen(call: Call) -> None:
            if call.weight is weight:
                call = call._replace(real=padding.real(call))
                # The rest of the model may overwrite the input.
                calls.append(call if once else call._replace(input=call.input.clone()))
                if once:
                    raise Stop

        with suppress(Stop), LayerCallMode(listen, values):
            self._caller(self._caller.for_inference(batch), padding)
        return calls

    def _real(self, calls: list[Call]) -> list[Call]:
        kept = (drop_padded_rows(call, self._caller.time_first) for call in calls)
        return [call for call in kept if call.input.numel()]


def _then_stop(forward: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
    forward(*args, **kwargs)
    raise Stop
