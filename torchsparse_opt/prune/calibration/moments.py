"""A layer's inputs as rows of a design matrix, and their running second moments."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.gram import PANEL_ROWS, add_upper_gram, mirror
from torchsparse_opt.linalg.precision import full_precision

from .products import Call, per_axis

CHUNK_ENTRIES = 2**23  # entries of a convolution's design matrix that are held at a time
SHORT_RUN_ROWS, LONG_RUN_ROWS = 64, 512  # consecutive rows that are held out together


def windows(call: Call) -> Tensor:
    """The input of each output position: (*positions, features), or a view of the patches of a
    convolution, (batch, *positions, channels, *kernel)."""
    x = call.input if call.input.layout == torch.strided else call.input.to_dense()
    kernel = call.kernel
    if not kernel:
        return x if x.ndim > 1 else x[None]
    if x.ndim < call.weight.ndim:
        x = x[None]
    stride, dilation = per_axis(call.stride, len(kernel)), per_axis(call.dilation, len(kernel))
    reach = [d * (size - 1) for d, size in zip(dilation, kernel, strict=True)]
    if call.transposed:
        # A convolution of the zero-stuffed input, with the kernel reversed (Dumoulin and Visin,
        # 2016). Reversing the input instead keeps the patches a view, in the weight's own order.
        x = _zero_stuffed(x.flip(tuple(range(2, x.ndim))), stride)
        cut, extra = per_axis(call.padding, len(kernel)), per_axis(call.output_padding, len(kernel))
        sides = [(r - p + e, r - p) for r, p, e in zip(reach, cut, extra, strict=True)]
        stride = per_axis(1, len(kernel))
    elif call.padding == "same":
        sides = [(r // 2, r - r // 2) for r in reach]
    else:
        sides = [
            (p, p) for p in per_axis(0 if call.padding == "valid" else call.padding, len(kernel))
        ]
    x = F.pad(x, [side for pair in reversed(sides) for side in pair])
    for dim in range(len(kernel)):
        x = x.unfold(2 + dim, reach[dim] + 1, stride[dim])[..., :: dilation[dim]]
    return x.movedim(1, 1 + len(kernel))


def positions(seen: Tensor, call: Call) -> torch.Size:
    """The leading dimensions of `windows`."""
    return seen.shape[: seen.ndim - len(call.kernel) - 1]


def drop_padded_rows(call: Call, time_first: bool) -> Call:
    """A linear map's call without padded rows, in batch-major order; a convolution's unchanged.

    In that order, the rows that are held out do not depend on the side that was padded.
    """
    if call.kernel:
        return call
    x = windows(call)
    if call.interleaved:
        x = x.reshape(-1, call.interleaved, x.shape[-1])
    real = None if call.real is None else call.real.reshape(x.shape[:-1])
    if x.ndim == 3 and (call.interleaved or time_first):
        x, real = x.transpose(0, 1), None if real is None else real.T
    if real is None:
        return call._replace(input=x)
    experts = None if call.experts is None else call.experts[real]
    return call._replace(input=x[real], experts=experts, real=None)


def rows(call: Call) -> Iterator[Tensor]:
    """`windows` without the padding, in pieces of shape (groups, rows, features of a group)."""
    seen, real = windows(call), None if call.real is None else call.real.flatten()
    each = math.prod(positions(seen, call)[1:])
    step = max(1, CHUNK_ENTRIES // max(1, math.prod(seen.shape[1:])))
    for start in range(0, len(seen) if each else 0, step):
        piece = seen[start : start + step]
        piece = piece.reshape(len(piece) * each, call.groups, -1)
        if real is not None:
            piece = piece[real[start * each : (start + step) * each]]
        yield piece.transpose(0, 1)


def _zero_stuffed(x: Tensor, stride: tuple[int, ...]) -> Tensor:
    """(batch, channels, *positions), with `stride` - 1 zeros between neighbouring positions."""
    lengths = [(length - 1) * step + 1 for length, step in zip(x.shape[2:], stride, strict=True)]
    stuffed = x.new_zeros(*x.shape[:2], *lengths)
    stuffed[tuple(slice(None, None, step) for step in (1, 1, *stride))] = x
    return stuffed


class Moments:
    """Running sums over a layer's input rows x in the pruned model, and over their drift d.

    The drift is the layer's output in the dense model, minus its output on x at the dense weights.
    Rows are centred on the first piece's mean, so that large means cause no cancellation.

    Args:
        weight: (groups, outputs of a group, features of a group), in the dtype to work in.
        hold_out: Sum a quarter of the rows apart, in `held`, until `merge`.
    """

    def __init__(self, weight: Tensor, hold_out: bool = False) -> None:
        groups, outputs, features = weight.shape
        self.weight = weight
        self.count = 0
        self.paired = True  #: every row so far had its counterpart in the dense model
        self.held = Moments(weight) if hold_out else None
        self._origin: Tensor | None = None
        self._x = weight.new_zeros(groups, 1, features)
        self._xx = weight.new_zeros(groups, features, features)  # the upper triangle, until read
        self._mirrored = False
        # The drift is summed as it is, or before the weight is applied, whichever is narrower.
        self._wide = outputs > features
        self._drift: list[Tensor] = []  # Σd, Σdx and Σdd, once there is any

    def add(self, x: Tensor, dense: Tensor | None) -> None:
        """Add rows, (groups, rows, features), with the dense model's where those differ."""
        if not x.shape[1]:
            return
        x = x.to(self.weight.dtype)
        if self._origin is None:
            self._origin = x.mean(1, keepdim=True)
        gap = dense.to(x.dtype) - x if dense is not None and self.paired else None
        with full_precision(x.device):
            if self.held is None:
                return self._add(x - self._origin, gap)
            self.held._origin = self._origin
            for rows, held in _runs(self.count + self.held.count, x.shape[1]):
                part = self.held if held else self
                part._add(x[:, rows] - self._origin, None if gap is None else gap[:, rows])

    def merge(self) -> None:
        """Add the held-out rows' sums to the main ones."""
        held, self.held = self.held, None
        if held is None or not held.count:
            return
        self.count += held.count
        self._x += held._x
        self._xx += held._xx
        for total, part in zip(self._drift, held._drift, strict=False):
            total += part
        self._mirrored = False

    def unpair(self) -> None:
        """Drop the drift, because data-dependent routing gave the dense layer other rows."""
        self.paired, self._drift = False, []
        if self.held is not None:
            self.held.unpair()

    def finite(self) -> bool:
        # The diagonal bounds the other entries, and shows a NaN in any column.
        sums = self._xx.diagonal(dim1=1, dim2=2), *self._drift[2:]
        own = all(bool(total.isfinite().all()) for total in sums)
        return own and (self.held is None or self.held.finite())

    def mean(self) -> Tensor:
        """The mean of x: (groups, 1, features)."""
        return self._offset() if self._origin is None else self._origin + self._offset()

    def covariance(self) -> Tensor:
        """The covariance of x, as a new tensor."""
        offset = self._offset()
        return (self._gram() / self._rows).addcmul_(offset.mT, offset, value=-1)

    def variances(self) -> Tensor:
        """The variances of x: (groups, 1, features)."""
        squares = self._xx.diagonal(dim1=1, dim2=2)[:, None] / self._rows
        return (squares - self._offset().square()).clamp_(min=0)

    def spread(self, V: Tensor) -> Tensor:
        """The variance of each entry of Vx, (groups, outputs, 1), from one triangle of the sums."""
        total = V.new_zeros(*V.shape[:2], 1)
        for start in range(0, V.shape[2], 4 * PANEL_ROWS):
            here, before = slice(start, start + 4 * PANEL_ROWS), slice(start)
            product = V[..., here] @ self._gram()[:, here, here]
            product.baddbmm_(V[..., before], self._xx[:, before, here], alpha=2)
            total += product.mul_(V[..., here]).sum(2, keepdim=True)
        return total / self._rows - (V @ self._offset().mT).square()

    def drift(self, outputs: slice) -> tuple[Tensor, Tensor | None, Tensor]:
        """The mean of d (groups, outputs, 1); cov(d, x), or None for zero; the variances of d."""
        weight = self.weight[:, outputs]
        if not self._drift:
            return torch.zeros_like(weight[..., :1]), None, torch.zeros_like(weight[..., :1])
        self._gram()
        d, dx, dd = (
            (weight @ total if self._wide else total[:, outputs]) / self._rows
            for total in self._drift
        )
        dd = dd.mul_(weight).sum(2, keepdim=True) if self._wide else dd
        return d, dx.addcmul_(d, self._offset(), value=-1), dd - d.square()

    @property
    def _rows(self) -> int:
        return max(1, self.count)

    def _offset(self) -> Tensor:
        return self._x / self._rows

    def _gram(self) -> Tensor:
        if not self._mirrored:
            for upper in (self._xx, *self._drift[2:]) if self._wide else (self._xx,):
                mirror(upper)
            self._mirrored = True
        return self._xx

    def _add(self, centred: Tensor, gap: Tensor | None) -> None:
        self.count += centred.shape[1]
        self._mirrored = False
        self._x += centred.sum(1, keepdim=True)
        add_upper_gram(self._xx, centred)
        if gap is None:
            return
        drift = gap.mT if self._wide else self.weight @ gap.mT
        if not self._drift:
            (groups, height, _), features = drift.shape, centred.shape[2]
            widths = 1, features, features if self._wide else 1
            self._drift = [drift.new_zeros(groups, height, width) for width in widths]
        d, dx, dd = self._drift
        d += drift.sum(2, keepdim=True)
        dx.baddbmm_(drift, centred)
        if self._wide:
            add_upper_gram(dd, drift.mT)
        else:
            dd += torch.linalg.vector_norm(drift, dim=2, keepdim=True).square()


def _runs(start: int, count: int) -> Iterator[tuple[slice, bool]]:
    """Cut `count` rows, which follow `start` others, into runs, and say which are held out.

    Every fourth run is held out. Neighbouring rows are correlated, so runs are made longer once
    there are enough rows.
    """
    at = start
    while at < start + count:
        length = SHORT_RUN_ROWS if at < 4 * LONG_RUN_ROWS else LONG_RUN_ROWS
        held, phase = at // length % 4 == 3, at % (4 * length)
        end = at - phase + (4 if held else 3) * length
        yield slice(at - start, end - start), held
        at = end
