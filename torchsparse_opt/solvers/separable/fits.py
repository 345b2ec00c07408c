"""Sparse fits of some outputs, and the budgets and bounds that they keep to.

The columns are numbered as in the design, where that of the intercepts is last. The number after
it, `null`, pads supports.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torchsparse_opt.constraints.per_group import row_budgets
from torchsparse_opt.solvers.problem import Problem

Bounds = tuple[Tensor, Tensor]


class Fits(NamedTuple):
    """A batch of supports with their coefficients. An output may occur more than once."""

    outputs: Tensor  # (batch,)
    inside: Tensor  # (batch, s), padded
    x: Tensor  # (batch, s)
    losses: Tensor  # (batch,)

    def take(self, chosen: Tensor) -> Fits:
        return Fits(*(part.index_select(0, chosen) for part in self))

    def where(self, condition: Tensor, other: Fits) -> Fits:
        """These fits where `condition` holds, else `other`, which has the same supports."""
        x = self.x.where(condition[:, None], other.x)
        return self._replace(x=x, losses=self.losses.where(condition, other.losses))


class Layout:
    """Where the outputs' columns lie in the search coordinates, and what each output is allowed.

    Attributes:
        limits: each output's budget, (outputs,), of which `most` is the largest.
        free, bounds: the unbudgeted columns and the bounds, laid out by `by_column`.
    """

    def __init__(self, problem: Problem) -> None:
        limits, region = row_budgets(problem.constraint, problem.shape), problem.region
        assert limits is not None
        self.count, self.p = problem.shape
        self.null = problem.objective.size // self.count
        self.most, self.limits = int(limits.max()), limits.to(problem.device)
        self.free = self.by_column(problem.free, False)
        self.bounds: Bounds | None = None
        if region is not None:
            lower, upper = region.lower, region.upper
            self.bounds = self.by_column(lower, -math.inf), self.by_column(upper, math.inf)

    def by_column(self, values: Tensor, padding: float) -> Tensor:
        """A vector of search coordinates as (outputs, null + 1), or as one row if all are equal."""
        parts = self._parts(values)
        if all(torch.equal(part, part[:1].expand_as(part)) for part in parts):
            parts = parts[0][:1], parts[1][:1]
        return F.pad(torch.cat(parts, 1), (0, 1), value=padding)

    def counted(self, fits: Fits) -> Tensor:
        """The mask of the support slots whose columns count against the budget."""
        return (fits.inside < self.null) & ~entries(self.free, fits)

    def sizes(self, fits: Fits) -> Tensor:
        """How much of its budget each fit uses."""
        return (self.counted(fits) & (fits.x != 0)).sum(1)

    def bounds_of(self, fits: Fits) -> Bounds | None:
        """The lower and upper bound of each support slot, in the fits' dtype; None if unbounded."""
        if self.bounds is None:
            return None
        return entries(self.bounds[0], fits).to(fits.x), entries(self.bounds[1], fits).to(fits.x)

    def within_bounds(self, fits: Fits, dtype: torch.dtype) -> Fits:
        """The fits in this dtype, clamped again, as bounds rounded to the old one may be looser."""
        fits = fits._replace(x=fits.x.to(dtype))
        bounds = self.bounds_of(fits)
        return fits if bounds is None else fits._replace(x=fits.x.clamp(*bounds))

    def packed(self, fits: Fits, used: Tensor | None = None) -> Fits:
        """The fits compacted to their free columns and their non-zeros (or the slots `used`)."""
        staying = (fits.x != 0 if used is None else used) | entries(self.free, fits)
        inside, order = fits.inside.where(staying, self.null).sort(1)
        width = max(1, int(staying.sum(1).max()))
        x = fits.x.where(staying, 0.0).gather(1, order[:, :width])
        return fits._replace(inside=inside[:, :width], x=x)

    def widened(self, fits: Fits, width: int) -> Fits:
        """A copy of the fits, padded to at least `width` slots."""
        extra = (0, max(0, width - fits.x.shape[1]))
        inside, x = F.pad(fits.inside, extra, value=self.null), F.pad(fits.x, extra)
        return Fits(fits.outputs, inside, x, fits.losses.clone())

    def merged(self, fits: Fits, places: Tensor, others: Fits) -> Fits:
        """The fits with `others` in these places of the batch."""
        fits = self.widened(fits, others.x.shape[1])
        for own, its in zip(fits[1:], self.widened(others, fits.x.shape[1])[1:], strict=True):
            own.index_copy_(0, places, its)
        return fits

    def read(self, x: Tensor, rows: slice) -> Fits:
        """These outputs' non-zeros and free columns in the search coordinates x. No loss is set."""
        outputs, (coef, intercepts) = (
            torch.arange(self.count, device=x.device)[rows],
            self._parts(x),
        )
        used = F.pad(coef[rows].bool(), (0, self.null + 1 - self.p)) | rows_of(self.free, outputs)
        owners, columns = used.nonzero().T
        places = torch.arange(len(owners), device=x.device)
        places -= torch.searchsorted(owners.contiguous(), owners.contiguous())
        inside = outputs.new_full((len(outputs), int(F.pad(places, (0, 1)).max()) + 1), self.null)
        inside[owners, places] = columns
        values = coef[rows].gather(1, inside.clamp(max=self.p - 1)).where(inside < self.p, 0.0)
        values += intercepts[rows].sum(1, keepdim=True) * (inside == self.p)
        return Fits(outputs, inside, values, torch.full_like(values[:, 0], math.nan))

    def write(self, x: Tensor, rows: slice, fits: Fits) -> None:
        """Set these outputs in the search coordinates x."""
        (coef, intercepts), inside = self._parts(x), fits.inside
        values = fits.x.where(inside < self.p, 0.0)
        coef[rows].zero_().scatter_add_(1, inside.clamp(max=self.p - 1), values)
        intercepts[rows] = fits.x.where(inside == self.p, 0.0).sum(1, keepdim=True)

    def coordinates(self, chosen: Tensor) -> Tensor:
        """The mask of the search coordinates of the outputs in the mask `chosen`."""
        return torch.cat([chosen.repeat_interleave(self.p), chosen.repeat(self.null - self.p)])

    def _parts(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the coefficients (outputs, p) and of the intercepts (outputs, 0 or 1)."""
        size, intercepts = self.count * self.p, self.null - self.p
        return x[:size].view(self.count, self.p), x[size:].view(self.count, intercepts)


def rows_of(table: Tensor, outputs: Tensor) -> Tensor:
    """These outputs' rows of a table, unless one row stands for all."""
    return table if len(table) == 1 else table.index_select(0, outputs)


def entries(table: Tensor, fits: Fits) -> Tensor:
    """The entries (batch, s) of a table of `Layout.by_column` at each fit's columns."""
    if len(table) == 1:
        return table.take(fits.inside)
    return table.take(fits.inside.add(fits.outputs[:, None], alpha=table.shape[1]))
