"""A design with its columns centred and scaled, without a copy unless it is small."""

from functools import cached_property

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.linalg.sampling import evenly_spread
from torchsparse_opt.runtime.evaluations import check_time
from torchsparse_opt.runtime.modes import wide_dtype

from .base import CHUNK_ENTRIES, DenseForm, Design, Scaling
from .cache import ColumnCache
from .dense import TILE_ENTRIES, Dense, allocate
from .products import product
from .sharded import Sharded
from .sparse import Sparse
from .streamed import Streamed
from .subset import ColumnSubset

MAX_COPY_ENTRIES = 2**21  # entries up to which a copy beats implicit standardisation
MAX_DEVICE_COPY_ENTRIES = 2**25  # larger, as implicit scaling costs kernel launches and syncs
SKETCH_ROWS_PER_COLUMN = 24  # rows sampled per column for the Gram sketch
CACHE_SHARE = 0.08  # the size of the column cache, as a fraction of the entries of X
MIN_CACHE_ENTRIES = 2**25


def standardized(raw: Design, center: Tensor, factor: Tensor, ones: bool) -> Design:
    """The columns (xⱼ − centerⱼ)·factorⱼ, followed by a column of ones if `ones`."""
    n, p = raw.shape
    if isinstance(raw, Sharded):
        return raw.holding(standardized(raw.local, center, factor, ones))
    if isinstance(raw, Sparse):
        return raw.standardized(center, factor, ones)
    small = MAX_COPY_ENTRIES if raw.device.type == "cpu" else min(MAX_DEVICE_COPY_ENTRIES, raw.room)
    if not isinstance(raw, Dense) or n * p > small:
        return Standardized(raw, center, factor, ones)
    by_columns = raw.X.stride(0) == 1  # the copy keeps the order, since transposing is slow
    copy = center.new_empty(p + ones, n).T if by_columns else center.new_empty(n, p + ones)
    torch.sub(raw.X, center, out=copy[:, :p]).mul_(factor)
    copy[:, p:] = 1
    return Dense(copy, raw.dtype)


class Standardized(Design):
    """A design standardised implicitly in matvecs, and explicitly in the columns it gathers.

    Gathered columns are cached, so a product with a sparse vector reads only these.
    """

    def __init__(self, raw: Design, center: Tensor, factor: Tensor, ones: bool) -> None:
        n, p = raw.shape
        self.raw, self.center, self.factor, self.ones = raw, center, factor, ones
        self.shape = (n, p + ones)
        self.dtype, self.device = raw.dtype, raw.device
        self.stored, self.max_gram_size = raw.stored, raw.max_gram_size
        room = min(raw.room, max(MIN_CACHE_ENTRIES, int(CACHE_SHARE * raw.entries)))
        self._capacity = min(p + ones, room // n if n else p + ones)
        self._sketch: tuple[Tensor, Tensor] | None = None

    @cached_property
    def _columns(self) -> ColumnCache:
        return ColumnCache(self.shape, self._capacity, self.device)

    def as_dense(self) -> DenseForm | None:
        raw = self.raw.as_dense()
        return raw and DenseForm(raw.X, Scaling(self.center, self.factor, self.ones))

    @property
    def entries(self) -> int:
        return self.raw.entries

    def holds(self, count: int) -> bool:
        return self.raw.holds(count)

    def matvec(self, v: Tensor) -> Tensor:
        p = self.raw.shape[1]
        if self.stored:
            active = v.any(0).nonzero()[:, 0]
            if len(active) <= min(self._capacity, p // 2):
                return self._combine(active, v[:, active])
            if len(active) <= p // 4:  # as precise as the cache, which a line search needs
                slabs = (self._slab(rows, active) for rows in self._runs(len(active)))
                return torch.cat([v[:, active] @ slab for slab in slabs], 1)
        scaled = v[:, :p] * self.factor
        return self.raw.matvec(scaled) + (v[:, p:].sum(1) - scaled @ self.center)[:, None]

    def rmatvec(self, r: Tensor) -> Tensor:
        sums = r.sum(1, keepdim=True)
        inner = self.raw.rmatvec(r).addcmul_(sums, self.center, value=-1).mul_(self.factor)
        return torch.cat([inner, sums], 1) if self.ones else inner

    def sums(self, weights: Tensor, center: Tensor | None = None) -> tuple[Tensor, Tensor]:
        assert center is None, "a standardized design is centred already"
        first, second = self.raw.sums(weights, self.center)
        mass = weights.expand(self.shape[0]).sum().expand(int(self.ones))
        first, second = first * self.factor, second * self.factor * self.factor
        return torch.cat([first, mass]), torch.cat([second, mass])

    def columns(self, indices: Tensor) -> Tensor:
        if len(indices) > self._capacity:
            return self._read(indices, self._allocate(len(indices)))
        cached, slots = self._columns.gather(indices, self._read)
        worth_a_look = slots.is_cpu and len(slots) * self.shape[0] > TILE_ENTRIES
        if worth_a_look and bool((slots.diff() == 1).all()):
            return cached[int(slots[0]) :][: len(slots)]
        return torch.index_select(cached, 0, slots, out=self._allocate(len(slots)))

    def subset(self, indices: Tensor) -> Design:
        quicker = self.stored or len(indices) * self.shape[0] <= max(MAX_COPY_ENTRIES, self.entries)
        if quicker and self.holds(len(indices)):
            return Dense(self.columns(indices).T, self.dtype)
        return ColumnSubset(self, indices)

    def gram(self, weights: Tensor, rows: Tensor | None, cols: Tensor | None) -> Tensor:
        if self.holds(max(self._count(rows), self._count(cols))):
            return super().gram(weights, rows, cols)
        self._check_block(rows, cols)
        left = self._listed(rows)
        right = left if cols is rows else self._listed(cols)
        add_up = self._gram_by_slabs if self.stored else self._gram_by_products
        return add_up(weights, left, right)

    def sketch(self, weights: Tensor) -> Tensor | None:
        """The Gram matrix estimated from a sample of rows; None unless X is dense and tall."""
        n, p = self.raw.shape
        step = n // (SKETCH_ROWS_PER_COLUMN * p)
        if not isinstance(self.raw, Dense) or step < 4 or p > 128 * step:
            return None
        known = self._sketch
        if known is None or not torch.equal(known[0], weights):
            sample = evenly_spread(n // step, n, self.device)
            shares = weights.expand(n)[sample]
            rows = (self.raw.X[sample] - self.center).mul_(self.factor).float()
            rows = F.pad(rows, (0, int(self.ones)), value=1.0).mul_(shares.sqrt().float()[:, None])
            gram = (rows.T @ rows).to(weights.dtype) * (weights.expand(n).sum() / shares.sum())
            self._sketch = known = weights, gram.nan_to_num_(0, 0, 0)
        return known[1]

    def _gram_by_slabs(self, weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
        block, weights = self._zeros(len(left), len(right)), weights.expand(self.shape[0])
        for rows in self._runs(len(left) + len(right)):
            check_time()
            slab = self._slab(rows, left)
            other = slab if right is left else self._slab(rows, right)
            block.addmm_(slab * weights[rows], other.T)
        return block

    def _runs(self, count: int) -> list[slice]:
        """Slices of the rows, each short enough that `count` columns take little memory."""
        height = CHUNK_ENTRIES // max(1, count) + 1
        return [slice(start, start + height) for start in range(0, self.shape[0], height)]

    def _slab(self, rows: slice, indices: Tensor) -> Tensor:
        """A slice of rows of the listed columns, for when those are too many to hold whole."""
        raw = Streamed(self.raw.X) if isinstance(self.raw, Dense) else self.raw
        assert isinstance(raw, Streamed)
        slab = raw.slab(rows, indices.clamp(max=raw.shape[1] - 1))
        return self._standardize(slab, indices, slab)

    def _gram_by_products(self, weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """A Gram block from two matvecs for each column of its shorter side."""
        if len(left) > len(right):
            return self._gram_by_products(weights, right, left).T
        block, width = self._zeros(len(left), len(right)), CHUNK_ENTRIES // max(self.shape) + 1
        for chunk, out in zip(left.split(width), block.split(width), strict=True):
            check_time()
            out.copy_(self.rmatvec(self.columns(chunk) * weights)[:, right])
        return block

    def _combine(self, indices: Tensor, coefficients: Tensor) -> Tensor:
        """Linear combinations of the listed columns, read from the cache."""
        cached, slots = self._columns.gather(indices, self._read)
        if len(cached) > 3 * len(indices):
            return coefficients @ cached.index_select(0, slots)
        spread = self._zeros(len(coefficients), len(cached)).index_copy_(1, slots, coefficients)
        return product(spread, cached)

    def _read(self, indices: Tensor, out: Tensor) -> Tensor:
        real = indices.clamp(max=self.raw.shape[1] - 1)
        return self._standardize(self.raw.columns(real), indices, out)

    def _standardize(self, columns: Tensor, indices: Tensor, out: Tensor) -> Tensor:
        p = self.raw.shape[1]
        real, is_ones = indices.clamp(max=p - 1), (indices == p)[:, None]
        torch.sub(columns, self.center[real, None], out=out)
        return torch.addcmul(
            is_ones.to(out.dtype), out, self.factor[real, None] * ~is_ones, out=out
        )

    def _allocate(self, count: int) -> Tensor:
        return allocate(count, self.shape[0], wide_dtype(self.device), self.device)
