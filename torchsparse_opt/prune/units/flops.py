"""Counting the floating-point operations of forward passes, layer by layer.

The convention is that of `torch.utils.flop_counter`: two for each term of a matrix product or a
convolution, and nothing else. That counter itself misses attention on the CPU, grouped products and
recurrent layers, and hooks the modules of every thread.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchsparse_opt.prune.calibration.calls import LayerCallMode
from torchsparse_opt.prune.calibration.products import Call
from torchsparse_opt.runtime.torch_internals import TorchDispatchMode, tree_leaves

from .runs import Run
from .surgery import shallow_copy

#: For each product, the position of its left operand among the arguments.
_PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "dot": 0, "_grouped_mm": 0, "grouped_mm_fallback": 0}
_PRODUCTS |= {"addmm": 1, "baddbmm": 1, "addmv": 1}
#: For each fused recurrent layer, where its weights are.
_RECURRENCES = {"mkldnn_rnn_layer": slice(1, 3), "_lstm_mps": slice(2, 3)}
_RECURRENCES |= dict.fromkeys(["_cudnn_rnn", "miopen_rnn"], slice(1, 2))


class Flops(NamedTuple):
    """The FLOPs of some forward passes. Layers are named by their weights' keys."""

    total: int
    inside: Counter[str]  #: the FLOPs of each layer itself
    before: Counter[str]  #: the FLOPs since the previous layer, such as those of attention


def count_flops(model: nn.Module, runs: Iterable[Run]) -> Flops:
    """The model's FLOPs in these runs, in total and by layer."""
    total, inside, before = 0, Counter[str](), Counter[str]()
    for run in runs:
        copy = shallow_copy(model)
        with _Attribution(copy, inside, before) as layers, layers.counter:
            run.outputs(copy)
        total += layers.counter.total
    return Flops(total, inside, before)


class _Counter(TorchDispatchMode):
    total = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        self.total += 2 * _terms(func.overloadpacket.__name__, args, result)
        return result


class _Attribution(LayerCallMode):
    """Attributes FLOPs to layers, by reading a counter at the start and at the end of each."""

    def __init__(self, model: nn.Module, inside: Counter[str], before: Counter[str]) -> None:
        super().__init__(lambda call: self._charge(before, call))
        self.counter, self._inside, self._charged = _Counter(), inside, 0
        self._keys = {id(parameter): key for key, parameter in model.named_parameters()}

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        if call is not None:
            self._charge(self._inside, call)

    def _charge(self, account: Counter[str], call: Call) -> None:
        if key := self._keys.get(id(call.weight)):
            account[key] += self.counter.total - self._charged
            self._charged = self.counter.total


def _terms(operator: str, args: Any, result: Any) -> int:
    """How many multiplications an ATen operator takes."""
    if operator in _PRODUCTS:
        return result.numel() * args[_PRODUCTS[operator]].size(-1)
    if operator == "convolution":
        x, weight, transposed = args[0], args[1], args[6]
        return (x if transposed else result).numel() * weight.shape[1:].numel()
    if operator.startswith("_scaled_dot_product"):
        query, key = args[:2]
        return (query.numel() + result[0].numel()) * key.size(-2)
    if operator in _RECURRENCES:
        weights: list[Tensor] = tree_leaves(args[_RECURRENCES[operator]])
        return args[0].shape[:-1].numel() * sum(x.numel() for x in weights if x.ndim == 2)
    return 0
