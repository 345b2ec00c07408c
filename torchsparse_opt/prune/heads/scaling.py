"""A fixed scale and offset on a head's outputs, such as a temperature, and measuring them."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.models import Layer
from torchsparse_opt.prune.calibration.products import Call, function_name
from torchsparse_opt.prune.fitting import working_dtype
from torchsparse_opt.runtime.torch_internals import tree_leaves

from .alignment import rounding_tolerance
from .following import HeadOutputTracer


class Scaling(NamedTuple):
    """An affine map of a head's outputs to logits, `scale * outputs + offset`; both (outputs,)."""

    scale: Tensor  #: positive
    offset: Tensor

    @classmethod
    def identity(cls, layer: Layer) -> Self:
        ones = layer.weight.new_ones(len(layer.weight), dtype=working_dtype(layer))
        return cls(ones, torch.zeros_like(ones))

    @property
    def is_identity(self) -> bool:
        return bool(((self.scale == 1) & (self.offset == 0)).all())

    def fold(self, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor]:
        """The weight and bias of the Linear that gives the logits directly."""
        scale, offset = self
        return scale[:, None] * weight, offset if bias is None else scale * bias + offset

    def logits(self, X: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        """The scaled logits of a head with these parameters, for the features X."""
        return F.linear(X, *self.fold(weight, bias))

    def note(self) -> str:
        """A sentence for the report; empty for the identity."""
        low, high = (f"{float(x):.4g}" for x in self.scale.aminmax())
        steps = ["an offset"] if self.offset.any() else []
        if (self.scale != 1).any():
            steps.insert(0, f"a scale of {low}" if low == high else f"scales of {low} to {high}")
        return f"fitted through {' and '.join(steps)}" if steps else ""


def measure(run: Callable[[], Any], layer: Layer, largest: float) -> Iterator[Scaling]:
    """The scalings that the model computes of a head's outputs, from the last to the first.

    The model runs three times, with all of those outputs set to a constant. Each tensor that it
    derives from them, and that is an increasing affine function of the constant, gives a scaling.
    So neither a saturated softmax nor the dense weights limit what can be measured.

    Args:
        run: Calls the model on one batch.
        largest: The greatest magnitude among the dense head's outputs.
    """
    value = 4 * 2.0 ** math.frexp(largest)[1]  # a power of two, so that products are exact
    traces = []
    for constant in (0.0, value, -value / 2):
        with _Probe(layer, constant) as probe:
            run()
        traces.append(probe.trace)
    dtype, tolerance = working_dtype(layer), rounding_tolerance(layer.weight.dtype)
    for stage in reversed(list(zip(*traces, strict=False))):
        if len({x.shape for x in stage}) > 1:
            continue
        for rows in _by_output(torch.stack(stage).to(dtype), len(layer.weight)):
            # Rows of padding may have been overwritten, so take the one that responds most.
            offset, above, below = rows[:, (rows[1] - rows[0]).sum(1).nan_to_num(0).argmax()]
            rise = above - offset
            error = tolerance * rise + 4 * torch.finfo(stage[0].dtype).eps * offset.abs()
            linear = (rise + 2 * (below - offset)).abs() <= error
            if (linear & (rise > 0) & rise.isfinite()).all():
                yield Scaling(rise / value, offset)


class _Probe(HeadOutputTracer):
    """Sets all of a head's outputs to a constant, and records what the model derives from them.

    The head's parameters read as zero meanwhile, which exposes a scale that is computed from them.
    """

    def __init__(self, layer: Layer, constant: float) -> None:
        super().__init__(layer.weight)
        self.replacements = {id(p): torch.zeros_like(p) for p in layer.module.parameters()}
        self.constant = constant
        self.trace: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        # A log-softmax shifts each row. That would cancel the constant and hide a later scale.
        if function_name(func) == "log_softmax" and args and self.follows(args[0]):
            func, args, kwargs = torch.clone, args[:1], None
        return super().__torch_function__(func, types, args, kwargs)

    def after(self, call: Call | None, arguments: Any, result: Any) -> None:
        if call is not None and call.weight is self.weight:
            result.add_(self.constant)
        super().after(call, arguments, result)
        derived = filter(self.follows, tree_leaves(result))
        self.trace += [x.clone() for x in derived if x.is_floating_point() and x.numel()]


def _by_output(stack: Tensor, outputs: int) -> Iterator[Tensor]:
    """A stack of tensors as (tensors, rows, outputs), for each axis that may be the outputs'."""
    stack = stack[..., None] if outputs == 1 else stack
    for axis in reversed(range(1, stack.ndim)):
        if stack.shape[axis] == outputs:
            yield stack.movedim(axis, -1).reshape(len(stack), -1, outputs)
