"""A traced forward pass: the order of the layers, and when each module's output is used."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.models import Kind, find_layers
from torchsparse_opt.runtime.torch_internals import (
    DisableTorchFunction,
    tree_leaves,
    tree_map_only,
)

from .batches import CalibrationBatch, Caller
from .calls import LayerCallMode, intercepted
from .nested import is_plain, tensors_in
from .products import Call


class Application(NamedTuple):
    """One use of a weight in a linear map or a convolution."""

    time: int
    bias: int | None  #: the id of the bias that went with it
    fingerprint: Tensor  #: of the input
    same_input: bool  #: the input is that of the application before, and both are linear maps


@dataclass(eq=False)
class Span:
    """One call of a module. Time counts torch functions, and entries to and exits from modules."""

    module: nn.Module
    start: int
    end: int
    uses: list[list[int]] = field(repr=False)  #: when each tensor of the output was used
    placeholder: Any = field(repr=False)  #: the output's shapes, without its memory
    storable: bool  #: the output holds nothing but tensors and numbers
    cheap: bool  #: computing the output again costs less than keeping it


class Trace(LayerCallMode):
    """A record of the module calls and weight uses in one forward pass."""

    def __init__(self, caller: Caller, batch: CalibrationBatch) -> None:
        super().__init__(self._applied)
        self.time = 0
        self.applications: dict[int, list[Application]] = defaultdict(list)  #: by id of weight
        self.spans: dict[nn.Module, list[Span]] = defaultdict(list)
        self.other_uses: set[int] = set()  #: ids of parameters that other functions computed with
        self._accelerated = False  # where the latest weight was applied
        self._uses = WeakIdKeyDictionary()
        self._previous: tuple[Call, Tensor] | None = None
        self._layouts = {
            id(layer.parameter): (layer.transposed, layer.kind is Kind.EXPERTS)
            for layer in find_layers(caller.model)
        }
        handlers = {module: partial(self._timed, module) for module in caller.model.modules()}
        with intercepted(handlers), self:
            caller(batch)
        self._previous = None

    def finished(self, time: int) -> dict[Span, bool]:
        """The outermost modules that are done by `time`, and whether each output is still used.

        A `cheap` one whose output is still used is left out, so that its input is kept instead.
        """
        once = (spans[0] for spans in self.spans.values() if len(spans) == 1)
        outermost: list[Span] = []
        for span in sorted(once, key=lambda span: span.start):
            inside = outermost and span.start < outermost[-1].end
            if span.storable and span.end < time and not inside:
                outermost.append(span)

        def needed(span: Span) -> bool:
            uses = (use for tensor in span.uses for use in tensor if use > span.end)
            return any(all(not s.start < use < s.end for s in outermost) for use in uses)

        outermost = [span for span in outermost if not (span.cheap and needed(span))]
        return {span: needed(span) for span in outermost}

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        self.time += 1
        computed = bool(tensors_in(result))
        for leaf in tensors_in(arguments):
            if leaf in self._uses:
                self._uses[leaf].append(self.time)
            if (view := self.view_of(leaf)) is not None:
                leaf = view.parameter
            applied = call is not None and (leaf is call.weight or leaf is call.bias)
            if isinstance(leaf, nn.Parameter) and computed and not applied:
                self.other_uses.add(id(leaf))

    def _applied(self, call: Call) -> None:
        self.time += 1
        self._accelerated = not call.input.is_cpu
        layout = call.transposed, call.experts is not None
        if layout != self._layouts.get(id(call.weight), layout):
            self.other_uses.add(id(call.weight))
        mark = fingerprint(call.input)
        same = False
        if self._previous is not None and call.weight.ndim == 2:
            before, its_mark = self._previous
            same = before.input is call.input and before.weight.ndim == 2 and agree(mark, its_mark)
        self._previous = call, mark
        bias = None if call.bias is None else id(call.bias)
        self.applications[id(call.weight)].append(Application(self.time, bias, mark, same))

    def _timed(
        self, module: nn.Module, forward: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        start = self.time = self.time + 1
        output = forward(*args, **kwargs)
        self.time += 1
        leaves = tree_leaves(output)
        uses = [self._uses.setdefault(x, []) for x in leaves if isinstance(x, Tensor)]
        with DisableTorchFunction():  # looking at the output is not a use of it
            storable = all(is_plain(x) or isinstance(x, int | float | None) for x in leaves)
            placeholder = tree_map_only(Tensor, _placeholder_like, output) if storable else None
            # On an accelerator a product is quick, and these outputs would take the most memory.
            cheap = self._accelerated and _widens(module, (args, kwargs), output)
        span = Span(module, start, self.time, uses, placeholder, storable, cheap)
        self.spans[module].append(span)
        return output


def _widens(module: nn.Module, inputs: Any, output: Any) -> bool:
    """Whether the module is a single layer, and has made more entries than it was given."""
    given, made = (sum(x.numel() for x in tensors_in(part)) for part in (inputs, output))
    return not list(module.children()) and made > given


def fingerprint(x: Tensor) -> Tensor:
    """A sample of about 500 evenly spaced entries at most, for comparing tensors cheaply."""
    flat = (x if x.layout == torch.strided else x.to_dense()).flatten()
    return flat[:: flat.numel() // 509 + 1].clone()


def agree(a: Tensor, b: Tensor) -> bool:
    """Whether two fingerprints are equal but for rounding."""
    if a.shape != b.shape or not a.is_floating_point():
        return False
    gap, size = (a.float() - b.float()).norm(), b.float().norm()
    return bool(gap <= max(1e-4, 4 * torch.finfo(a.dtype).eps) * size)


def _placeholder_like(x: Tensor) -> Tensor:
    return x.new_full((), torch.nan if x.is_floating_point() else 0).expand(x.shape)
