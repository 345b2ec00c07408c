"""A sparse design, which stays sparse when it is centred, scaled or restricted."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsparse_opt.runtime.inputs import as_tensor, float_dtype
from torchsparse_opt.runtime.memory import ALWAYS_FITS_ENTRIES, free_bytes
from torchsparse_opt.runtime.modes import wide_dtype
from torchsparse_opt.runtime.torch_internals import coo_entries

from .base import Design
from .compressed import Compressed, silence_sparse_warnings
from .dense import Dense, allocate

SPARSE_ENTRY_COST = 4  # in a matvec, a stored entry takes as long as this many dense ones
VALUE_COPIES = 3  # of the values: as given, standardised, and squared
# the density above which a column's Gram products are faster dense
MAX_SPARSE_COLUMN_DENSITY = 0.04
MAX_TINY_ENTRIES = 2**16  # entries up to which a dense subset is faster, by its fewer operations


class Sparse(Design):
    """A sparse matrix, stored by columns, minus the row `shift` in every row."""

    def __init__(self, lines: Compressed, dtype: torch.dtype, shift: Tensor | None = None) -> None:
        self.lines, self.dtype, self.device = lines, dtype, lines.values.device
        self.shape = (lines.width, len(lines))
        self.shift = self._zeros(len(lines)) if shift is None else shift

    @classmethod
    def from_scipy(cls, X: Any) -> Sparse:
        by_columns = X.tocsc()
        if not by_columns.has_canonical_format:
            by_columns = by_columns.copy()
            by_columns.sum_duplicates()
        count = by_columns.nnz
        parts = by_columns.indptr, by_columns.indices[:count], by_columns.data[:count]
        starts, rows, values = (as_tensor(part, "X") for part in parts)
        lines = Compressed.of(starts, rows, values.double().contiguous(), X.shape[0])
        return cls(lines, float_dtype(values.dtype))

    @classmethod
    def from_torch(cls, X: Tensor) -> Sparse:
        _check_device(X.device)
        n, p = X.shape
        indices, values = coo_entries(X.to_sparse_coo())
        silence_sparse_warnings()
        by_columns = torch.sparse_coo_tensor(
            indices.flip(0),
            values.to(wide_dtype(X.device)),
            (p, n),
            device=X.device,
            check_invariants=True,
        ).coalesce()
        columns, rows = by_columns.indices()
        lines = Compressed.counted(columns.bincount(minlength=p), rows, by_columns.values(), n)
        return cls(lines, float_dtype(X.dtype))

    @property
    def entries(self) -> int:
        return SPARSE_ENTRY_COST * len(self.lines.values)

    def to(self, device: torch.device) -> Sparse:
        _check_device(device)
        lines, dtype = self.lines, wide_dtype(device)
        count = len(lines.values)
        needed = count * (lines.places.itemsize + VALUE_COPIES * dtype.itemsize)
        if count > ALWAYS_FITS_ENTRIES and needed > (free := free_bytes(device)):
            raise MemoryError(
                f"a sparse X of {count:,} non-zeros needs {needed / 1e9:,.1f} GB to work on, but "
                f"{device} has {free / 1e9:,.1f} GB free: leave out device=, or split the rows "
                "with process_group="
            )
        parts = lines.starts.to(device), lines.places.to(device), lines.values.to(device, dtype)
        return Sparse(Compressed(*parts, lines.width), self.dtype, self.shift.to(device, dtype))

    def standardized(self, center: Tensor, factor: Tensor, ones: bool) -> Sparse:
        """The columns (xⱼ − centerⱼ)·factorⱼ, followed by a column of ones if `ones`."""
        lines, shift = self.lines, self.shift + center
        # Only a column without zeros can have a mean that dwarfs its spread: centre its values.
        full = lines.counts == self.shape[0]
        values = lines.per_entry(shift * full).neg_().add_(lines.values)
        values *= lines.per_entry(factor)
        shift = shift.mul_(~full).mul_(factor)
        starts = lines.starts
        if ones:
            starts = torch.cat([starts, starts[-1:]])
            shift = torch.cat([shift, shift.new_full((1,), -1.0)])
        return Sparse(Compressed(starts, lines.places, values, lines.width), self.dtype, shift)

    def matvec(self, v: Tensor) -> Tensor:
        part = self
        if len(self.lines.values) > MAX_TINY_ENTRIES:
            active = (v[0] if len(v) == 1 else v.any(0)).nonzero()[:, 0]
            if 2 * len(active) < self.shape[1]:
                part, v = self._select(active), v[:, active]
        product = part.lines.combine(v) if len(v) == 1 else part._split.combine(v)
        return product.sub_((v @ part.shift)[:, None])

    def rmatvec(self, r: Tensor) -> Tensor:
        product = self.lines.dot(r).contiguous()
        return product.addcmul_(r.sum(1, keepdim=True), self.shift, value=-1)

    def columns(self, indices: Tensor) -> Tensor:
        n, m = self.shape[0], len(indices)
        dense = allocate(m, n, self.shift.dtype, self.device).copy_(-self.shift[indices, None])
        return self.lines.select(indices).add_to(dense)

    def subset(self, indices: Tensor) -> Design:
        dense, part = self.shape[0] * len(indices), self._select(indices)
        if dense > max(MAX_TINY_ENTRIES, part.entries) or not self.holds(len(indices)):
            return part
        return Dense(part._block(None).T, self.dtype)

    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        weights = weights.expand(self.shape[0])[None]
        shift = self.shift if center is None else self.shift + center
        plain, squares = self.lines.dot(weights)[0], self._squares.dot(weights)[0]
        first = plain.addcmul(shift, weights.sum(), value=-1)
        return first, squares.addcmul_(shift, plain.add_(first), value=-1).clamp_(min=0)

    def fourth_moments(self, weights: Tensor, center: Tensor, factor: Tensor) -> Tensor:
        part, weights = self.standardized(center, factor, False), weights.expand(self.shape[0])
        lines, of_zero = part.lines, part.shift.pow(4)
        excess = (lines.values - lines.per_entry(part.shift)).pow_(4) - lines.per_entry(of_zero)
        return lines.holding(excess).dot(weights[None])[0] + of_zero * weights.sum()

    def gram(self, weights: Tensor, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        self._check_block(rows, cols)
        left = self._select(rows)
        right = left if cols is rows else self._select(cols)
        block = left._split.cross(right._split, weights)
        weights = weights.expand(self.shape[0])[None]
        block.addr_(left.lines.dot(weights)[0], right.shift, alpha=-1)
        return block.addr_(left.shift, right.rmatvec(weights)[0], alpha=-1)

    def tails(self, indices: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if (self.shift[indices].abs() > bounds).any():  # a column's zeros exceed its bound
            return super().tails(indices, bounds)
        lines = self.lines.select(indices)
        values = lines.values - lines.per_entry(self.shift[indices])
        beyond = (values.abs() > lines.per_entry(bounds)).nonzero()[:, 0]
        return lines.lines[beyond].long(), lines.places[beyond].long(), values[beyond]

    def _nonzero_columns(self, indices: Tensor, weights: Tensor) -> Tensor:
        lines = self.lines.select(indices)
        mass = lines.holding(lines.values.abs()).dot(weights.expand(self.shape[0])[None])[0]
        return indices[(mass != 0) | (self.shift[indices] != 0)]

    def _select(self, indices: Tensor | None) -> Sparse:
        if indices is None:
            return self
        return Sparse(self.lines.select(indices), self.dtype, self.shift[indices])

    @cached_property
    def _squares(self) -> Compressed:
        return self.lines.holding(self.lines.values.square())

    @cached_property
    def _split(self) -> Split:
        n, counts = self.shape[0], self.lines.counts
        heavy = (counts > MAX_SPARSE_COLUMN_DENSITY * n).nonzero()[:, 0]
        heavy = heavy[counts[heavy].argsort(descending=True, stable=True)][
            : ALWAYS_FITS_ENTRIES // max(1, n)
        ]
        light = torch.ones_like(counts, dtype=torch.bool).index_fill_(0, heavy, False)
        light = light.nonzero()[:, 0]
        dense = allocate(len(heavy), n, self.shift.dtype, self.device).zero_()
        # Row-major in memory, which is how torch's sparse products want their dense operand.
        dense = self.lines.select(heavy).add_to(dense).T.contiguous().T
        return Split(heavy, dense, light, self.lines.select(light))


def _check_device(device: torch.device) -> None:
    if device.type == "mps":
        raise ValueError(
            "a sparse X cannot be used on MPS, which has no products of compressed matrices: "
            "solve on the CPU, or make X dense"
        )


class Split(NamedTuple):
    """Columns split into dense and sparse: in text, a few frequent words dominate a Gram's cost."""

    heavy: Tensor  # the indices of the columns in `dense`
    dense: Tensor
    light: Tensor  # the indices of the columns in `sparse`
    sparse: Compressed

    def combine(self, v: Tensor) -> Tensor:
        """Linear combinations of the columns: (batch, m) to (batch, n)."""
        return (v[:, self.heavy] @ self.dense).add_(self.sparse.combine(v[:, self.light]))

    def cross(self, other: Split, weights: Tensor) -> Tensor:
        """The weighted product of each column with each column of `other`."""
        dense, sparse = self.dense * weights, self.sparse.scaled(weights)
        mixed = other.sparse.dot(dense)
        mirrored = mixed if other is self else sparse.dot(other.dense)
        block = dense.new_empty(len(dense) + len(sparse), len(other.dense) + len(other.sparse))
        block[self.heavy[:, None], other.heavy] = dense @ other.dense.T
        block[self.heavy[:, None], other.light] = mixed
        block[self.light[:, None], other.heavy] = mirrored.T
        block[self.light[:, None], other.light] = sparse.cross(other.sparse)
        return block
