"""N:M sparsity, the pattern that sparse tensor cores accelerate."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from torchsparse_opt.linalg.topk import top_mask
from torchsparse_opt.runtime.inputs import as_count

from .arguments import HOST, Device, Shape
from .base import Constraint, Partition


class NM(Constraint):
    """At most `n` non-zeros in every `m` consecutive inputs: `NM(2, 4)` is 2:4.

    Inputs lie along dimension 1: the columns of a linear weight, or the input channels of a
    convolution, at each output channel and kernel position. A vector is a single row. Runs never
    cross rows. If the width is no multiple of `m`, the last, shorter run also holds at most `n`,
    as if it were padded with zeros.

    Args:
        n: How many entries of each run may be non-zero.
        m: The length of a run.
        keep, lower, upper, radius: See `Constraint`.
    """

    _ordinal = True

    def __init__(
        self,
        n: int,
        m: int,
        *,
        keep: Any = None,
        lower: Any = None,
        upper: Any = None,
        radius: float | None = None,
    ) -> None:
        self.n, self.m = as_count(n, "n"), as_count(m, "m", least=1)
        if self.n > self.m:
            raise ValueError(f"n must be at most m: NM(2, 4) keeps 2 of every 4; got NM({n}, {m})")
        super().__init__(keep=keep, lower=lower, upper=upper, radius=radius)

    def select(self, scores: Tensor) -> Tensor:
        dim = _inputs(scores.shape)
        rows = scores.movedim(dim, -1)
        width = rows.shape[-1]
        if width % self.m:  # the padding comes last, so it loses every tie
            rows = torch.nn.functional.pad(rows, (0, -width % self.m))
        mask = top_mask(rows.reshape(-1, self.m), self.n).view(rows.shape)
        return mask[..., :width].movedim(-1, dim).contiguous()

    def check(self, shape: Shape) -> None:
        super().check(shape)
        if not shape:
            raise ValueError("NM needs a tensor with at least one dimension, got a scalar")

    def count(self, shape: Shape) -> int:
        return self.n

    def resized(self, k: int) -> Self:
        return self._replaced(n=min(as_count(k, "k"), self.m))

    def capacity(self, shape: Shape) -> int:
        if self.kept(shape, HOST) is not None or not math.prod(shape):
            return super().capacity(shape)
        width = shape[_inputs(shape)]
        runs, rest = divmod(width, self.m)
        return math.prod(shape) // width * (runs * self.n + min(rest, self.n))

    def partition(self, shape: Shape, device: Device) -> Partition:
        dim = _inputs(shape)
        runs = [*shape[:dim], math.ceil(shape[dim] / self.m), *shape[dim + 1 :]]
        labels = torch.arange(math.prod(runs), device=device).view(runs)
        labels = labels.index_select(dim, torch.arange(shape[dim], device=device) // self.m)
        return Partition(labels.view(-1), math.prod(runs), None, self.n)


def _inputs(shape: Shape) -> int:
    return min(len(shape) - 1, 1)
