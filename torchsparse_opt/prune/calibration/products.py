"""Recognising the torch functions that apply a weight, or that only take a view of one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_CONVOLUTIONS = (F.conv1d, F.conv2d, F.conv3d)
_ARGUMENTS = ("input", "weight", "bias", "stride", "padding", "dilation", "groups")
_TRANSPOSED_CONVOLUTIONS = (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)
_TRANSPOSED_ARGUMENTS = (*_ARGUMENTS[:5], "output_padding", "groups", "dilation")
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm"}
_TRANSPOSES = {"T", "mT", "t"}
_SWAPS = {"transpose", "swapaxes", "swapdims"}
_COPIES = {"to", "type_as", "float", "half", "bfloat16", "contiguous", "detach", "data"}


class Call(NamedTuple):
    """One application of a weight to an input."""

    input: Tensor
    weight: Tensor
    bias: Tensor | None = None
    stride: Any = 1
    padding: Any = 0
    dilation: Any = 1
    groups: int = 1
    output_padding: Any = 0
    interleaved: int = 0  #: inside `nn.MultiheadAttention`, where time comes first: the batch size
    transposed: bool = False  #: the weight is used as (inputs, outputs)
    experts: Tensor | None = None  #: for a stack of matrices, the one that each row of input meets
    real: Tensor | None = None  #: which positions are not padding, where that has been followed

    @property
    def kernel(self) -> torch.Size:
        """Empty unless this is a convolution."""
        return self.weight.shape[2:] if self.experts is None else torch.Size()


class View(NamedTuple):
    """A tensor that holds a parameter's matrix, or some of a stack of matrices."""

    parameter: Tensor
    flipped: bool = False  #: the last two dimensions are swapped
    experts: Tensor | None = None  #: the index, or indices, that were taken from a stack


ViewOf = Callable[[Any], View | None]


def function_name(func: Any) -> str:
    """The name of a torch function, or of the attribute if it is a property getter."""
    name = getattr(func, "__name__", "")
    return getattr(func.__self__, "__name__", "") if name == "__get__" else name


def per_axis(value: Any, count: int) -> tuple[int, ...]:
    """A convolution's setting, such as its stride, for each of `count` axes."""
    values = (value,) if isinstance(value, int) else tuple(value)
    return values * count if len(values) == 1 else values


def as_view(name: str, args: Any, view: View) -> View | None:
    """The view that function `name` returns of `args[0]`, which is `view`; None if it computes."""
    ndim = args[0].ndim
    swap = name in _SWAPS and {dim % ndim for dim in args[1:]} == {ndim - 2, ndim - 1}
    if swap or (name in _TRANSPOSES and (ndim == 2 or name == "mT")):
        return view._replace(flipped=not view.flipped)
    if name in _COPIES:
        return view
    if name == "__getitem__" and ndim == 3 and view.experts is None:
        index = torch.tensor(args[1], device="cpu") if type(args[1]) is int else args[1]
        if isinstance(index, Tensor) and index.ndim < 2 and index.dtype != torch.bool:
            return view._replace(experts=index)
    return None


def as_call(
    func: Any, name: str, args: Any, kwargs: dict[str, Any], view_of: ViewOf
) -> Call | None:
    """The application of a weight that this call of a torch function is, if any."""
    if func is F.linear or func in _CONVOLUTIONS:
        call = Call(**dict(zip(_ARGUMENTS, args, strict=False)) | kwargs)
        view = view_of(call.weight) if func is F.linear else None
        return call if view is None else _applied(call.input, view, view.flipped, call.bias)
    if func in _TRANSPOSED_CONVOLUTIONS:
        return Call(
            **dict(zip(_TRANSPOSED_ARGUMENTS, args, strict=False)) | kwargs, transposed=True
        )
    if func is torch.addmm and not kwargs and (view := view_of(args[2])):
        return _applied(args[1], view, not view.flipped, args[0])
    if name in _PRODUCTS and len(args) == 2:
        left, right = map(view_of, args)
        if right and not left:
            return _applied(args[0], right, not right.flipped)
        if left and not right:
            return _applied(args[1].mT if args[1].ndim > 1 else args[1], left, left.flipped)
    if "grouped_mm" in name and len(args) > 1 and (view := view_of(args[1])):
        ends = args[2] if len(args) > 2 else kwargs.get("offs")
        if ends is not None and args[0].ndim == 2 and view.experts is None:
            rows = torch.arange(len(args[0]), device=ends.device, dtype=ends.dtype)
            view = view._replace(experts=torch.searchsorted(ends, rows, right=True))
        return _applied(args[0], view, not view.flipped)
    return None


def _applied(x: Tensor, view: View, transposed: bool, bias: Tensor | None = None) -> Call | None:
    """The product of each row of x with the view's matrix, or with the matching one of several."""
    weight, experts = view.parameter, view.experts
    if weight.ndim == 2:
        return Call(x, weight, bias, transposed=transposed)
    if experts is None:
        if x.ndim != 3 or len(x) != len(weight):
            return None
        experts = torch.arange(len(weight), device=x.device)
    rows = x.reshape(-1, x.shape[-1])
    each = len(rows) // max(1, experts.numel())
    if experts.ndim and len(experts) != len(x):
        return None
    experts = experts.to(x.device).flatten().repeat_interleave(each)
    return Call(rows, weight, bias, transposed=transposed, experts=experts)
