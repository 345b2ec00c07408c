"""The inputs of layers, in the dense model and in the model as pruned so far."""

from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise, zip_longest
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.prune.fitting import working_dtype
from torchsparse_opt.runtime.memory import OUT_OF_MEMORY
from torchsparse_opt.runtime.torch_internals import tree_flatten

from .batches import CalibrationBatch, Caller
from .calls import LayerCallMode
from .disk_list import DeviceMemoryLimit, DiskList
from .moments import Moments, rows
from .nested import tensors_in
from .padding.tracking import Padding
from .placement import Placement
from .products import Call
from .routes import Pair, Route
from .survey import Stage, TraceSummary

Pairs = Iterator[Pair]


class Part(NamedTuple):
    """A layer's outputs among the moments of its input. Fused experts have a part for each."""

    moments: Moments
    outputs: slice


def is_reached(parts: Iterable[Part]) -> bool:
    """Whether any row of the batches has reached a layer."""
    return any(part.moments.count for part in parts)


class Capture:
    """Collects input moments, with one pass over the stored batches for each stage.

    `batches` itself is read only once. Data for later passes stays on the device, as long as that
    leaves room to fit the `layers`.
    """

    def __init__(
        self, caller: Caller, layers: Iterable[Layer], placement: Placement | None = None
    ) -> None:
        self.caller, self.placement = caller, placement or Placement(caller.model)
        layers = list(layers)
        self.trace = TraceSummary()
        self._weights = {id(layer.weight) for layer in layers}
        self._room = DeviceMemoryLimit(max(map(_bytes_to_fit, layers), default=0))
        self._batches = DiskList(self._room)  # each with its padding masks
        self._routes: list[Route] = []
        self._replaying = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.rewind()
        self._batches.close()

    def __len__(self) -> int:
        return len(self._batches)

    def load(self, batches: Any) -> TraceSummary:
        """Read the batches, and trace the model on as many as it takes to see every layer's use."""
        routes: dict[tuple[int, str], Route] = {}
        for index, batch in enumerate(self.caller.read(batches)):
            with self.placement.running():
                places = self.caller.padding(batch).places
            self._batches.append((batch._replace(targets=None), places))
            if (form := _form(batch)) in routes:
                routes[form].indices.append(index)
            else:
                routes[form] = Route(self.caller, self.placement, self._room, self._batches, index)
                self.trace.add(routes[form].trace)
        # Sorted, so that the result does not depend on which kind of batch came first.
        self._routes = [routes[form] for form in sorted(routes)]
        for route in self._routes:
            if not self._weights <= route.reached | self.trace.other_uses:
                for index in route.indices[1:]:
                    self.trace.add(route.traced(index))
        return self.trace

    def batches(self) -> Iterator[CalibrationBatch]:
        """The stored batches in their original order, without targets."""
        return (self._batches[index][0] for index in range(len(self)))

    def outputs(self, place: int, values: Mapping[int, Tensor]) -> list[Tensor]:
        """The model's floating-point outputs, with zeros for padding, under other `values`.

        Args:
            place: The batch's position in the order of a pass.
        """
        batch, places = self._batches[[i for route in self._routes for i in route.indices][place]]
        padding = Padding(places)
        with self.placement.running(), LayerCallMode(lambda call: None, values):
            tensors = tensors_in(self.caller(self.caller.for_inference(batch), padding))
        self.placement.release()
        return [padding.zeroed(x) for x in tensors if x.is_floating_point()]

    def rewind(self) -> None:
        """Forget the finished modules, so that the stages can be visited again from the first."""
        for route in self._routes:
            route.rewind()

    def stages(self, layers: Sequence[Layer]) -> list[Stage]:
        """The layers in the order in which the model first applies them; unused ones last."""
        return self.trace.stages(layers)

    def parts(
        self,
        stage: Stage,
        pruned: Mapping[int, Tensor],
        *,
        hold_out: bool = False,
        without: Container[int] = (),
    ) -> dict[Layer, list[Part]]:
        """The input moments of a stage's layers, with `pruned` values standing in for parameters.

        Args:
            hold_out: As for `Moments`. Experts hold out no rows, and have no drift.
            without: The positions of batches to leave out, in the order of a pass.
        """
        first, grouped = stage[0], map(self._grouped, stage)
        weight = torch.cat(list(grouped), 1) if len(stage) > 1 else next(grouped)
        if first.kind is Kind.EXPERTS:
            every = self._pass(first, pruned, partial(_sum_by_expert, weight), without)
        else:
            every = self._pass(first, pruned, partial(_sum, weight, hold_out), without)
        ends = accumulate((x.matrix_shape[0] // x.groups for x in stage), initial=0)
        return {
            layer: [Part(moments, slice(*rows)) for moments in every]
            for layer, rows in zip(stage, pairwise(ends), strict=True)
        }

    def _grouped(self, layer: Layer) -> Tensor:
        """The weight as (groups or experts, outputs of one, features of one)."""
        weight = layer.oriented(self.placement.fetch(layer.weight)).to(working_dtype(layer))
        return weight.reshape(layer.groups * layer.matrices, -1, layer.fan_in).contiguous()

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
            if self._replaying:
                try:
                    found = total(kept(self._pairs(layer, pruned)))
                    if all(moments.finite() for moments in found):
                        return found
                except OUT_OF_MEMORY:
                    raise
                except Exception:  # either replay caused it, or it is raised again below
                    pass
            self._replaying = False
            self.rewind()
            found = total(kept(self._pairs(layer, pruned)))
        finally:
            self.placement.release()
        if not all(moments.finite() for moments in found):
            raise not_finite(layer.name)
        return found

    def _pairs(self, layer: Layer, pruned: Mapping[int, Tensor]) -> Pairs:
        weight = id(layer.weight)
        once = weight not in self.trace.repeated and layer.kind is not Kind.EXPERTS
        for route in self._routes:
            if weight in route.reached or weight not in self._weights:
                yield from route.pairs(layer, pruned, once=once, replay=self._replaying)
            else:
                yield from (Pair([], None) for _ in route.indices)


def _form(batch: CalibrationBatch) -> tuple[int, str]:
    """A key that is equal for batches that give the model the same kinds of arguments."""
    leaves, spec = tree_flatten((batch.args, dict(sorted(batch.kwargs.items()))))
    tensors = [isinstance(leaf, Tensor) for leaf in leaves]
    return sum(tensors), f"{spec} {tensors}"


def _sum(weight: Tensor, hold_out: bool, pairs: Pairs) -> list[Moments]:
    moments = Moments(weight, hold_out)
    for calls, dense in pairs:
        if dense is not None and _shapes(dense) != _shapes(calls):
            moments.unpair()
            dense = None
        for call, other in zip_longest(calls, dense or ()):
            for x, dense_x in zip_longest(rows(call), () if other is None else rows(other)):
                moments.add(x, dense_x)
    return [moments]


def _bytes_to_fit(layer: Layer) -> int:
    """A generous bound on what a layer's moments and its solver hold, in float64."""
    return 8 * (6 * layer.weight.numel() + (layer.matrices + 3) * layer.fan_in**2)


def _sum_by_expert(weight: Tensor, pairs: Pairs) -> list[Moments]:
    experts = [Moments(one) for one in weight.split(1)]
    for calls, dense in pairs:
        for call in calls:
            assert call.experts is not None
            counts = torch.bincount(call.experts, minlength=len(experts)).tolist()
            parts = call.input[call.experts.argsort(stable=True)].split(counts)
            for moments, part in zip(experts, parts, strict=False):
                moments.add(part[None], None)
                moments.paired = dense is None
    return experts


def not_finite(name: str) -> ValueError:
    return ValueError(
        f"the inputs of layer {name!r} hold NaN or inf, or their squares overflow: check the "
        "batches, and the layers before it"
    )


def _shapes(calls: list[Call]) -> list[torch.Size]:
    return [call.input.shape for call in calls]
