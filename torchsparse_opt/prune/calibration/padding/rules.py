"""Rules that propagate padding marks from an ATen operator's arguments to its results.

Marks are uint8 tensors, which hold 1 for each entry that lies at a padded position. An entry that
combines several positions, as a sum or a product of matrices does, is padding only if all are.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.prune.calibration.products import per_axis
from torchsparse_opt.runtime.torch_internals import argument_names

_MOVES = {
    *("cat", "stack", "copy", "repeat", "flip", "roll", "pixel_shuffle", "pixel_unshuffle"),
    *("index_select", "gather", "take", "masked_select"),
    *("index_put", "index_copy", "scatter", "masked_scatter", "slice_scatter", "select_scatter"),
}
_MOVED_ARGUMENTS = {"self", "tensors", "src", "source", "values"}


class Operation(NamedTuple):
    """One call of an operator, with its arguments by name."""

    operator: Any
    arguments: dict[str, Any]
    results: list[Tensor]
    marks: Callable[[Any], Tensor | None]  #: of an argument; None if it has none
    unframed: Callable[[Tensor], Tensor]  #: an argument's marks, without any border from `F.pad`
    is_framed: Callable[[Tensor], bool]  #: whether an argument is (part of) a result of `F.pad`

    @property
    def first(self) -> Any:
        return next(iter(self.arguments.values()))

    def full_marks(self, x: Tensor) -> Tensor:
        marks = self.marks(x)
        return torch.zeros(x.shape, dtype=torch.uint8, device=x.device) if marks is None else marks

    def call_with(self, /, **replaced: Any) -> Tensor:
        """Call the operator again with some arguments replaced, usually by their marks."""
        arguments = self.arguments | replaced
        return self.operator.overloadpacket(arguments.pop(next(iter(arguments))), **arguments)


Marks = Sequence[Tensor | None]
"""For each result, marks that broadcast to it. Results beyond the last have none."""


@cache
def rule_for(operator: Any) -> Callable[[Operation], Marks]:
    name, arguments = operator_name(operator), argument_names(operator)
    if name in _BY_NAME:
        return _BY_NAME[name]
    if name in _MOVES or adds_border(operator):
        return _moved
    if "keepdim" in arguments:
        return _reduced
    if torch.Tag.pointwise in operator.tags:
        return _elementwise
    if name.startswith(("upsample", "adaptive")):
        return _resampled
    if "pool" in name and "kernel_size" in arguments:
        return _pooled
    if name.startswith("new_") or torch.Tag.dynamic_output_shape in operator.tags:
        return _unmarked
    return _by_row


@cache
def operator_name(operator: Any) -> str:
    """An operator's base name, which its in-place form shares."""
    return operator.overloadpacket.__name__.strip("_").removeprefix("unsafe_")


def adds_border(operator: Any) -> bool:
    return operator_name(operator).startswith(("constant_pad", "reflection_pad", "replication_pad"))


def pools_one_end(operator: Any, args: Sequence[Any]) -> bool:
    """Whether this is `x[:, 0]` or `x[:, -1]` of (batch, time, features).

    That stands for a whole example, even where it lies in the padding, as SigLIP's does.
    """
    return (
        operator_name(operator) == "select" and args[0].ndim == 3 and args[1:] in ((1, 0), (1, -1))
    )


def window_marks(
    marks: Tensor, shape: Sequence[int], steps: Sequence[int], spans: Sequence[int]
) -> Tensor:
    """The marks of sliding windows, at the positions `shape` of the last axes.

    A window is padding if it would not exist without the padding: if it begins or ends there.

    Args:
        spans: How far each window reaches, less the borders that the convolution adds.
    """
    for dim, length, step, span in zip(range(-len(shape), 0), shape, steps, spans, strict=True):
        starts = torch.arange(length, device=marks.device) * step
        ends = (index.clamp(max=marks.shape[dim] - 1) for index in (starts, starts + max(0, span)))
        marks = torch.maximum(*(marks.index_select(dim, index) for index in ends))
    return marks


def convolution_marks(
    marks: Tensor, x: Tensor, kernel: Sequence[int], shape: Sequence[int], settings: dict[str, Any]
) -> Tensor:
    """The marks of a convolution's output positions `shape`, from x's without `F.pad`'s border."""
    count = len(kernel)
    marks = marks.amin(-count - 1, keepdim=True)
    if settings["transposed"]:
        return _nearest(marks, shape)
    stride, padding, dilation = (
        per_axis(settings[name], count) for name in ("stride", "padding", "dilation")
    )
    borders = [2 * padding[dim] + x.shape[dim] - marks.shape[dim] for dim in range(-count, 0)]
    spans = [d * (k - 1) - border for d, k, border in zip(dilation, kernel, borders, strict=True)]
    return window_marks(marks, shape, stride, spans)


def _unmarked(op: Operation) -> Marks:
    return []


def _elementwise(op: Operation) -> Marks:
    return [_union(*map(op.marks, op.arguments.values()))] * len(op.results)


def _add_rule(op: Operation) -> Marks:
    """Rule for `add`. A recurrence may carry its state as `mask * new + (1 - mask) * old`."""
    (a, in_a), (b, in_b) = ((x, op.marks(x)) for x in (op.first, op.arguments["other"]))
    if in_a is None or in_b is None or op.results[0].ndim != 2 or op.results[0] is a:
        return _elementwise(op)
    return [in_a & (in_b | (a != 0)) | in_b & (b != 0)]


def _mul_rule(op: Operation) -> Marks:
    """Rule for `mul`. A broadcast factor adds no marks where it equals one."""

    def marks(x: Any) -> Tensor | None:
        own = op.marks(x)
        return own & (x != 1) if own is not None and x.numel() < op.results[0].numel() else own

    return [_union(*map(marks, op.arguments.values()))]


def _by_row(op: Operation) -> Marks:
    """Default rule, as for norms and attention: the result keeps the first argument's marks."""
    if (marks := op.marks(op.first)) is None or not marks.ndim:
        return []
    result = op.results[0]
    if result.shape == marks.shape:
        return [marks]
    return [marks.amin(-1, keepdim=True)] if result.shape[:-1] == marks.shape[:-1] else []


def _moved(op: Operation) -> Marks:
    written = (op.arguments[name] for name in ("src", "values") if name in op.arguments)
    if any(x.numel() == 1 for x in written):  # one number masks entries, which keep their positions
        return _by_row(op)
    replaced: dict[str, Any] = {}
    for name in _MOVED_ARGUMENTS & op.arguments.keys():
        x = op.arguments[name]
        replaced[name] = op.full_marks(x) if isinstance(x, Tensor) else [*map(op.full_marks, x)]
    if op.arguments.get("accumulate"):
        return _accumulated(op)
    return [op.call_with(**replaced)]


def _constant_pad_rule(op: Operation) -> Marks:
    """Rule for constant `F.pad`: a border at the end of an axis counts as padding."""
    marks, widths = op.full_marks(op.first), op.arguments["pad"]
    before, after = ([width * (i % 2 == end) for i, width in enumerate(widths)] for end in (0, 1))
    return [F.pad(F.pad(marks, after, value=1), before)]


def _cat_rule(op: Operation) -> Marks:
    """Rule for `cat`: features that are appended to a padded row are padding too.

    A piece that was shifted into place holds a row's neighbour, and says nothing of the row.
    """
    (marks,) = _moved(op)
    assert marks is not None
    if op.results[0].is_floating_point() and op.arguments.get("dim", 0) in (-1, marks.ndim - 1):
        for x, piece in ((x, op.marks(x)) for x in op.first):
            if piece is not None and piece.shape[-1] > 1 and not op.is_framed(x):
                rows = piece.amin(-1, keepdim=True)
                marks = marks | rows * (rows == piece.amax(-1, keepdim=True)).all()
    return [marks]


def _accumulated(op: Operation) -> Marks:
    """Rule for scatter-adds: an entry to which only padding is added becomes padding."""
    name = next(name for name in ("source", "src", "values") if name in op.arguments)
    own, added = op.full_marks(op.first), op.full_marks(op.arguments[name]).bool()
    padded, real = (
        op.call_with(**{"self": torch.zeros_like(own, dtype=torch.bool), name: part})
        for part in (added, ~added)
    )
    return [own | (padded & ~real)]


def _indexed(op: Operation) -> Marks:
    table, indices = op.first, op.arguments["indices"]
    if op.marks(table) is not None:
        return _moved(op)
    is_lookup = table.ndim == 2 and len(indices) == 1 and indices[0].dtype != torch.bool
    return [op.full_marks(indices[0])[..., None]] if is_lookup else []


def _embedded(op: Operation) -> Marks:
    return [op.full_marks(op.arguments["indices"])[..., None]]


def _where_rule(op: Operation) -> Marks:
    """Rule for `where`: marks are selected if both branches have full shape, else combined."""
    branches = {name: op.arguments[name] for name in ("self", "other")}
    if any(getattr(x, "shape", None) != op.results[0].shape for x in branches.values()):
        return _elementwise(op)
    return [op.call_with(**{name: op.full_marks(x) for name, x in branches.items()})]


def _sorted(op: Operation) -> Marks:
    return [op.full_marks(op.first).gather(op.arguments.get("dim", -1), op.results[1])] * 2


def _cumsum_rule(op: Operation) -> Marks:
    """Rule for `cumsum`. An integer one, such as a length, counts earlier positions: no marks."""
    return _by_row(op) if op.first.is_floating_point() else []


def _reduced(op: Operation) -> Marks:
    if (dim := op.arguments.get("dim")) is None:
        return []
    return [op.full_marks(op.first).amin(dim, op.arguments.get("keepdim", False))] * len(op.results)


def _product(op: Operation) -> Marks:
    *added, left, right = (x for x in op.arguments.values() if isinstance(x, Tensor))
    rows, columns = op.marks(left), op.marks(right)
    rows = None if rows is None else rows.amin(-1, keepdim=right.ndim > 1)
    columns = None if columns is None or right.ndim == 1 else columns.amin(-2, keepdim=True)
    return [_union(rows, columns, *map(op.marks, added))]


def _convolved(op: Operation) -> Marks:
    x, kernel = op.first, op.arguments["weight"].shape[2:]
    if op.marks(x) is None:
        return []
    return [convolution_marks(op.unframed(x), x, kernel, op.results[0].shape[2:], op.arguments)]


def _pooled(op: Operation) -> Marks:
    count = 3 if "3d" in operator_name(op.operator) else 2  # one axis is pooled as two
    kernel = per_axis(op.arguments["kernel_size"], count)
    stride = per_axis(op.arguments.get("stride") or kernel, count)
    padding = per_axis(op.arguments.get("padding", 0), count)
    lengths = stride if op.arguments.get("ceil_mode") else (1,) * count
    spans = [k - 2 * p - least for k, p, least in zip(kernel, padding, lengths, strict=True)]
    marks = op.unframed(op.first)
    borders = [op.first.shape[dim] - marks.shape[dim] for dim in range(-count, 0)]
    spans = [span - border for span, border in zip(spans, borders, strict=True)]
    return [window_marks(marks, op.results[0].shape[-count:], stride, spans)]


def _resampled(op: Operation) -> Marks:
    return [_nearest(op.full_marks(op.first), op.results[0].shape)]


def _nearest(marks: Tensor, shape: Sequence[int]) -> Tensor:
    """Nearest-neighbour resize of marks along the last axes. An axis of length 1 is reduced."""
    for dim, length in zip(range(-len(shape), 0), shape, strict=True):
        if length == 1:
            marks = marks.amin(dim, keepdim=True)
        elif length != marks.shape[dim]:
            index = torch.arange(length, device=marks.device) * marks.shape[dim] // length
            marks = marks.index_select(dim, index)
    return marks


def _union(*marks: Tensor | None) -> Tensor | None:
    given = [x for x in marks if x is not None]
    return reduce(torch.bitwise_or, given) if given else None


_BY_NAME: dict[str, Callable[[Operation], Marks]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "addmm", "baddbmm", "addmv"), _product),
    **dict.fromkeys(("index_add", "scatter_add"), _accumulated),
    **dict.fromkeys(("sort", "topk"), _sorted),
    "add": _add_rule,
    "cat": _cat_rule,
    "constant_pad_nd": _constant_pad_rule,
    "convolution": _convolved,
    "cumsum": _cumsum_rule,
    "embedding": _embedded,
    "index": _indexed,
    "mul": _mul_rule,
    "where": _where_rule,
}
