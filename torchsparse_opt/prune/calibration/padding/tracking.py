"""Following the padded positions of a batch through one forward pass."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.prune.calibration.moments import positions, windows
from torchsparse_opt.prune.calibration.nested import is_plain
from torchsparse_opt.prune.calibration.products import Call, per_axis
from torchsparse_opt.runtime.torch_internals import (
    TorchDispatchMode,
    argument_names,
    is_mutating,
    tree_leaves,
)

from .own import ModelPaddingMode
from .rules import Operation, adds_border, convolution_marks, operator_name, pools_one_end, rule_for


class PaddingMasks(NamedTuple):
    """Where a batch is padded, as booleans. Inputs are numbered as the leaves of its arguments."""

    inputs: dict[int, Tensor]  #: each broadcasts to its input
    labels: dict[int, Tensor]  #: for the tokens that a decoder makes by shifting these inputs
    inner: list[Tensor]  #: (batch, time), for a sequence that the model forms, such as of frames


class Padding(TorchDispatchMode):
    """Keeps a mark for each entry of each activation, which says whether it is padding.

    Marks mirror a tensor's storage, so views and writes in place need no rule of their own.
    Operators are watched only from the first mark on, so a pass without padding costs little.
    """

    def __init__(self, places: PaddingMasks | None = None) -> None:
        super().__init__()
        self.places = places or PaddingMasks({}, {}, [])
        self.paused = False
        self._marks: WeakKeyDictionary[Any, tuple[Tensor, int]] = WeakKeyDictionary()
        self._unframed = WeakIdKeyDictionary()
        self._framed: WeakSet[Any] = WeakSet()
        self._taken_from = WeakIdKeyDictionary()
        self._pooled = WeakIdKeyDictionary()  # views that do not share their storage's marks
        self._from_labels: WeakSet[Any] = WeakSet()
        self._inner = list(self.places.inner)
        self._idle: ExitStack | None = None  # set while a pass's operators are not yet watched

    @contextmanager
    def following(self, arguments: Any) -> Iterator[None]:
        """The context in which to call the model on these (args, kwargs)."""
        with ModelPaddingMode(self), ExitStack() as self._idle:
            leaves = tree_leaves(arguments)
            for index, padded in self.places.inputs.items():
                self.mark(leaves[index], padded)
            self._from_labels |= {leaves[index].untyped_storage() for index in self.places.labels}
            if any(self.places):
                self.watch()
            try:
                yield
            finally:
                self._idle = None

    def watch(self) -> None:
        """Follow the marks through the rest of this pass."""
        if self._idle is not None:
            stack, self._idle = self._idle, None
            stack.enter_context(self)

    def real(self, call: Call) -> Tensor | None:
        """The mask of a call's `positions` that are not padding; None if its input has no marks."""
        if (marks := self.marks(call.input)) is None:
            return None
        if not call.kernel:
            return torch.atleast_2d(marks).amin(-1).to(call.input.device) == 0
        one_channel = marks.narrow(-len(call.kernel) - 1, 0, 1)
        shape = positions(windows(call._replace(input=one_channel)), call)
        settings = call._asdict()
        if isinstance(call.padding, str):
            spans = zip(per_axis(call.dilation, len(call.kernel)), call.kernel, strict=True)
            settings["padding"] = [d * k if call.padding == "same" else 0 for d, k in spans]
        unframed = self._without_border(call.input)
        marks = convolution_marks(unframed, call.input, call.kernel, shape[1:], settings)
        marks = marks.reshape(shape).to(call.input.device)
        return (marks.flip(tuple(range(1, len(shape)))) if call.transposed else marks) == 0

    def marks(self, x: Any) -> Tensor | None:
        """A view of x's marks, in its shape; None if it has none."""
        return None if self._pooled and is_plain(x) and x in self._pooled else self._stored(x)

    def _stored(self, x: Any) -> Tensor | None:
        if not (self._marks and is_plain(x) and x.numel()):
            return None
        flat, itemsize = self._marks.get(storage := x.untyped_storage(), (None, 0))
        if flat is None or len(flat) * itemsize != storage.nbytes():
            return None
        if itemsize != x.itemsize:  # as when pairs of numbers are viewed as complex ones
            flat = flat.repeat_interleave(itemsize)[:: x.itemsize].contiguous()
        return flat.as_strided(x.shape, x.stride(), x.storage_offset())

    def mark(self, x: Tensor, marks: Tensor) -> None:
        """Set the marks of x, to which these broadcast."""
        if not (is_plain(x) and x.numel()):
            return
        if (own := self._stored(x)) is None:
            size = x.untyped_storage().nbytes() // x.itemsize
            flat = x.new_empty(size, dtype=torch.uint8)
            self._marks[x.untyped_storage()] = (
                flat if size == x.numel() else flat.zero_(),
                x.itemsize,
            )
            own = flat.as_strided(x.shape, x.stride(), x.storage_offset())
        own.copy_(marks)

    def zeroed(self, x: Tensor) -> Tensor:
        """x with zeros for its padding."""
        marks = self.marks(x)
        return x if marks is None else x.masked_fill(marks.to(x.device, torch.bool), 0)

    def saved(self, output: Any) -> list[Tensor | None]:
        """The marks of a module's output, each without the axes along which it is constant."""
        return [None if x is None else _collapsed(x) for x in map(self.marks, tree_leaves(output))]

    def restore(self, output: Any, saved: list[Tensor | None]) -> None:
        """Put `saved` marks on a copy of the output that they were taken from."""
        for x, marks in zip(tree_leaves(output), saved, strict=True):
            if marks is not None:
                self.mark(x, marks)
                self.watch()

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if (
            func.is_view
            and is_plain(result)
            and (args[0] in self._pooled or pools_one_end(func, args))
        ):
            self._pooled[result] = None
        if self.paused or func.is_view or torch.Tag.inplace_view in func.tags:
            return result
        given, results = _tensors([*args, *kwargs.values()]), _tensors([result])
        if not results or not results[0].numel():
            return result
        storages = [x.untyped_storage() for x in given]
        if not is_mutating(func) and results[0].untyped_storage() in storages:
            return result
        if self._from_labels and any(storage in self._from_labels for storage in storages):
            self._follow_labels(func, results)
        if any(self.marks(x) is not None for x in given):
            arguments = dict(zip(argument_names(func), args, strict=False)) | kwargs
            arguments.pop("out", None)
            self._apply(
                Operation(
                    func, arguments, results, self.marks, self._without_border, self._is_framed
                )
            )
        if self._inner and results[0].ndim == 3 and results[0].is_floating_point():
            self._place_inner(results[0])
        return result

    def _apply(self, op: Operation) -> None:
        for x, marks in zip(op.results, rule_for(op.operator)(op), strict=False):
            if marks is not None and x.ndim:
                self.mark(x, marks)
        if operator_name(op.operator) in ("index", "index_put"):
            self._follow_unpadding(op)
        elif adds_border(op.operator):
            self._unframed[op.results[0]] = self._without_border(op.first)
            self._framed.add(op.results[0].untyped_storage())

    def _is_framed(self, x: Tensor) -> bool:
        return x.untyped_storage() in self._framed

    def _without_border(self, x: Tensor) -> Tensor:
        """The marks of x from before `F.pad`: a convolution treats that border as its own."""
        marks = self._unframed.get(x)
        if marks is None or marks.shape[:2] != x.shape[:2]:
            marks = self._stored(x)
        assert marks is not None
        return marks

    def _follow_unpadding(self, op: Operation) -> None:
        """Restore the padding marks when rows are scattered back by the index that gathered them.

        That is how kernels for sequences of several lengths, such as FlashAttention's, are called.
        """
        name, (index, *others) = operator_name(op.operator), op.arguments["indices"]
        if others or index is None or op.first.ndim < 2:
            return
        if name == "index" and (marks := self.marks(op.first)) is not None:
            self._taken_from[index] = marks.flatten(1).amin(1)
        elif name == "index_put" and len(self._taken_from.get(index, ())) == len(op.first):
            self.mark(op.results[0].movedim(0, -1), self._taken_from[index])

    def _follow_labels(self, func: Any, results: list[Tensor]) -> None:
        """Mark a decoder's position as padding if its label is, though it reads the one before."""
        self._from_labels |= {x.untyped_storage() for x in results if not x.is_floating_point()}
        if operator_name(func) == "embedding":
            for padded in self.places.labels.values():
                if results[0].shape[:-1] == padded.shape:
                    self.mark(results[0], padded[..., None])

    def _place_inner(self, x: Tensor) -> None:
        for padded in self._inner:
            if x.shape[:2] == padded.shape:
                self.mark(x, padded[..., None])
        self._inner = [padded for padded in self._inner if x.shape[:2] != padded.shape]


def _tensors(values: list[Any]) -> list[Tensor]:
    """The plain tensors among an operator's arguments or results, which nest one level deep."""
    flat = (x for value in values for x in (value if isinstance(value, list | tuple) else [value]))
    return [x for x in flat if is_plain(x)]


def _collapsed(marks: Tensor) -> Tensor:
    for dim in reversed(range(marks.ndim)):
        if (least := marks.amin(dim, keepdim=True)).equal(marks.amax(dim, keepdim=True)):
            marks = least
    return marks
