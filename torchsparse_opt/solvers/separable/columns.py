"""The columns of a design as rows of a table, from which each output gathers its own."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.designs.base import CHUNK_ENTRIES
from torchsparse_opt.objectives import GLM


class Columns:
    """A design's columns: cached whole (`held`) if dense and they fit, else read on demand."""

    def __init__(self, objective: GLM) -> None:
        self.design, self.like = objective.design, objective.column_spread
        self.dtype = torch.promote_types(objective.dtype, torch.float32)
        self.held = is_held(objective)

    def gather(self, inside: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """A table with these columns as rows, and their indices in it. Padding gets a zero row."""
        if self.held:
            return self._narrow if dtype == self.dtype else self._table, inside
        wanted, places = inside.unique(return_inverse=True)
        real = wanted[wanted < self.design.shape[1]]
        return F.pad(self.design.columns(real).to(dtype), (0, 0, 0, 1)), places

    def products(self, vectors: Tensor, squared: bool = False) -> Tensor:
        """Products of vectors (batch, n) with every column, and a zero for the padding.

        `squared` uses the squares of the columns, and applies only if they are `held`.
        """
        if not self.held:
            return F.pad(self.design.total(self.design.rmatvec(vectors.to(self.like))), (0, 1))
        table = self._squares if squared else self._narrow
        # The vanishing curvatures of a confident fit would be subnormal, which slows a CPU tenfold.
        return self.design.total(F.hardshrink(vectors, 1e-25).to(self.dtype) @ table.T)

    @cached_property
    def _table(self) -> Tensor:
        n, width = self.design.shape
        table = self.like.new_zeros(width + 1, n)
        indices, length = torch.arange(width, device=table.device), CHUNK_ENTRIES // max(1, n) + 1
        for some, out in zip(indices.split(length), table[:-1].split(length), strict=True):
            out.copy_(self.design.columns(some))
        return table

    @cached_property
    def _narrow(self) -> Tensor:
        return self._table.to(self.dtype)

    @cached_property
    def _squares(self) -> Tensor:
        return self._narrow.square()


def is_held(objective: GLM) -> bool:
    """Whether the design is dense and two copies fit in memory, in every process that shares it."""
    design, (n, width) = objective.design, objective.design.shape
    own = design.stored and design.cost >= n * (width - 1) and design.holds(2 * width)
    return not objective.ranks.any(not own, objective.device)


def combine(table: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """The sums of the table's rows `index` (batch, s) with these weights: (batch, n)."""
    return F.embedding_bag(
        index.flatten(), table, bags(index), mode="sum", per_sample_weights=weights.flatten()
    )


def bags(index: Tensor) -> Tensor:
    """Where each row of `index` starts once it is flattened."""
    return torch.arange(0, index.numel(), index.shape[1], device=index.device)
