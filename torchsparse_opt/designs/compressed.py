"""A compressed sparse row (CSR) matrix, with the few operations that torch lacks for one."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cache, cached_property

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Compressed:
    """A CSR matrix, whose rows are called lines.

    Line i holds `values[starts[i]:starts[i + 1]]` at the distinct `places` of that range.
    """

    starts: Tensor
    places: Tensor
    values: Tensor
    width: int

    @classmethod
    def of(cls, starts: Tensor, places: Tensor, values: Tensor, width: int) -> Compressed:
        """A matrix with 32-bit indices if they suffice: MKL converts others in every product."""
        dtype = torch.int32 if max(len(starts), len(places), width) < 2**31 else torch.int64
        return cls(starts.to(dtype).contiguous(), places.to(dtype).contiguous(), values, width)

    @classmethod
    def counted(cls, counts: Tensor, places: Tensor, values: Tensor, width: int) -> Compressed:
        """A matrix built from the number of entries in each line, instead of their starts."""
        return cls.of(torch.cat([counts.new_zeros(1), counts.cumsum(0)]), places, values, width)

    def __len__(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def counts(self) -> Tensor:
        return self.starts.diff()

    @cached_property
    def lines(self) -> Tensor:
        """The line of each entry."""
        return torch.repeat_interleave(self.counts, output_size=len(self.values))

    @cached_property
    def transposed(self) -> Compressed:
        order = self.places.argsort(stable=True)
        counts = self.counts.new_zeros(self.width)
        counts.index_add_(0, self.places, counts.new_ones(()).expand(len(order)))
        lines, values = self.lines.index_select(0, order), self.values.index_select(0, order)
        return Compressed.counted(counts, lines, values, len(self))

    def holding(self, values: Tensor) -> Compressed:
        """A matrix with this sparsity pattern and the given values."""
        return replace(self, values=values)

    def per_entry(self, per_line: Tensor) -> Tensor:
        """One value per line, expanded to one value per stored entry."""
        return per_line.index_select(0, self.lines)

    def select(self, indices: Tensor) -> Compressed:
        """The listed lines, in time proportional to their entries."""
        begins = self.starts.index_select(0, indices)
        counts = self.starts.index_select(0, indices + 1) - begins
        ends = counts.cumsum(0)
        source = torch.repeat_interleave(begins + counts - ends, counts)
        source += torch.arange(len(source), device=source.device)
        places, values = self.places.index_select(0, source), self.values.index_select(0, source)
        return Compressed.counted(counts, places, values, self.width)

    def scaled(self, weights: Tensor) -> Compressed:
        """The matrix with its columns scaled by `weights`; a single weight scales them all."""
        each = weights if weights.numel() == 1 else weights.index_select(0, self.places)
        return self.holding(self.values * each)

    def add_to(self, dense: Tensor) -> Tensor:
        """Add this matrix to a contiguous one, in place."""
        flat = self.lines.long().mul_(self.width).add_(self.places)
        dense.view(-1).scatter_add_(0, flat, self.values)
        return dense

    def dot(self, vectors: Tensor) -> Tensor:
        """The product of each line with each vector: (batch, width) to (batch, lines)."""
        if not len(self.values) or not len(vectors):
            return vectors.new_zeros(len(vectors), len(self))
        if len(vectors) == 1:
            return torch.mv(self._tensor(), vectors[0].contiguous())[None]
        return (self._tensor() @ vectors.T.contiguous()).T

    def combine(self, coefficients: Tensor) -> Tensor:
        """Linear combinations of the lines: (batch, lines) to (batch, width)."""
        if len(coefficients) != 1:
            return self.transposed.dot(coefficients)
        terms = self.per_entry(coefficients[0]).mul_(self.values)
        return terms.new_zeros(self.width).index_add_(0, self.places, terms)[None]

    def cross(self, other: Compressed) -> Tensor:
        """The dense matrix of the products of each line with each line of `other`."""
        block = self.values.new_zeros(len(self), len(other))
        if not len(self.values) or not len(other.values):
            return block
        left, right = self._tensor(), other.transposed._tensor()
        # Only the CPU has a kernel that writes the product straight into a dense matrix.
        return block.addmm_(left, right) if block.is_cpu else (left @ right).to_dense()

    def _tensor(self) -> Tensor:
        silence_sparse_warnings()
        parts, shape = (self.starts, self.places, self.values), (len(self), self.width)
        return torch.sparse_csr_tensor(
            *parts, shape, device=self.values.device, check_invariants=False
        )


@cache
def silence_sparse_warnings() -> None:
    """Silently trigger torch's one-time sparse warnings, which mean nothing to a user of scipy.

    Torch 2.11 and 2.12 warn of unchecked invariants even if `check_invariants` is passed.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        warnings.filterwarnings("ignore", "Sparse invariant checks are implicitly disabled")
        torch.sparse_csr_tensor([0, 1], [0], [1.0], (1, 1), device="cpu", check_invariants=False)
