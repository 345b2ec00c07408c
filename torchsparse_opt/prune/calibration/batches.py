"""What users pass as batches, turned into a call of the model, targets and padding masks."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsparse_opt.runtime.inputs import as_tensor
from torchsparse_opt.runtime.torch_internals import tree_leaves, tree_map_only, uncompiled

from .offload import offloaded

TARGET_KEYS = ("labels", "label", "targets", "target")


class CalibrationBatch(NamedTuple):
    """The arguments of one call of a model, and the targets if there are any."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    targets: Any


class Caller:
    """Reads batches by the signature of a model's `forward`, and calls the model on them."""

    def __init__(self, model: nn.Module, device: torch.device | None = None) -> None:
        self.model = model
        self.like = next(model.parameters())
        elsewhere = offloaded(model).get(id(self.like)) if self.like.is_meta else None
        self.device = device or (elsewhere or self.like).device  #: of the inputs
        self.time_first = any(getattr(m, "batch_first", True) is False for m in model.modules())
        forward = uncompiled(model).forward
        every = inspect.signature(forward).parameters.values()
        self.positional = [p for p in every if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self.names = {p.name for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}

    def read(self, batches: Any, argument: str = "batches") -> Iterator[CalibrationBatch]:
        """One pass over `batches`, without those that have no rows."""
        if _is_one_batch(batches):
            batches = [batches]
        if isinstance(batches, str) or not (
            isinstance(batches, Iterable) or hasattr(batches, "__getitem__")
        ):
            raise TypeError(
                f"{argument} must be an iterable of inputs, (inputs, targets) pairs or keyword "
                f"dicts; got {type(batches).__name__}"
            )
        empty = True
        for item in batches:
            batch = self._split(_tensors(item))
            inputs = [x for x in tree_leaves(batch[:2]) if isinstance(x, Tensor)]
            if not inputs or inputs[0].numel():
                empty = False
                yield batch
        if empty:
            raise ValueError(
                f"{argument} is empty: pass at least one batch with rows (an iterator that has "
                "been used up is empty too)"
            )

    def for_one_pass(self, batch: CalibrationBatch) -> CalibrationBatch:
        """The batch without targets, and with no key-value cache unless it asks for one."""
        given = {p.name for p in self.positional[: len(batch.args)]} | set(batch.kwargs)
        extra = {"use_cache": False} if "use_cache" in self.names - given else {}
        return CalibrationBatch(batch.args, batch.kwargs | extra, None)

    def __call__(self, batch: CalibrationBatch) -> Any:
        args, kwargs = self.arguments(batch)
        try:
            return self.model(*args, **kwargs)
        except Exception as error:
            given = [*map(_form, args), *(f"{name}={_form(x)}" for name, x in kwargs.items())]
            error.add_note(
                f"A batch was read as the call model({', '.join(given)}). Each batch must be the "
                "model's inputs as tensors, an (inputs, targets) pair or a dict of keywords."
            )
            raise

    def arguments(self, batch: CalibrationBatch) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Copies on the model's device, since a model may write to its inputs.

        The first input and those in float64 take the model's dtype. Others, such as time steps,
        may be wider than the model on purpose.
        """
        first = next((x for x in tree_leaves(batch[:2]) if isinstance(x, Tensor)), None)

        def placed(x: Tensor) -> Tensor:
            cast = x.is_floating_point() and (
                x is first or torch.float64 in (x.dtype, self.like.dtype)
            )
            return x.detach().to(self.device, self.like.dtype if cast else x.dtype, copy=True)

        return tree_map_only(Tensor, placed, batch[:2])

    def real(
        self, batch: CalibrationBatch, positions: torch.Size, time_first: bool = False
    ) -> Tensor | None:
        """Which of an activation's `positions` are not padding, flat; None if that is unknown.

        A mask is (batch, time). It applies to activations that have this shape, its transpose,
        or either one flattened. Where several apply, a position that is real in any is kept.
        """
        found = None
        for mask in self._masks(batch):
            layouts = [mask.T, mask] if time_first or self.time_first else [mask, mask.T]
            if positions == (mask.numel(),):
                layouts = [layouts[0].flatten()]
            real = next((m.flatten() for m in layouts if m.shape == positions), None)
            if real is not None:
                found = real if found is None else found | real
        return found

    def _masks(self, batch: CalibrationBatch) -> Iterator[Tensor]:
        named = dict(zip((p.name for p in self.positional), batch.args, strict=False))
        if batch.args and isinstance(batch.args[0], dict):
            named |= batch.args[0]
        for name, mask in (named | batch.kwargs).items():
            if isinstance(mask, Tensor) and mask.ndim == 2:
                if str(name).endswith("attention_mask"):
                    yield mask != 0
                elif str(name).endswith("key_padding_mask"):
                    yield mask == 0

    def _split(self, item: Any) -> CalibrationBatch:
        if isinstance(item, dict):
            return self._keywords(item)
        if not _is_sequence(item):
            return CalibrationBatch((item,), {}, None)
        if not item:
            raise ValueError("a batch is an empty sequence: each must hold the model's inputs")
        *inputs, targets = item
        if not inputs or self._is_input(item):
            inputs, targets = list(item), None
        if len(inputs) == 1 and isinstance(inputs[0], dict):
            batch = self._keywords(inputs[0])
            return batch if targets is None else batch._replace(targets=targets)
        if len(inputs) == 1 and _is_sequence(inputs[0]) and len(self.positional) != 1:
            inputs = list(inputs[0])
        return CalibrationBatch(tuple(inputs), {}, targets)

    def _is_input(self, item: Any) -> bool:
        """Whether a tuple's last element is an argument of the model, and not the targets."""
        first, last = item[0], item[-1]
        if len(item) > len(self.positional) or _is_sequence(first) or isinstance(first, dict):
            return False
        parameter = self.positional[len(item) - 1]
        if parameter.default is parameter.empty:
            return True
        tensors = isinstance(first, Tensor) and isinstance(last, Tensor)
        by_position = tensors and last.ndim == 2 and last.shape == first.shape[:2]
        return by_position and "mask" in parameter.name and bool(((last == 0) | (last == 1)).all())

    def _keywords(self, item: dict[str, Any]) -> CalibrationBatch:
        key = next((key for key in TARGET_KEYS if key in item), None)
        targets = None if key is None else item[key]
        if self.positional and self.names.isdisjoint(item):
            return CalibrationBatch((item,), {}, targets)  # the model takes the dict itself
        inputs = {name: x for name, x in item.items() if name != key or name in self.names}
        return CalibrationBatch((), inputs, targets)


def _form(value: Any) -> str:
    if not isinstance(value, Tensor) or value.is_nested:
        return type(value).__name__
    return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def _is_one_batch(batches: Any) -> bool:
    """A bare input, or a bare (inputs, targets) pair, whose two members differ in form."""
    if isinstance(_unframed(batches), Tensor | np.ndarray | Mapping):
        return True
    if not (isinstance(batches, tuple | list) and len(batches) == 2):
        return False
    x, y = map(_unframed, batches)
    if not (isinstance(x, Tensor | np.ndarray) and isinstance(y, Tensor | np.ndarray)):
        return False
    if isinstance(batches, list):  # as a DataLoader yields a pair; but more often two batches
        return x.ndim != y.ndim and x.shape[:1] == y.shape[:1]
    # Two batches of token ids may differ in length, but two of features have the same width.
    widths_differ = x.ndim == 2 and x.shape != y.shape and _tensors(x).is_floating_point()
    return x.shape[:1] == y.shape[:1] and (x.ndim != y.ndim or widths_differ)


def _unframed(item: Any) -> Any:
    """A data frame or a series of numbers as an array, and anything else as it is."""
    if hasattr(item, "to_numpy"):
        with suppress(TypeError, ValueError):
            return as_tensor(item, "batches").numpy()
    return item


def _tensors(item: Any) -> Any:
    """Mappings as dicts, and arrays and data frames as tensors, at any depth."""
    item = _unframed(item)
    if isinstance(item, Mapping):
        return {key: _tensors(value) for key, value in item.items()}
    if type(item) in (tuple, list):
        return type(item)(map(_tensors, item))
    if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        return torch.from_numpy(item.copy())
    return item
