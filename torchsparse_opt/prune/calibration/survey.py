"""Merging the traces of several batches: which layers run, and in which order."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from torchsparse_opt.models import Kind, Layer

from .trace import Trace

Stage = Sequence[Layer]
"""Layers that take the same input, such as the query, key and value projections."""


class TraceSummary:
    """The uses of a model's weights, each by its id, on all the batches that were traced.

    Attributes:
        other_uses: The parameters that functions other than layers computed with.
        biases: For each weight that was applied, the biases that went with it.
        repeated: The weights that some batch applied more than once.
    """

    def __init__(self) -> None:
        self.other_uses: set[int] = set()
        self.biases: dict[int, set[int | None]] = {}
        self.repeated: set[int] = set()
        # Each distinct order of first uses, as pairs of a weight and a number for its input.
        self._orders: dict[tuple[tuple[int, int], ...], None] = {}

    def add(self, trace: Trace) -> None:
        self.other_uses |= trace.other_uses
        events = [(use, weight) for weight, uses in trace.applications.items() for use in uses]
        inputs: dict[int, int] = {}
        count = 0
        for use, weight in sorted(events, key=lambda event: event[0].time):
            count += not use.same_input
            if weight in inputs:
                self.repeated.add(weight)
            inputs.setdefault(weight, count)
            self.biases.setdefault(weight, set()).add(use.bias)
        self._orders[tuple(inputs.items())] = None

    def stages(self, layers: Iterable[Layer]) -> list[Stage]:
        """The layers in an order in which every batch applies them; unused ones last."""
        by_weight = {id(layer.weight): layer for layer in layers}
        orders = [dict(order) for order in self._orders]
        stages: dict[object, list[Layer]] = {}
        for weight in _merged([[x for x in order if x in by_weight] for order in orders]):
            layer = by_weight.pop(weight)
            alone = weight in self.repeated or layer.kind is Kind.EXPERTS
            inputs = weight if alone else tuple(order.get(weight) for order in orders)
            stages.setdefault(inputs, []).append(layer)
        return [*stages.values(), *([layer] for layer in by_weight.values())]


def _merged(orders: list[list[int]]) -> Iterator[int]:
    """A topological order of several sequences. Where they conflict, the longest wins."""
    waiting = [order[::-1] for order in sorted(orders, key=len, reverse=True)]
    holders, done = Counter(x for order in orders for x in order), set[int]()
    while waiting := [order for order in waiting if order]:
        heads = Counter(order[-1] for order in waiting)
        ready = next((x for x in heads if heads[x] == holders[x]), waiting[0][-1])
        yield ready
        done.add(ready)
        for order in waiting:
            while order and order[-1] in done:
                order.pop()
