"""Splitting a batch into inputs and targets, by its structure and the signature of `forward`."""

import inspect
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from torchsparse_opt.runtime.inputs import as_tensor
from torchsparse_opt.runtime.torch_internals import uncompiled

from .nested import tensors_in
from .padding.masks import is_additive, is_binary

TARGET_KEYS = ("labels", "label", "targets", "target")
_LIST = re.compile(r"(typing\.|collections\.abc\.|<class ')?(list|sequence)\b", re.IGNORECASE)


class CalibrationBatch(NamedTuple):
    """The arguments of one call of a model, and the targets if there are any."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    targets: Any

    @property
    def tensors(self) -> list[Tensor]:
        """The tensors among the arguments."""
        return tensors_in((self.args, self.kwargs))

    @property
    def entries(self) -> int:
        return sum(x.numel() for x in self.tensors)


class Signature:
    """The parameters of a model's `forward`, and the call that a batch stands for."""

    def __init__(self, model: nn.Module) -> None:
        every = forward_parameters(model)
        self.positional = [p for p in every if p.kind <= p.POSITIONAL_OR_KEYWORD]
        self.names = [p.name for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        self._variadic = any(p.kind is p.VAR_POSITIONAL for p in every)
        #: Whether the first argument is known to be a list of images, as a detector's is.
        self._takes_list = any(_LIST.match(str(p.annotation)) for p in self.positional[:1])

    def split(self, item: Any) -> CalibrationBatch:
        item = _tensors(item)
        if isinstance(item, dict):
            return self._keywords(item)
        if not _is_sequence(item):
            return CalibrationBatch((item,), {}, None)
        if not item:
            raise ValueError("a batch is an empty sequence: each must hold the model's inputs")
        if (detection := self._detection(item)) is not None:
            self._takes_list = True  # a last, smaller batch may not show it
            return detection
        *inputs, targets = item
        if not inputs or self._is_input(item):
            inputs, targets = list(item), None
        if len(inputs) == 1 and isinstance(inputs[0], dict):
            batch = self._keywords(inputs[0])
            return batch if targets is None else batch._replace(targets=targets)
        if len(inputs) == 1 and _is_sequence(inputs[0]) and len(self.positional) != 1:
            inputs = list(inputs[0])
        return CalibrationBatch(tuple(inputs), {}, targets)

    def _detection(self, item: Sequence[Any]) -> CalibrationBatch | None:
        """The call for a list of images, alone or with its targets; None for any other batch."""
        bare = _are_images(item)
        images, *rest = [item] if bare else item
        if not _are_images(images):
            return None
        needed = [p for p in self.positional[1:] if p.default is p.empty]
        if not self._takes_list:
            if any(p.name not in TARGET_KEYS for p in needed):
                return None
            if not self._cannot_be_arguments(images, bare) and not _has_target_per_image(
                images, rest
            ):
                return None
        passed = len(needed) if len(rest) <= len(needed) else len(rest) - 1
        targets = rest[-1] if len(rest) > passed else None
        return CalibrationBatch((list(images), *rest[:passed]), {}, targets)

    def _cannot_be_arguments(self, images: Sequence[Tensor], bare: bool) -> bool:
        """Whether the images cannot be separate arguments (followed by targets, if `bare`)."""
        names = [p.name for p in self.positional]
        room = next((i for i, name in enumerate(names) if name in TARGET_KEYS), len(names))
        if len(images) > room + bare and (room < len(names) or not self._variadic):
            return True
        # Images that are stacked in one tensor have four axes, or else one size.
        alike = len(images) <= 2 and all(x.shape == images[0].shape for x in images)
        named = names[:1] in (["images"], ["imgs"])
        return (named and (room < len(names) or not alike)) or (not bare and room < len(names))

    def _is_input(self, item: Any) -> bool:
        """Whether a tuple's last element is an argument of the model, and not the targets."""
        first, last = item[0], item[-1]
        if len(item) > len(self.positional) or _is_sequence(first) or isinstance(first, dict):
            return False
        parameter = self.positional[len(item) - 1]
        if parameter.default is parameter.empty:
            return True
        if "mask" not in parameter.name or not isinstance(last, Tensor) or last.ndim < 2:
            return False
        # A mask is (batch, ..., time), and an input has those two first, or time last.
        ends = len(last), last.shape[-1]
        shapes = [x.shape for x in item[:-1] if isinstance(x, Tensor)]
        fits = any(ends in (shape[:2], shape[1::-1]) for shape in shapes)
        fits |= parameter.name == "pixel_mask"
        return fits and (is_binary(last) or is_additive(last))

    def _keywords(self, item: dict[str, Any]) -> CalibrationBatch:
        key = next((key for key in TARGET_KEYS if key in item), None)
        targets = None if key is None else item[key]
        if self.positional and item.keys().isdisjoint(self.names):
            return CalibrationBatch((item,), {}, targets)  # the model takes the dict itself
        inputs = {name: x for name, x in item.items() if name != key or name in self.names}
        return CalibrationBatch((), inputs, targets)


def forward_parameters(model: nn.Module) -> list[inspect.Parameter]:
    return list(inspect.signature(uncompiled(model).forward).parameters.values())


def _are_images(items: Any) -> bool:
    """Whether this is a list of (channels, height, width) tensors, of any heights and widths."""
    if not (_is_sequence(items) and all(isinstance(x, Tensor) and x.ndim == 3 for x in items)):
        return False
    return len({(len(x), x.dtype) for x in items}) == 1


def _has_target_per_image(images: Sequence[Any], rest: Sequence[Any]) -> bool:
    """Whether the images are followed by a list that has an entry for each."""
    return len(rest) == 1 and _is_sequence(rest[0]) and len(rest[0]) == len(images)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) and not isinstance(value, PackedSequence)


def is_one_batch(batches: Any) -> bool:
    """Whether this is a single batch: an input, or an (inputs, targets) pair of unlike shapes."""
    if isinstance(_frame_to_array(batches), Tensor | np.ndarray | Mapping):
        return True
    if not (isinstance(batches, tuple | list) and len(batches) == 2):
        return False
    x, y = map(_frame_to_array, batches)
    if _are_images(x) and _has_target_per_image(x, [y]):
        return all(isinstance(target, Mapping) for target in y)
    if not (isinstance(x, Tensor | np.ndarray) and isinstance(y, Tensor | np.ndarray)):
        return False
    if isinstance(batches, list):  # as a DataLoader yields a pair; but more often two batches
        return x.ndim != y.ndim and x.shape[:1] == y.shape[:1]
    # Two batches of token ids may differ in length, but two of features have the same width.
    widths_differ = x.ndim == 2 and x.shape != y.shape and _tensors(x).is_floating_point()
    return x.shape[:1] == y.shape[:1] and (x.ndim != y.ndim or widths_differ)


def _frame_to_array(item: Any) -> Any:
    """A data frame or a series of numbers as an array, and anything else as it is."""
    if hasattr(item, "to_numpy"):
        with suppress(TypeError, ValueError):
            return as_tensor(item, "batches").numpy()
    return item


def _tensors(item: Any) -> Any:
    """Recursively convert mappings to dicts, and arrays and data frames to tensors."""
    item = _frame_to_array(item)
    if isinstance(item, Mapping):
        return {key: _tensors(value) for key, value in item.items()}
    if type(item) in (tuple, list):
        return type(item)(map(_tensors, item))
    if isinstance(item, np.ndarray) and item.dtype.kind in "biuf":
        return torch.from_numpy(item.copy())
    return item
