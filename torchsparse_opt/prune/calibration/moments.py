"""A layer's inputs as rows of a design matrix, and their running second moments."""

import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .calls import Call

CHUNK = 2**23  # entries of a convolution's design matrix that are held at a time
PANEL = 128  # rows of the Gram matrix's upper triangle that one product fills


def windows(call: Call) -> Tensor:
    """What each output position sees: (*positions, features), or a view of the patches of a
    convolution, (batch, *positions, channels, *kernel)."""
    x = call.input if call.input.layout == torch.strided else call.input.to_dense()
    kernel = call.weight.shape[2:]
    if not kernel:
        return x if x.ndim > 1 else x[None]
    if x.ndim < call.weight.ndim:
        x = x[None]
    stride, dilation = _each(call.stride, len(kernel)), _each(call.dilation, len(kernel))
    reach = [d * (size - 1) for d, size in zip(dilation, kernel, strict=True)]
    if call.padding == "same":
        sides = [(r // 2, r - r // 2) for r in reach]
    else:
        sides = [(p, p) for p in _each(0 if call.padding == "valid" else call.padding, len(kernel))]
    x = F.pad(x, [side for pair in reversed(sides) for side in pair])
    for dim in range(len(kernel)):
        x = x.unfold(2 + dim, reach[dim] + 1, stride[dim])[..., :: dilation[dim]]
    return x.movedim(1, 1 + len(kernel))


def positions(seen: Tensor, call: Call) -> torch.Size:
    """The leading dimensions of `windows`."""
    return seen.shape[: seen.ndim - call.weight.ndim + 1]


def rows(seen: Tensor, call: Call, real: Tensor | None) -> Iterator[Tensor]:
    """`windows` without the padding, in pieces of shape (groups, rows, features of a group)."""
    each = math.prod(positions(seen, call)[1:])
    step = max(1, CHUNK // max(1, math.prod(seen.shape[1:])))
    for start in range(0, len(seen) if each else 0, step):
        piece = seen[start : start + step]
        piece = piece.reshape(len(piece) * each, call.groups, -1)
        if real is not None:
            piece = piece[real[start * each : (start + step) * each].to(piece.device)]
        yield piece.transpose(0, 1)


def _each(value: Any, count: int) -> tuple[int, ...]:
    values = (value,) if isinstance(value, int) else tuple(value)
    return values * count if len(values) == 1 else values


class Moments:
    """Sums over the rows x that a layer gets in the pruned model, and over its drift d.

    The drift is what the layer's output, at the dense weights, lacks of that in the dense model.
    Rows are summed about the first piece's mean, so that large means cost no digits.

    Args:
        weight: (groups, outputs of a group, features of a group), in the dtype to work in.
    """

    def __init__(self, weight: Tensor) -> None:
        groups, outputs, features = weight.shape
        self.weight = weight
        self.count = 0
        self.paired = True  #: every row so far had its counterpart in the dense model
        self._origin = weight.new_zeros(groups, 1, features)
        self._x = weight.new_zeros(groups, 1, features)
        self._xx = weight.new_zeros(groups, features, features)
        # The drift is summed as it is, or before the weight is applied, whichever is narrower.
        self._wide = outputs > features
        self._d = weight.new_zeros(groups, min(outputs, features), 1)
        self._dx = weight.new_zeros(groups, min(outputs, features), features)
        self._dd = torch.zeros_like(self._dx if self._wide else self._d)

    def add(self, x: Tensor, dense: Tensor | None) -> None:
        """Add rows, (groups, rows, features), with the dense model's where those differ."""
        if not x.shape[1]:
            return
        x = x.to(self.weight.dtype)
        if not self.count:
            self._origin = x.mean(1, keepdim=True)
        centred = x - self._origin
        self.count += x.shape[1]
        self._x += centred.sum(1, keepdim=True)
        _add_upper_gram(self._xx, centred)
        if dense is not None and self.paired:
            self._add_drift((dense.to(x.dtype) - x).mT, centred)

    def _add_drift(self, gap: Tensor, centred: Tensor) -> None:
        drift = gap if self._wide else self.weight @ gap
        self._d += drift.sum(2, keepdim=True)
        self._dx.baddbmm_(drift, centred)
        if self._wide:
            _add_upper_gram(self._dd, drift.mT)
        else:
            self._dd += torch.linalg.vector_norm(drift, dim=2, keepdim=True).square()

    def unpair(self) -> None:
        """Forget the drift: routing by the data has sent other rows here in the dense model."""
        self.paired = False
        for total in (self._d, self._dx, self._dd):
            total.zero_()

    def finite(self) -> bool:
        return bool(self._xx.isfinite().all() & self._dd.isfinite().all())

    def means(self, outputs: slice) -> tuple[Tensor, Tensor]:
        """The means of x, (groups, 1, features), and of d, (groups, outputs, 1)."""
        return self._origin + self._x / self.count, self._mean_for(outputs, self._d)

    def covariances(self, outputs: slice) -> tuple[Tensor, Tensor, Tensor]:
        """cov(x, x), cov(d, x) and the variances of d."""
        x, d = self._x / self.count, self._mean_for(outputs, self._d)
        xx, dx = _mirrored(self._xx) / self.count, self._mean_for(outputs, self._dx)
        if self._wide:
            dd = self._mean_for(outputs, _mirrored(self._dd)) * self.weight[:, outputs]
        else:
            dd = self._mean_for(outputs, self._dd)
        return xx - x.mT * x, dx - d * x, dd.sum(2, keepdim=True) - d.square()

    def _mean_for(self, outputs: slice, total: Tensor) -> Tensor:
        return (self.weight[:, outputs] @ total if self._wide else total[:, outputs]) / self.count


def _add_upper_gram(total: Tensor, x: Tensor) -> None:
    for start in range(0, x.shape[2], PANEL):
        total[:, start : start + PANEL, start:] += x[..., start : start + PANEL].mT @ x[..., start:]


def _mirrored(upper: Tensor) -> Tensor:
    return upper.triu() + upper.triu(1).mT
