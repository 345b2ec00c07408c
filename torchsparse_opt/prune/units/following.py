"""One traced forward pass: layers' outputs get labels, and their inputs join those that arrive."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import Kind, Layer
from torchsparse_opt.prune.calibration.calls import LayerCallMode, intercepted
from torchsparse_opt.prune.calibration.nested import tensors_in
from torchsparse_opt.prune.calibration.products import Call

from .groups import Axis, bias_axis, input_axis, output_axis
from .labels import Labels, everywhere
from .propagation import Propagation
from .runs import Run
from .surgery import is_torch_builtin, shallow_copy, spreads_constants

REACHES_OUTPUT = "they reach the model's output"


class TracedPass(LayerCallMode):
    """A traced run of a copy of the model, which adds to `labels`.

    Plain layers are intercepted as modules. A stack of experts has no module of its own, so it is
    intercepted in the functions that apply it.

    Attributes:
        received: For each layer, in the order in which they first ran: what it got at each input,
            where that is constant and could move into its bias; elsewhere NaN.
        constants: The same for the layers whose bias can take no constant but zero, with the
            other constants too.
    """

    def __init__(self, model: nn.Module, layers: Iterable[Layer], labels: Labels, run: Run) -> None:
        super().__init__(self._before)
        self.labels = labels
        self.received, self.constants = dict[Layer, Tensor](), dict[Layer, Tensor]()
        copy, handlers = shallow_copy(model), dict[nn.Module, Callable[..., Any]]()
        self._stacks: dict[int, Layer] = {}
        for layer in layers:
            if layer.kind is Kind.EXPERTS:
                self._stacks[id(copy.get_parameter(layer.key))] = layer
            else:
                handlers[copy.get_submodule(layer.name)] = partial(self._call, layer)
        for name, module in copy.named_modules():
            if count := _count_of_stateless_norm(module):
                axis = Axis(f"{name}.{count}", 0)
                handlers[module] = partial(self._normalize, axis, getattr(module, count))
        if run.unknown:
            handlers[copy] = partial(self._begin, run.unknown)
        keys = {x: key for x, key in _unshared_keys(copy).items() if x not in self._stacks}
        self._mode = Propagation(labels, keys)
        with intercepted(handlers), self, self._mode:
            outputs = run.outputs(copy)
        for x in outputs:
            labels.fix(self._mode.labels_of(x), REACHES_OUTPUT)

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        if not self._stacks:
            return
        if call is not None and call.experts is not None and id(call.weight) in self._stacks:
            self._mode.carried[result] = self._label_experts(call, result)
            self._mode.paused = False
        elif tensors_in(result):
            for view in filter(None, map(self.view_of, tensors_in(arguments))):
                if layer := self._stacks.get(id(view.parameter)):
                    self.labels.whole |= {input_axis(layer), output_axis(layer)}

    def _before(self, call: Call) -> None:
        self._mode.paused |= call.experts is not None and id(call.weight) in self._stacks

    @contextmanager
    def _paused(self) -> Iterator[None]:
        self._mode.paused = True
        try:
            yield
        finally:
            self._mode.paused = False

    def _begin(self, unknown: Iterable[str], forward: Any, /, *args: Any, **kwargs: Any) -> Any:
        with self._paused():
            for x in map(kwargs.__getitem__, unknown):
                self._mode.carried[x] = self._mode.labels_of(x)
        return forward(*args, **kwargs)

    def _normalize(self, axis: Axis, count: int, forward: Any, x: Tensor) -> Tensor:
        with self._paused():
            if x.shape[1] == count:
                own = self.labels.of(axis, count).view(1, -1, *(1,) * (x.ndim - 2))
                self.labels.merge(own, self._mode.labels_of(x))
        return forward(x)

    def _call(self, layer: Layer, forward: Any, /, *args: Any, **kwargs: Any) -> Tensor:
        with self._paused():
            output = forward(*args, **kwargs)
            if output.numel():
                self._mode.carried[output] = self._label(layer, (*args, *kwargs.values())[0])
            return output

    def _label(self, layer: Layer, x: Tensor) -> Tensor:
        """Note what a layer reads, and return the labels of what it writes."""
        labels, weight, groups = self.labels, layer.oriented(layer.weight), layer.groups
        outputs, inputs, *kernel = weight.shape
        shape = (*(1,) * (x.ndim - len(kernel) - 1), -1, *(1,) * len(kernel))
        if groups > 1:
            own = labels.of(output_axis(layer), len(layer.weight))
            first = labels.merge_along(own.view(groups, -1), [1])
            read, written = (first.repeat_interleave(n) for n in (inputs, outputs // groups))
        else:
            read = labels.of(input_axis(layer), inputs)
            written = labels.of(output_axis(layer), outputs)
        if layer.bias is not None:
            labels.merge(written, labels.of(bias_axis(layer), outputs))
        met = self._mode.labels_of(x)
        labels.merge(read := read.view(shape), met)
        rows = x.movedim(-1 - len(kernel), -1).reshape(-1, groups * inputs)
        constant = everywhere(met < 0, read).flatten().to(x.device)
        constant = constant & torch.stack(rows.aminmax(dim=0)).isclose(rows[0]).all(0)
        if spreads_constants(layer.module):
            receive(self.constants, layer, rows[0].where(constant, torch.nan))
            constant &= rows[0] == 0
        receive(self.received, layer, rows[0].where(constant, torch.nan))
        used = weight.reshape(groups, outputs // groups, inputs, -1) != 0
        varies = used.logical_and_(~constant.view(groups, 1, inputs, 1)).reshape(outputs, -1).any(1)
        return written.where(varies.to(written.device), -written).view(shape)

    def _label_experts(self, call: Call, result: Tensor) -> Tensor:
        layer, labels = self._stacks[id(call.weight)], self.labels
        reads, writes = input_axis(layer), output_axis(layer)
        inputs, outputs = (layer.weight.shape[axis.dim] for axis in (reads, writes))
        if call.transposed != layer.transposed:
            labels.whole |= {reads, writes}
            return self._mode.labels_of(result)
        labels.merge(labels.of(reads, inputs), self._mode.labels_of(call.input))
        receive(self.received, layer, layer.weight.new_full((inputs,), torch.nan))
        written = labels.of(writes, outputs)
        if call.bias is not None:
            labels.merge(written, self._mode.labels_of(call.bias))
        if result.shape[-1] != outputs:  # of the matrices with a column each
            written = written[:, None]
        return written[(None,) * (result.ndim - written.ndim)]


def receive(received: dict[Layer, Tensor], layer: Layer, values: Tensor) -> None:
    """Update `received` to the inputs of a layer that had the same constant value in every call."""
    received[layer] = values.where(values.isclose(received.get(layer, values)), torch.nan)


def _count_of_stateless_norm(module: nn.Module) -> str | None:
    """The attribute that counts the channels, if this is a norm of torch's without tensors."""
    tensors = (getattr(module, name, None) for name in ("weight", "running_mean"))
    if not is_torch_builtin(module) or any(x is not None for x in tensors):
        return None
    return next((name for name in ("num_features", "num_channels") if name in vars(module)), None)


def _unshared_keys(model: nn.Module) -> dict[int, str]:
    every = (model.named_parameters, model.named_buffers)
    named = [item for items in every for item in items(remove_duplicate=False)]
    holders = Counter(id(tensor) for _, tensor in named)
    return {id(tensor): key for key, tensor in named if holders[id(tensor)] == 1}
