"""Converting the user's batches into calls of the model."""

from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from itertools import groupby
from typing import Any

import torch
from torch import Tensor, nn

from torchsparse_opt.models import TRANSFORMER_LAYERS
from torchsparse_opt.runtime.torch_internals import (
    tree_leaves_with_path,
    tree_map_only,
)

from .forms import TARGET_KEYS, CalibrationBatch, Signature, is_one_batch
from .nested import is_plain
from .offload import offloaded
from .padding.finding import PaddingFinder
from .padding.masks import Argument
from .padding.tracking import Padding

__all__ = ["TARGET_KEYS", "CalibrationBatch", "Caller"]


class Caller:
    """Reads batches by the signature of a model's `forward`, and calls the model on them."""

    def __init__(self, model: nn.Module, device: torch.device | None = None) -> None:
        self.model = model
        self.like = next(model.parameters())
        elsewhere = offloaded(model).get(id(self.like)) if self.like.is_meta else None
        self.device = device or (elsewhere or self.like).device  #: where the inputs are put
        blocks = (module for module in model.modules() if isinstance(module, TRANSFORMER_LAYERS))
        self.time_first = any(not block.self_attn.batch_first for block in blocks)
        self._signature = Signature(model)
        self._finder = PaddingFinder(model, self._signature.names)

    def read(self, batches: Any, argument: str = "batches") -> Iterator[CalibrationBatch]:
        """Iterate once over `batches`, skipping those that have no rows."""
        if is_one_batch(batches):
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
            batch = self._signature.split(item)
            if all(x.numel() for x in batch.tensors[:1]):
                empty = False
                yield batch
        if empty:
            raise ValueError(
                f"{argument} is empty: pass at least one batch with rows (an iterator that has "
                "been used up is empty too)"
            )

    def for_inference(self, batch: CalibrationBatch) -> CalibrationBatch:
        """The batch without targets, and with no key-value cache unless it asks for one."""
        given = {p.name for p in self._signature.positional[: len(batch.args)]} | set(batch.kwargs)
        extra = {"use_cache": False} if "use_cache" in set(self._signature.names) - given else {}
        return CalibrationBatch(batch.args, batch.kwargs | extra, None)

    def padding(self, batch: CalibrationBatch) -> Padding:
        """A padding tracker for one forward pass on this batch; its `real` gives a layer's mask.

        Finding the padding may run the model, so call this before installing hooks or modes.
        """

        def run(arguments: Any, padding: Padding) -> Any:
            return self(
                self.for_inference(CalibrationBatch(arguments[0], arguments[1], None)), padding
            )

        tensors = self._named_tensors(batch)
        given = (x for x in tensors if x.name in TARGET_KEYS and not x.value.is_floating_point())
        labels = next((x for x in given if x.value.ndim == 2), None)
        tensors = [x for x in tensors if x.name not in ("labels", "label")]
        return Padding(self._finder.find(run, batch[:2], tensors, labels))

    def __call__(self, batch: CalibrationBatch, padding: Padding | None = None) -> Any:
        """The model's output on a batch. If `padding` is given, it tracks the forward pass."""
        args, kwargs = arguments = self.arguments(batch)
        try:
            with nullcontext() if padding is None else padding.following(arguments):
                return self.model(*args, **kwargs)
        except Exception as error:
            given = [*map(_form, args), *(f"{name}={_form(x)}" for name, x in kwargs.items())]
            error.add_note(
                f"A batch was read as the call model({', '.join(given)}). Each batch must be the "
                "model's inputs as tensors, an (inputs, targets) pair or a dict of keywords."
            )
            raise

    def arguments(self, batch: CalibrationBatch) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """The batch's (args, kwargs), copied to the device, since a model may write to them.

        The first input, which may be a list, and those in float64 take the model's dtype. Others,
        such as time steps, may be wider than the model on purpose.
        """
        head = next(iter((*batch.args, *batch.kwargs.values())), None)
        leading = {id(x) for x in (head if isinstance(head, list) else batch.tensors[:1])}

        def placed(x: Tensor) -> Tensor:
            cast = x.is_floating_point() and (
                id(x) in leading or torch.float64 in (x.dtype, self.like.dtype)
            )
            return x.detach().to(self.device, self.like.dtype if cast else x.dtype, copy=True)

        return tree_map_only(Tensor, placed, batch[:2])

    def _named_tensors(self, batch: CalibrationBatch) -> list[Argument]:
        """The batch's tensors, each named by its parameter or dict key, in signature order."""
        found, order = [], {name: place for place, name in enumerate(self._signature.names)}
        args = dict(enumerate(p.name for p in self._signature.positional))
        leaves = enumerate(tree_leaves_with_path(batch[:2]))
        for _, siblings in groupby(leaves, key=lambda item: item[1][0][:-1]):
            named = [(leaf, _name(path, args), x, path) for leaf, (path, x) in siblings]
            found += [
                Argument(*item[:3]) for item in named if is_plain(item[2]) and item[2].numel()
            ]
            first, name, _, path = named[0]
            numbers = [x for _, _, x, _ in named]
            if len(path) > 2 and hasattr(path[-1], "idx") and {*map(type, numbers)} == {int}:
                found.append(Argument(first, name, torch.tensor(numbers), listed=True))
        return sorted(found, key=lambda x: order.get(x.name, len(order)))


def _name(path: Any, args: dict[int, str]) -> str:
    """A leaf's innermost key, or else the name of its positional parameter."""
    keys = [step.key for step in path[1:] if hasattr(step, "key")]
    return str(keys[-1] if keys else args.get(getattr(path[1], "idx", 0), ""))


def _form(value: Any) -> str:
    if not isinstance(value, Tensor) or value.is_nested:
        return type(value).__name__
    return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
