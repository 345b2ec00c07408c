"""Padding that a model adds itself, such as to fill an attention window or unpack sequences."""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from torchsparse_opt.prune.calibration.products import function_name


class Tracker(Protocol):
    paused: bool

    def marks(self, x: Any) -> Tensor | None: ...
    def mark(self, x: Tensor, marks: Tensor) -> None: ...
    def watch(self) -> None: ...


class ModelPaddingMode(TorchFunctionMode):
    """Marks the padding that the model adds, even in a batch that has none.

    A recurrent layer is treated as one operation: step by step, its state would spread the marks.
    """

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self.tracker = tracker
        self._lookups = WeakIdKeyDictionary()  # embeddings: their ids, and the table's padding id

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, tracker, kwargs = function_name(func), self.tracker, kwargs or {}
        if name == "pad" and _lengthens(*args, **kwargs) and tracker.marks(args[0]) is None:
            self._mark(args[0], torch.zeros(()))
        elif (
            name == "cat" and args and self._is_filler(args[0][-1]) and _along_time(*args, **kwargs)
        ):
            self._mark(args[0][-1], torch.ones(()))
        recurrent = name in ("lstm", "gru", "rnn_tanh", "rnn_relu")
        tracker.paused = recurrent or name == "_pack_padded_sequence"
        try:
            result = func(*args, **kwargs)
            if name == "embedding" and kwargs.get("padding_idx") is not None:
                self._lookups[result] = args[0], kwargs["padding_idx"]
            elif name == "_pad_packed_sequence":
                (x, lengths), batch_first = result, args[2]
                steps = torch.arange(x.shape[batch_first], device=lengths.device)
                padded = steps >= lengths[:, None]
                self._mark(x, (padded if batch_first else padded.T)[..., None])
            elif recurrent and (marks := tracker.marks(args[0])) is not None:
                self._mark(result[0], marks.amin(-1, keepdim=True))
            return result
        finally:
            tracker.paused = False

    def _mark(self, x: Tensor, marks: Tensor) -> None:
        self.tracker.mark(x, marks)
        self.tracker.watch()

    def _is_filler(self, x: Tensor) -> bool:
        """Whether these are embeddings of nothing but the padding token."""
        ids, padding = self._lookups.get(x, (None, None))
        return ids is not None and bool((ids == padding).all())


def _lengthens(x: Tensor, pad: Sequence[int], mode: str = "constant", value: Any = None) -> bool:
    """Whether `F.pad` adds positions at the end of (batch, time) tokens or of their features."""
    is_sequence = x.ndim == 2 + x.is_floating_point() and len(pad) >= 2 * (x.ndim - 1)
    return mode == "constant" and is_sequence and pad[2 * x.ndim - 3] > 0


def _along_time(tensors: Sequence[Tensor], dim: int = 0, **_: Any) -> bool:
    return len(tensors) > 1 and dim in (1, -2) and tensors[-1].ndim == 3
